package streams

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// kind is what a record holds.
type kind string

const (
	kindStart      kind = "start"
	kindAttempt    kind = "attempt"
	kindHead       kind = "head"
	kindEvents     kind = "events"
	kindPart       kind = "part" // a piece of a large event; an events record has the last piece
	kindCheckpoint kind = "checkpoint"
	kindRewind     kind = "rewind"
	kindHandover   kind = "handover"
	kindEnd        kind = "end"
	kindCancel     kind = "cancel" // a cancel that came before its run; not part of any run
)

// state is a record's header: its kind and the run's totals so far, so that
// the last record alone says how a run stands. It is stored as
//
//	events n=7 start=1001 attempt=1 events=42 size=6300 count=3 by=K3TQ7ZPA
//
// with zero fields left out.
type state struct {
	kind kind
	n    uint64 // the record's number in its run, from 1: a reader sees a gap by it

	attempt uint64
	started uint64 // Unix milliseconds of the first attempt
	events  uint64
	size    uint64
	last    Cursor // the latest id

	// The sequences of the run's start and of its latest record of each kind.
	start, head, checkpoint, rewind uint64
	segment                         uint64 // in the segment stream

	token string // the backend's own latest event id
	since uint64 // events after that one

	// These describe this record alone.
	count uint64 // its events
	parts uint64 // the pieces of its event that came before
	by    string // its writer
}

// next starts the state of the record that follows.
func (st state) next(k kind) state {
	st.kind, st.n, st.count, st.parts = k, st.n+1, 0, 0
	return st
}

// at fills in what a record cannot say of itself before it has a sequence.
func (st *state) at(seq uint64) {
	switch st.kind {
	case kindStart:
		st.start = seq
	case kindHead:
		st.head = seq
	case kindCheckpoint:
		st.checkpoint = seq
	case kindEvents:
		st.last = Cursor{seq, int(st.count) - 1}
	case kindRewind:
		st.rewind, st.last = seq, Cursor{seq: seq}
	}
}

func (st *state) String() string {
	b := append(make([]byte, 0, 192), st.kind...)
	number := func(key string, value uint64) {
		if value != 0 {
			b = strconv.AppendUint(append(b, key...), value, 10)
		}
	}
	number(" n=", st.n)
	number(" start=", st.start)
	number(" attempt=", st.attempt)
	number(" started=", st.started)
	number(" events=", st.events)
	number(" size=", st.size)
	number(" head=", st.head)
	number(" checkpoint=", st.checkpoint)
	number(" rewind=", st.rewind)
	number(" segment=", st.segment)
	number(" count=", st.count)
	number(" parts=", st.parts)
	if st.kind != kindEvents && !st.last.IsZero() {
		b = st.last.Append(append(b, " last="...))
	}
	if st.token != "" {
		b = append(append(b, " token="...), url.QueryEscape(st.token)...)
		number(" since=", st.since)
	}
	return string(append(append(b, " by="...), st.by...))
}

func (st *state) number(key string) *uint64 {
	switch key {
	case "n":
		return &st.n
	case "start":
		return &st.start
	case "attempt":
		return &st.attempt
	case "started":
		return &st.started
	case "events":
		return &st.events
	case "size":
		return &st.size
	case "head":
		return &st.head
	case "checkpoint":
		return &st.checkpoint
	case "rewind":
		return &st.rewind
	case "segment":
		return &st.segment
	case "count":
		return &st.count
	case "parts":
		return &st.parts
	case "since":
		return &st.since
	}
	return nil
}

// parse skips keys that it does not know, so a later release can add some.
func (st *state) parse(text string) (err error) {
	name, rest, _ := strings.Cut(text, " ")
	st.kind = kind(name)
	for rest != "" && err == nil {
		var field string
		field, rest, _ = strings.Cut(rest, " ")
		key, value, _ := strings.Cut(field, "=")
		switch number := st.number(key); {
		case number != nil:
			*number, err = strconv.ParseUint(value, 10, 64)
		case key == "by":
			st.by = value
		case key == "last":
			st.last, err = ParseCursor(value)
		case key == "token":
			st.token, err = url.QueryUnescape(value)
		}
	}
	if err != nil || name == "" || st.count > maxRecordEvents {
		return fmt.Errorf("unreadable record header %.200q", text)
	}
	return nil
}
