package format

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net/url"
	"slices"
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
//	events n=7 start=1001 attempt=1 events=42 size=6300 count=3 term=482913 by=K3TQ7ZPA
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

	// Term is the stream's term when the record was stored, or 0 in format 1. If the
	// run has records of several terms, those after the first change have the term
	// in their ids too, as Era: other events may once have had their sequences.
	Term, Era uint64

	BackendID string // the backend's own latest event id
	Since     uint64 // events after that one

	// These describe this record alone.
	Count uint64 // its events
	Parts uint64 // the pieces of its event that came before
	Lead  uint64 // the bytes of a head that stands before its events
	// The first piece of a large event tells its size and its line breaks, for a reader to find the memory.
	Whole, Lines uint64
	Was          uint64 // the term of the record before, if that is another
	By           string // its writer
}

// Next starts the state of the record that follows.
func (st State) Next(k Kind) State {
	st.Kind, st.N, st.Count, st.Parts, st.Lead, st.Whole, st.Lines, st.Was = k, st.N+1, 0, 0, 0, 0, 0, 0
	return st
}

// noTerm stands in Was for a record of format 1.
const noTerm = 1

// EnterTerm moves the state of the next record into the stream's present term.
// reset says that the stream has surely lost messages, which for a run of format 1 nothing else shows.
func (st *State) EnterTerm(term uint64, reset bool) {
	if st.Term == term {
		return
	}
	if st.Term != 0 || reset {
		st.Era = term
	}
	st.Term, st.Was = term, cmp.Or(st.Term, noTerm)
}

// Follows reports whether the record is the one after record n of a term.
func (st *State) Follows(n, term uint64) bool {
	return st.N == n+1 && (st.Term == 0 || cmp.Or(st.Was, st.Term) == cmp.Or(term, noTerm))
}

// Same reports whether two states are those of one record.
func (st *State) Same(other *State) bool {
	return st.N == other.N && st.Term == other.Term && st.By == other.By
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
		if st.Last = (Cursor{seq, int(st.Count) - 1, st.Era}); st.Lead > 0 {
			st.Head = seq
		}
	case KindRewind:
		st.Rewind, st.Last = seq, Cursor{seq: seq, era: st.Era}
	}
}

// numbers are the header's numeric keys, in the order that they are written.
func (st *State) numbers() [19]number {
	return [...]number{
		{"n", &st.N}, {"start", &st.Start}, {"attempt", &st.Attempt}, {"started", &st.Started},
		{"events", &st.Events}, {"size", &st.Size}, {"head", &st.Head}, {"checkpoint", &st.Checkpoint},
		{"rewind", &st.Rewind}, {"segment", &st.Segment}, {"count", &st.Count}, {"parts", &st.Parts}, {"since", &st.Since},
		{"term", &st.Term}, {"was", &st.Was}, {"era", &st.Era}, {"whole", &st.Whole}, {"lines", &st.Lines}, {"lead", &st.Lead},
	}
}

type number struct {
	key   string
	value *uint64
}

func (st *State) String() string {
	b := append(make([]byte, 0, 192), st.Kind...)
	for _, n := range st.numbers() {
		if *n.value != 0 && (n.value != &st.Since || st.BackendID != "") {
			b = strconv.AppendUint(append(append(append(b, ' '), n.key...), '='), *n.value, 10)
		}
	}
	if st.Kind != KindEvents && !st.Last.IsZero() {
		if b = st.Last.plain().Append(append(b, " last="...)); st.Last.era != 0 {
			b = strconv.AppendUint(append(b, " last_era="...), st.Last.era, 10)
		}
	}
	if st.BackendID != "" {
		b = append(append(b, " token="...), url.QueryEscape(st.BackendID)...)
	}
	return string(append(append(b, " by="...), st.By...))
}

// Parse skips keys that it does not know, so a later release can add some.
func (st *State) Parse(text string) (err error) {
	name, rest, _ := strings.Cut(text, " ")
	st.Kind = Kind(name)
	numbers := st.numbers()
	for rest = cutInOrder(rest, numbers[:]); rest != "" && err == nil; {
		var field string
		field, rest, _ = strings.Cut(rest, " ")
		switch key, value, _ := strings.Cut(field, "="); key {
		case "by":
			st.By = value
		case "last":
			st.Last, err = ParseCursor(value)
		case "last_era":
			st.Last.era, err = strconv.ParseUint(value, 10, 32)
		case "token":
			st.BackendID, err = url.QueryUnescape(value)
		default:
			if i := slices.IndexFunc(numbers[:], func(n number) bool { return n.key == key }); i >= 0 {
				*numbers[i].value, err = strconv.ParseUint(value, 10, 64)
			}
		}
	}
	if err != nil || name == "" || st.Count > MaxRecordEvents {
		return fmt.Errorf("unreadable record header %.200q", text)
	}
	return nil
}

// cutInOrder reads the leading numbers that stand as String writes them. It is the quick way, for replays.
func cutInOrder(text string, numbers []number) (rest string) {
	const maxDigits = 19 // these cannot overflow
	for _, n := range numbers {
		first := len(n.key) + 1
		if len(text) <= first || text[first-1] != '=' || text[:first-1] != n.key {
			continue
		}
		i, value := first, uint64(0)
		for ; i < min(len(text), first+maxDigits) && text[i]-'0' <= 9; i++ {
			value = 10*value + uint64(text[i]-'0')
		}
		if i == first || i == len(text) || text[i] != ' ' {
			break
		}
		*n.value, text = value, text[i+1:]
	}
	return text
}

// WriterID marks a writer's records, so that it can recognise one whose ack was lost.
func WriterID() string { return rand.Text()[:8] }
