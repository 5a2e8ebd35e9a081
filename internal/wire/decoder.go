package wire

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode/utf8"
)

// detectionWindow is how many leading events may reveal the dialect. The first
// is not always enough: many backends open with a bare {"type":"start"}.
const detectionWindow = 4

// Decoder reads one backend response: it frames it, detects its dialect and
// judges whether it ended well.
type Decoder struct {
	dialect  Dialect
	framer   *Framer // nil for text and binary
	maxEvent int
	toDetect int // events that detection may still look at
	finished bool
	held     []byte // text: the start of a character whose end has not come
}

// NewDecoder returns a Decoder for a response with the given headers. A
// configured dialect replaces detection, unless the response is plainly not a
// stream. maxEvent bounds the data of one event.
func NewDecoder(configured Dialect, response http.Header, maxEvent int) *Decoder {
	d := &Decoder{dialect: fromHeaders(configured, response), maxEvent: maxEvent}
	if d.dialect == Text || d.dialect == Binary {
		return d
	}
	d.framer = NewFramer(d.dialect, maxEvent)
	switch {
	case d.dialect == "":
		d.framer.anyLines, d.toDetect = true, detectionWindow
	case d.dialect == DataStream:
		d.framer.framing = framingDataStream
	case d.dialect.IsSSE():
		d.framer.framing = framingSSE
	}
	return d
}

// Dialect is the best knowledge so far. It is settled before an event is
// emitted, except that SSE may narrow to one of its dialects in the first few.
func (d *Decoder) Dialect() Dialect { return d.dialect }

// Finished reports whether the dialect's end marker has come.
func (d *Decoder) Finished() bool { return d.finished }

// Feed calls emit for each event that p completes. After emitting a backend's
// error frame it returns a *BackendError. Any error ends the stream.
func (d *Decoder) Feed(p []byte, emit func(Event) error) error {
	if d.framer == nil {
		return d.chunks(p, emit)
	}
	return d.framer.Feed(p, func(e Event) error { return d.judge(e, emit) })
}

// Close ends the stream at a clean EOF. The error wraps ErrTruncated if the
// stream stopped inside an event or before its end marker.
func (d *Decoder) Close(emit func(Event) error) error {
	if d.framer == nil {
		return d.emitChunks(d.takeHeld(), emit)
	}
	err := d.framer.close(func(e Event) error { return d.judge(e, emit) }, d.isLastWord)
	if d.finished && errors.Is(err, ErrTruncated) {
		return nil // the answer is whole; what trails it is not part of it
	}
	if marker := d.dialect.endMarker(); err == nil && marker != "" && !d.finished {
		return fmt.Errorf("%w before its end marker, %s", ErrTruncated, marker)
	}
	return err
}

// isLastWord reports whether an event needs no blank line to be believed,
// because nothing could have been meant to follow it.
func (d *Decoder) isLastWord(e Event) bool {
	if isDone(e.Data) {
		return true
	}
	return json.Valid(e.Data) && (d.dialect.Ends(e.Name, e.Data) || d.dialect.isError(e))
}

func (d *Decoder) judge(e Event, emit func(Event) error) error {
	if e.Name == CheckpointEvent {
		return emit(e)
	}
	if isPing(e) {
		return nil
	}
	if d.toDetect > 0 {
		d.detect(e)
	}
	if strings.HasPrefix(e.Name, "rejoin.") {
		if e.Name = "backend." + e.Name; len(e.Name) > maxName {
			return errLongName()
		}
	}
	failed := !d.finished && d.dialect.isError(e)
	d.finished = d.finished || !failed && d.dialect.Ends(e.Name, e.Data)
	if err := emit(e); err != nil {
		return err
	}
	if failed {
		return &BackendError{Message: d.dialect.errorMessage(e.Data)}
	}
	return nil
}

func (d *Decoder) detect(e Event) {
	switch d.framer.framing {
	case framingSSE:
		d.dialect = fromEvent(e)
	case framingDataStream:
		d.dialect = DataStream
	default:
		d.dialect = NDJSON
	}
	if d.toDetect--; d.dialect != SSE {
		d.toDetect = 0
	}
}

// chunks passes bytes on as they come. Text is cut between characters, so that
// the event view can show it as text.
func (d *Decoder) chunks(p []byte, emit func(Event) error) error {
	if d.dialect == Text {
		if len(d.held) > 0 {
			p = append(d.takeHeld(), p...)
		}
		whole := wholeRunes(p)
		p, d.held = p[:whole], append(d.held, p[whole:]...)
	}
	return d.emitChunks(p, emit)
}

func (d *Decoder) takeHeld() []byte {
	held := d.held
	d.held = nil
	return held
}

func (d *Decoder) emitChunks(p []byte, emit func(Event) error) error {
	for len(p) > 0 {
		n := min(len(p), max(d.maxEvent, 1))
		if whole := wholeRunes(p[:n]); d.dialect == Text && n < len(p) && whole > 0 {
			n = whole
		}
		if err := emit(Event{Name: ChunkEvent, Data: p[:n]}); err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

// wholeRunes returns the length of p less any unfinished character at its end.
func wholeRunes(p []byte) int {
	for i := len(p) - 1; i >= 0 && i > len(p)-utf8.UTFMax; i-- {
		if utf8.RuneStart(p[i]) && !utf8.FullRune(p[i:]) {
			return i
		}
	}
	return len(p)
}
