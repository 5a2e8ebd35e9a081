package format

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"net/http"
	"slices"
	"strconv"
	"sync/atomic"
	"time"
)

const (
	MaxRecordEvents = 1000     // an id has three decimals
	MaxPacked       = 64 << 10 // events are packed into a record up to this size
	// MaxPart is the most of an event in one record. It is small because any status request may fetch it.
	MaxPart  = 128 << 10
	MaxPiece = 512 << 10 // the most in any one message; larger things are cut up
)

// Event is one event of a run.
type Event struct {
	Name string
	Data []byte
}

// EventSize is what an event adds to its run's size. An empty one counts for a byte, so that the size also bounds the number.
func EventSize(e Event) uint64 { return uint64(max(len(e.Name)+len(e.Data), 1)) }

// Head is the start of a backend's response.
type Head struct {
	Status  int         `json:"status"`
	Header  http.Header `json:"header,omitempty"`
	Dialect string      `json:"dialect,omitempty"`
	// Body is the body of a response that is not 2xx.
	Body []byte `json:"body,omitempty"`
}

// Record is one stored step of a run. Readers share it: it must not be changed.
// At most one of its fields is set; with none, it may hold [Record.Events].
type Record struct {
	Head *Head
	End  *End
	// Rewind voids the events between it and this record.
	Rewind *Cursor

	of *Stored
	_  [0]func() // records are not for comparing
}

// Stored is a record with what only the store needs to know of it.
type Stored struct {
	Record
	Seq     uint64
	Time    time.Time
	State   State
	Payload []byte
	Skip    int // events that the reader has already
	// Lead is the head that was stored with these events. Readers get it as a record of its own.
	Lead *Stored

	frames [2]atomic.Pointer[[]byte]
}

// NewStored is the record that has this state and was stored at seq.
func NewStored(seq uint64, at time.Time, st State, payload []byte) *Stored {
	r := &Stored{Seq: seq, Time: at, State: st, Payload: payload}
	r.State.at(seq)
	r.of = r
	return r
}

// StoredOf returns the rest of what is known of a record.
func StoredOf(r *Record) *Stored {
	if r.of == nil {
		return new(Stored)
	}
	return r.of
}

func ParseRecord(seq uint64, at time.Time, header string, payload []byte) (*Stored, error) {
	r := NewStored(seq, at, State{}, payload)
	err := r.State.Parse(header)
	switch r.State.at(seq); {
	case err != nil:
	case r.State.Lead > uint64(len(payload)):
		err = io.ErrUnexpectedEOF
	case r.State.Lead > 0:
		r.Lead, err = ParseRecord(seq, at, string(KindHead), payload[:r.State.Lead])
	case r.State.Kind == KindHead:
		r.Head = new(Head)
		err = json.Unmarshal(payload, r.Head)
	case r.State.Kind == KindEnd:
		r.End = new(End)
		err = json.Unmarshal(payload, r.End)
	case r.State.Kind == KindRewind:
		var rewind RewindRecord
		r.Rewind = new(Cursor)
		if err = json.Unmarshal(payload, &rewind); err == nil {
			*r.Rewind, err = ParseCursor(rewind.To)
			r.Rewind.era = rewind.Era
		}
	}
	if err != nil {
		return nil, fmt.Errorf("record %d is damaged: %v", seq, err) //nolint:errorlint // the cause must not pass for the caller's mistake
	}
	return r, nil
}

// With copies an events record for one reader.
func (r *Stored) With(payload []byte, skip int) *Stored {
	rest := NewStored(r.Seq, r.Time, r.State, payload)
	rest.Skip = skip
	return rest
}

// ID is the id of an end or a rewind, or of the record's last event.
func (r *Record) ID() Cursor {
	s := StoredOf(r)
	if s.State.Kind == KindEvents {
		return s.State.Last
	}
	return Cursor{seq: s.Seq, era: s.State.Era}
}

// StoredAt is when the record was stored.
func (r *Record) StoredAt() time.Time { return StoredOf(r).Time }

// Has reports whether id is one that the record gave out.
func (r *Stored) Has(id Cursor) bool {
	gives := r.HasEvents() || r.End != nil || r.Rewind != nil
	return gives && id.seq == r.Seq && id.era == r.State.Era && !r.ID().Before(id)
}

// HasEvents reports whether [Record.Events] yields any.
func (r *Record) HasEvents() bool { return int(StoredOf(r).State.Count) > StoredOf(r).Skip }

// Events yields the record's events with their ids.
func (r *Record) Events() iter.Seq2[Cursor, Event] {
	s := StoredOf(r)
	return func(yield func(Cursor, Event) bool) {
		var event Event
		var ok bool
		rest := s.Payload[min(s.State.Lead, uint64(len(s.Payload))):]
		for i := range int(s.State.Count) {
			if rest, ok = Unpack(rest, &event); !ok {
				return
			}
			if i >= s.Skip && !yield(Cursor{s.Seq, i, s.State.Era}, event) {
				return
			}
		}
	}
}

// LineFraming is the most that a view adds for a line break in an event.
const LineFraming = int64(len("data: "))

// Lines counts the line breaks in data.
func Lines(data []byte) int64 {
	return int64(bytes.Count(data, []byte{'\n'}) + bytes.Count(data, []byte{'\r'}))
}

// Frames returns the record's events as encode writes them for view 0 or 1.
// The first reader of a view encodes, and later ones share its bytes.
func (r *Record) Frames(view int, encode func(dst, id []byte, name string, data []byte) []byte) []byte {
	s := StoredOf(r)
	if kept := s.frames[view].Load(); kept != nil {
		return *kept
	}
	frames, id := make([]byte, 0, len(s.Payload)+32*int(s.State.Count)), make([]byte, 0, 32)
	for cursor, event := range r.Events() {
		frames = encode(frames, cursor.Append(id), event.Name, event.Data)
	}
	// A stalled reader holds many records, which must not grow to many times their size.
	if len(frames) <= 2*len(s.Payload)+512 {
		s.frames[view].Store(&frames)
	}
	return frames
}

// Pack appends an event as "<length of data>[ <name>]\n<data>\n", which holds
// any bytes and still reads well in `nats stream view`.
func Pack(dst []byte, event Event) []byte {
	if need := len(event.Name) + len(event.Data) + 16; need > cap(dst)-len(dst) { // append would grow it by only a quarter
		dst = slices.Grow(dst, max(need, min(len(dst), MaxPacked-len(dst))))
	}
	dst = strconv.AppendInt(dst, int64(len(event.Data)), 10)
	if event.Name != "" {
		dst = append(append(dst, ' '), event.Name...)
	}
	return append(append(append(dst, '\n'), event.Data...), '\n')
}

// Unpack reads the first event of packed into event, and returns the rest.
func Unpack(packed []byte, event *Event) (rest []byte, ok bool) {
	line, rest, ok := bytes.Cut(packed, []byte{'\n'})
	digits, name, _ := bytes.Cut(line, []byte{' '})
	size, err := strconv.Atoi(string(digits))
	if !ok || err != nil || size < 0 || size >= len(rest) {
		return nil, false
	}
	if event.Name != string(name) { // names repeat, and comparing does not allocate
		event.Name = string(name)
	}
	event.Data = rest[:size:size]
	return rest[size+1:], true
}
