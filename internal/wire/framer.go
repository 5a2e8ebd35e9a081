package wire

import (
	"bytes"
	"encoding/json"
	"fmt"
)

const (
	maxName = 256
	maxID   = 1024
	// lineSlack leaves room on a line for a byte-order mark and a field name.
	lineSlack = 16
	// maxKnownNames bounds the names remembered to save an allocation each.
	maxKnownNames = 64
	// maxStray bounds an error that a backend writes into its SSE without "data:".
	maxStray = 16 << 10
)

// framing is how a body is cut into events.
type framing int

const (
	framingUnknown framing = iota
	framingSSE
	framingJSONLines
	framingDataStream
	framingText
	framingBinary
)

func (f framing) verbatim() bool { return f == framingText || f == framingBinary }

// Framer cuts server-sent events or lines into events, without judging them.
// After an error it returns that error for good.
type Framer struct {
	lines    lineSplitter
	framing  framing // unknown for a body that must show by its first line that it is SSE
	maxEvent int
	names    map[string]string
	err      error

	// reply is set for a backend's reply, whose lines may turn out to be SSE after all.
	// Its blocks are all emitted, and an error that is not framed as SSE becomes an event.
	reply bool
	event Event // the one being read
	stray []byte
}

// NewFramer returns a Framer for NDJSON or, given any other dialect, for SSE.
// maxEvent bounds the data of one event.
func NewFramer(d Dialect, maxEvent int) *Framer {
	if d == NDJSON {
		return newFramer(framingJSONLines, maxEvent)
	}
	return newFramer(framingUnknown, maxEvent)
}

func newFramer(framing framing, maxEvent int) *Framer {
	return &Framer{framing: framing, maxEvent: maxEvent, lines: lineSplitter{limit: max(maxEvent, maxID) + lineSlack}}
}

// Feed calls emit for each event that p completes, and stops at emit's error.
func (f *Framer) Feed(p []byte, emit func(Event) error) error {
	if f.err == nil {
		f.err = f.lines.feed(p, func(line []byte) error { return f.line(line, emit) })
	}
	return f.err
}

// Held is how many bytes wait for the end of their event.
func (f *Framer) Held() int { return len(f.lines.partial) + len(f.event.Data) }

// Close ends the stream at a clean EOF. A last event that lacks its terminator
// is emitted if it is plainly whole; otherwise the error is ErrTruncated.
func (f *Framer) Close(emit func(Event) error) error {
	if f.err == nil {
		f.err = f.flush(emit)
	}
	return f.err
}

func (f *Framer) flush(emit func(Event) error) error {
	rest := f.lines.complete(nil)
	if !isBlank(rest) {
		if err := f.settle(rest); err != nil {
			return err
		}
		if !f.wholeLine(rest) {
			return fmt.Errorf("%w in the middle of a line", ErrTruncated)
		}
		if err := f.line(rest, emit); err != nil {
			return err
		}
	}
	// A number could have had more digits, unless its line was ended.
	data := bytes.TrimSpace(f.event.Data)
	wholeJSON := json.Valid(data) && (isBlank(rest) || !bytes.ContainsAny(data[len(data)-1:], "0123456789"))
	if len(f.stray) > 0 || !f.event.empty() && !wholeJSON && !isDone(data) {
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
	default:
		return hasColon || len(f.stray) > 0
	}
}

func (f *Framer) line(line []byte, emit func(Event) error) error {
	if f.framing != framingSSE {
		if isBlank(line) {
			return nil
		}
		if err := f.settle(line); err != nil {
			return err
		}
	}
	if f.framing == framingSSE {
		return f.field(line, emit)
	}
	if len(line) > f.maxEvent {
		return f.tooLarge()
	}
	return emit(Event{Data: line, hasData: true})
}

// settle changes to SSE at a line that can be nothing else.
func (f *Framer) settle(line []byte) error {
	switch {
	case f.framing == framingUnknown && !isSSELine(line):
		return errNotSSE
	case f.framing == framingUnknown, f.reply && f.framing == framingJSONLines && line[0] != ':' && isSSELine(line):
		f.framing = framingSSE
	}
	return nil
}

// isSSELine matches a comment, or a field that SSE defines.
func isSSELine(line []byte) bool {
	key, _, _ := bytes.Cut(line, []byte(":"))
	switch string(key) {
	case "", "data", "event", "id", "retry":
		return true
	}
	return false
}

// field takes one line of SSE.
func (f *Framer) field(line []byte, emit func(Event) error) error {
	if len(line) == 0 {
		f.stray = nil
		return f.dispatch(emit)
	}
	key, value, _ := bytes.Cut(line, []byte(":"))
	value = bytes.TrimPrefix(value, []byte(" "))
	switch string(key) {
	case "":
	case "data":
		if f.event.hasData {
			f.event.Data = append(f.event.Data, '\n')
		}
		if len(f.event.Data)+len(value) > f.maxEvent {
			return f.tooLarge()
		}
		f.event.Data, f.event.hasData, f.stray = append(f.event.Data, value...), true, nil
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
			f.event.ID, f.event.hasID = string(value), true
		}
	case "retry":
		if len(value) <= lineSlack {
			f.event.retry = string(value)
		}
	case "error": // llama.cpp's
		if f.reply && startsWith(value, '{') {
			return f.strayLine([]byte(`{"error":`+string(value)+`}`), emit)
		}
	default:
		if f.reply && (len(f.stray) > 0 || line[0] == '{' || line[0] == '[') {
			return f.strayLine(line, emit)
		}
	}
	return nil
}

// strayLine gathers JSON that stands among the fields. SSE ignores it, but Google's servers fail that way.
func (f *Framer) strayLine(line []byte, emit func(Event) error) error {
	if len(f.stray)+len(line) > min(maxStray, f.maxEvent) {
		f.stray = nil
		return nil
	}
	f.stray = append(f.stray, line...)
	var value bytes.Buffer
	if last := f.stray[len(f.stray)-1]; last != '}' && last != ']' && last > ' ' || json.Compact(&value, f.stray) != nil {
		return nil
	}
	f.stray = nil
	if data := firstElement(value.Bytes()); isSet(field(data, "error")) {
		return emit(Event{Name: "error", Data: data, hasData: true})
	}
	return nil
}

// dispatch emits the event read so far. Unlike a browser it keeps a named
// event that has no data: some servers end their streams with one.
func (f *Framer) dispatch(emit func(Event) error) error {
	event := f.event
	f.event = Event{Data: recycle(event.Data)}
	if event.empty() && !f.reply {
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
