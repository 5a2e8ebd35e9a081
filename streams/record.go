package streams

import (
	"bytes"
	"encoding/json"
	"fmt"
	"iter"
	"net/http"
	"strconv"
	"sync"
	"time"
)

const (
	maxRecordEvents = 1000      // an id has three decimals
	maxPacked       = 64 << 10  // events are packed into a record up to this size
	maxPiece        = 512 << 10 // the most in any one message; larger things are cut up
)

// Event is one event of a run.
type Event struct {
	Name string
	Data []byte
}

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

	seq     uint64
	time    time.Time
	state   state
	payload []byte
	skip    int // events that the reader has already

	frames [2]struct {
		once  sync.Once
		bytes []byte
	}
}

// void is a stretch of a run that a rewind took back: the sequences strictly between its two.
type void [2]uint64

// rewindRecord lists the earlier voids too, so the latest one is all a reader needs.
type rewindRecord struct {
	To      string `json:"to"`
	Earlier []void `json:"earlier,omitempty"`
}

func parseRecord(seq uint64, at time.Time, header string, payload []byte) (*Record, error) {
	r := &Record{seq: seq, time: at, payload: payload}
	err := r.state.parse(header)
	r.state.at(seq)
	switch {
	case err != nil:
	case r.state.kind == kindHead:
		r.Head = new(Head)
		err = json.Unmarshal(payload, r.Head)
	case r.state.kind == kindEnd:
		r.End = new(End)
		err = json.Unmarshal(payload, r.End)
	case r.state.kind == kindRewind:
		var rewind rewindRecord
		r.Rewind = new(Cursor)
		if err = json.Unmarshal(payload, &rewind); err == nil {
			*r.Rewind, err = ParseCursor(rewind.To)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("record %d is damaged: %v", seq, err) //nolint:errorlint // the cause must not pass for the caller's mistake
	}
	return r, nil
}

func (m *message) record() (*Record, error) { return parseRecord(m.Seq, m.Time, m.state(), m.Data) }

// with copies an events record for one reader.
func (r *Record) with(payload []byte, skip int) *Record {
	return &Record{seq: r.seq, time: r.time, state: r.state, payload: payload, skip: skip}
}

// ID is the id of an end or a rewind, or of the record's last event.
func (r *Record) ID() Cursor {
	if r.state.kind == kindEvents {
		return r.state.last
	}
	return Cursor{seq: r.seq}
}

// HasEvents reports whether [Record.Events] yields any.
func (r *Record) HasEvents() bool { return int(r.state.count) > r.skip }

// Events yields the record's events with their ids.
func (r *Record) Events() iter.Seq2[Cursor, Event] {
	return func(yield func(Cursor, Event) bool) {
		var event Event
		var ok bool
		rest := r.payload
		for i := range int(r.state.count) {
			if rest, ok = unpack(rest, &event); !ok {
				return
			}
			if i >= r.skip && !yield(Cursor{r.seq, i}, event) {
				return
			}
		}
	}
}

// Frames returns the record's events as encode writes them for view 0 or 1.
// The first reader of a view encodes, and all others share its bytes.
func (r *Record) Frames(view int, encode func(dst, id []byte, name string, data []byte) []byte) []byte {
	f := &r.frames[view]
	f.once.Do(func() {
		f.bytes = make([]byte, 0, len(r.payload)+32*int(r.state.count))
		id := make([]byte, 0, 24)
		for cursor, event := range r.Events() {
			f.bytes = encode(f.bytes, cursor.Append(id), event.Name, event.Data)
		}
	})
	return f.bytes
}

// pack appends an event as "<length of data>[ <name>]\n<data>\n", which holds
// any bytes and still reads well in `nats stream view`.
func pack(dst []byte, event Event) []byte {
	dst = strconv.AppendInt(dst, int64(len(event.Data)), 10)
	if event.Name != "" {
		dst = append(append(dst, ' '), event.Name...)
	}
	return append(append(append(dst, '\n'), event.Data...), '\n')
}

// unpack reads the first event of packed into event, and returns the rest.
func unpack(packed []byte, event *Event) (rest []byte, ok bool) {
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
