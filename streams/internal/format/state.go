package format

import (
	"crypto/rand"
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// Kind is what a record holds.
type Kind string

const (
	KindStart      Kind = "start"
	KindAttempt    Kind = "attempt"
	KindHead       Kind = "head"
	KindEvents     Kind = "events"
	KindPart       Kind = "part" // a piece of a large event; an events record has the last piece
	KindCheckpoint Kind = "checkpoint"
	KindRewind     Kind = "rewind"
	KindHandover   Kind = "handover"
	KindEnd        Kind = "end"
	KindCancel     Kind = "cancel" // a cancel that came before its run; not part of any run
)

// State is a record's header: its kind and the run's totals so far, so that
// the last record alone says how a run stands. It is stored as
//
//	events n=7 start=1001 attempt=1 events=42 size=6300 count=3 by=K3TQ7ZPA
//
// with zero fields left out.
type State struct {
	Kind Kind
	N    uint64 // the record's number in its run, from 1: a reader sees a gap by it

	Attempt uint64
	Started uint64 // Unix milliseconds of the first attempt
	Events  uint64
	Size    uint64
	Last    Cursor // the latest id

	// The sequences of the run's start and of its latest record of each kind.
	Start, Head, Checkpoint, Rewind uint64
	Segment                         uint64 // in the segment stream

	BackendID string // the backend's own latest event id
	Since     uint64 // events after that one

	// These describe this record alone.
	Count uint64 // its events
	Parts uint64 // the pieces of its event that came before
	By    string // its writer
}

// Next starts the state of the record that follows.
func (st State) Next(k Kind) State {
	st.Kind, st.N, st.Count, st.Parts = k, st.N+1, 0, 0
	return st
}

// at fills in what a record cannot say of itself before it has a sequence.
func (st *State) at(seq uint64) {
	switch st.Kind {
	case KindStart:
		st.Start = seq
	case KindHead:
		st.Head = seq
	case KindCheckpoint:
		st.Checkpoint = seq
	case KindEvents:
		st.Last = Cursor{seq, int(st.Count) - 1}
	case KindRewind:
		st.Rewind, st.Last = seq, Cursor{seq: seq}
	}
}

func (st *State) String() string {
	b := append(make([]byte, 0, 192), st.Kind...)
	number := func(key string, value uint64) {
		if value != 0 {
			b = strconv.AppendUint(append(b, key...), value, 10)
		}
	}
	number(" n=", st.N)
	number(" start=", st.Start)
	number(" attempt=", st.Attempt)
	number(" started=", st.Started)
	number(" events=", st.Events)
	number(" size=", st.Size)
	number(" head=", st.Head)
	number(" checkpoint=", st.Checkpoint)
	number(" rewind=", st.Rewind)
	number(" segment=", st.Segment)
	number(" count=", st.Count)
	number(" parts=", st.Parts)
	if st.Kind != KindEvents && !st.Last.IsZero() {
		b = st.Last.Append(append(b, " last="...))
	}
	if st.BackendID != "" {
		b = append(append(b, " token="...), url.QueryEscape(st.BackendID)...)
		number(" since=", st.Since)
	}
	return string(append(append(b, " by="...), st.By...))
}

func (st *State) number(key string) *uint64 {
	switch key {
	case "n":
		return &st.N
	case "start":
		return &st.Start
	case "attempt":
		return &st.Attempt
	case "started":
		return &st.Started
	case "events":
		return &st.Events
	case "size":
		return &st.Size
	case "head":
		return &st.Head
	case "checkpoint":
		return &st.Checkpoint
	case "rewind":
		return &st.Rewind
	case "segment":
		return &st.Segment
	case "count":
		return &st.Count
	case "parts":
		return &st.Parts
	case "since":
		return &st.Since
	}
	return nil
}

// Parse skips keys that it does not know, so a later release can add some.
func (st *State) Parse(text string) (err error) {
	name, rest, _ := strings.Cut(text, " ")
	st.Kind = Kind(name)
	for rest != "" && err == nil {
		var field string
		field, rest, _ = strings.Cut(rest, " ")
		key, value, _ := strings.Cut(field, "=")
		switch number := st.number(key); {
		case number != nil:
			*number, err = strconv.ParseUint(value, 10, 64)
		case key == "by":
			st.By = value
		case key == "last":
			st.Last, err = ParseCursor(value)
		case key == "token":
			st.BackendID, err = url.QueryUnescape(value)
		}
	}
	if err != nil || name == "" || st.Count > MaxRecordEvents {
		return fmt.Errorf("unreadable record header %.200q", text)
	}
	return nil
}

// WriterID marks a writer's records, so that it can recognise one whose ack was lost.
func WriterID() string { return rand.Text()[:8] }
