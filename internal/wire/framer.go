package wire

import (
	"bytes"
	"encoding/json"
	"fmt"
)

// Event names that have a meaning to rejoin.
const (
	// ChunkEvent carries raw bytes of a text or binary stream.
	ChunkEvent = "rejoin.chunk"
	// CheckpointEvent carries a backend's recovery state; readers never see it.
	CheckpointEvent = "rejoin.checkpoint"
)

const (
	maxName = 256
	maxID   = 1024
	// lineSlack leaves room on a line for a byte-order mark and a field name.
	lineSlack = 16
	// maxKnownNames bounds the names remembered to save an allocation each.
	maxKnownNames = 64
)

// Event is one event of a stream.
type Event struct {
	Name string
	Data []byte // valid only until emit returns
	ID   string // from this event's own id: line, else empty
}

type framing int

const (
	framingUnknown framing = iota // said to be SSE; the first line decides
	framingSSE
	framingJSONLines
	framingDataStream
	framingPlainLines
)

// Framer cuts server-sent events or NDJSON into events, without judging them.
// After an error it returns that error for good.
type Framer struct {
	lines    lineSplitter
	framing  framing
	anyLines bool // a body that is not SSE is read as lines, not refused
	maxEvent int
	names    map[string]string
	err      error

	// The SSE event being read.
	event   Event
	hasData bool
}

// NewFramer returns a Framer for NDJSON or, given any other dialect, for SSE.
// maxEvent bounds the data of one event.
func NewFramer(d Dialect, maxEvent int) *Framer {
	f := &Framer{maxEvent: maxEvent, lines: lineSplitter{limit: max(maxEvent, maxID) + lineSlack}}
	if d == NDJSON {
		f.framing = framingJSONLines
	}
	return f
}

// Feed calls emit for each event that p completes, and stops at emit's error.
func (f *Framer) Feed(p []byte, emit func(Event) error) error {
	if f.err == nil {
		f.err = f.lines.feed(p, func(line []byte) error { return f.line(line, emit) })
	}
	return f.err
}

// Close ends the stream at a clean EOF. A last event that lacks its terminator
// is emitted if it is plainly whole; otherwise the error is ErrTruncated.
func (f *Framer) Close(emit func(Event) error) error {
	return f.close(emit, func(e Event) bool { return isDone(e.Data) })
}

// close lets whole decide about an SSE event that no blank line followed.
func (f *Framer) close(emit func(Event) error, whole func(Event) bool) error {
	if f.err == nil {
		f.err = f.flush(emit, whole)
	}
	return f.err
}

func (f *Framer) flush(emit func(Event) error, whole func(Event) bool) error {
	rest := f.lines.complete(nil)
	if !isBlank(rest) {
		if err := f.sniff(rest); err != nil {
			return err
		}
		if !f.wholeLine(rest) {
			return fmt.Errorf("%w in the middle of a line", ErrTruncated)
		}
		if err := f.line(rest, emit); err != nil {
			return err
		}
	}
	if !f.hasData && f.event.Name == "" {
		return nil
	}
	if !whole(f.event) {
		return fmt.Errorf("%w in the middle of an event: no blank line ended it", ErrTruncated)
	}
	return f.dispatch(emit)
}

// wholeLine reports whether an unterminated line can be taken as it is.
func (f *Framer) wholeLine(line []byte) bool {
	_, value, hasColon := bytes.Cut(line, []byte(":"))
	switch f.framing {
	case framingJSONLines:
		return json.Valid(line)
	case framingDataStream:
		return json.Valid(value)
	case framingSSE:
		return hasColon
	default:
		return true
	}
}

func (f *Framer) line(line []byte, emit func(Event) error) error {
	if f.framing == framingSSE {
		return f.field(line, emit)
	}
	if f.framing != framingPlainLines && isBlank(line) {
		return nil
	}
	if err := f.sniff(line); err != nil {
		return err
	}
	if f.framing == framingSSE {
		return f.field(line, emit)
	}
	if len(line) > f.maxEvent {
		return f.tooLarge()
	}
	return emit(Event{Data: line})
}

// sniff settles the framing from the first line that is not blank.
func (f *Framer) sniff(line []byte) error {
	if f.framing != framingUnknown {
		return nil
	}
	key, _, _ := bytes.Cut(line, []byte(":"))
	switch string(key) {
	case "", "data", "event", "id", "retry":
		f.framing = framingSSE
		return nil
	}
	switch {
	case !f.anyLines:
		return errNotSSE
	case isDataStreamLine(line):
		f.framing = framingDataStream
	case bytes.ContainsAny(bytes.TrimSpace(line)[:1], "{["):
		f.framing = framingJSONLines
	default:
		f.framing = framingPlainLines
	}
	return nil
}

// field takes one line of SSE.
func (f *Framer) field(line []byte, emit func(Event) error) error {
	if len(line) == 0 {
		return f.dispatch(emit)
	}
	key, value, _ := bytes.Cut(line, []byte(":"))
	value = bytes.TrimPrefix(value, []byte(" "))
	switch string(key) {
	case "data":
		if f.hasData {
			f.event.Data = append(f.event.Data, '\n')
		}
		if len(f.event.Data)+len(value) > f.maxEvent {
			return f.tooLarge()
		}
		f.event.Data, f.hasData = append(f.event.Data, value...), true
	case "event":
		if len(value) > maxName {
			return errLongName()
		}
		f.event.Name = f.intern(value)
	case "id":
		if len(value) > maxID {
			return fmt.Errorf("%w: an event id is longer than %d bytes", ErrTooLarge, maxID)
		}
		if bytes.IndexByte(value, 0) < 0 {
			f.event.ID = string(value)
		}
	}
	return nil
}

// dispatch emits the event read so far. Unlike a browser it keeps a named
// event that has no data: some servers end their streams with one.
func (f *Framer) dispatch(emit func(Event) error) error {
	event, hasData := f.event, f.hasData
	f.event, f.hasData = Event{Data: recycle(event.Data)}, false
	if !hasData && event.Name == "" {
		return nil
	}
	return emit(event)
}

func (f *Framer) intern(name []byte) string {
	if known, ok := f.names[string(name)]; ok {
		return known
	}
	s := string(name)
	if f.names == nil {
		f.names = make(map[string]string)
	}
	if len(f.names) < maxKnownNames {
		f.names[s] = s
	}
	return s
}

func (f *Framer) tooLarge() error {
	return fmt.Errorf("%w: its data is over the limit of %d bytes", ErrTooLarge, f.maxEvent)
}

func errLongName() error {
	return fmt.Errorf("%w: an event name is longer than %d bytes", ErrTooLarge, maxName)
}

func isBlank(line []byte) bool {
	return len(bytes.TrimSpace(line)) == 0
}
