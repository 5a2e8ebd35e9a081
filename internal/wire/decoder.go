package wire

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode/utf8"
)

// Decoder reads one backend reply: it frames it, finds its dialect and judges
// whether it ended well. An error in the reply does not stop the reading.
type Decoder struct {
	judge    judge
	tally    Message
	maxEvent int
	media    string
	owed     bool // the request is one that its dialect answers
	undone   bool // the reply has promised a doneEvent, which has not come

	// The sniffer reads until the framing is known. Then the framer does, or else the bytes pass as they are.
	sniffer *sniffer
	framer  *Framer
	framing framing
	watcher *watcher // may judge bytes that pass as they are
	held    []byte   // the start of a character whose end has not come
}

// NewDecoder returns a Decoder for a reply with the given headers. A configured
// dialect replaces detection, unless the reply is plainly not a stream.
// maxEvent bounds the data of one event.
func NewDecoder(configured Dialect, x Expectation, reply http.Header, maxEvent int) *Decoder {
	d := &Decoder{maxEvent: maxEvent, media: mediaType(reply.Get("Content-Type")), owed: x.rules() != nil}
	d.judge = newJudge("", x)
	d.judge.tally, d.tally.skims = &d.tally, true
	d.undone = reply.Get(endMarkerHeader) == doneEvent
	label := labelled(d.media)
	if named := cmp.Or(configured, announced(reply)); named != "" {
		r := named.rules()
		if r.traits().covers(d.media) {
			d.judge.found = r
			d.frame(r.traits().framing)
			return d
		}
		if r.traits().api && x.rules() == nil { // its errors are still in its own forms
			d.judge.Dialect = named
		}
	}
	var expected framing
	if x.Stream || x.rules() != nil && label == framingSSE {
		expected = x.Dialect.rules().traits().framing
	}
	if x.Dialect == AnyChat || x.Dialect == SSE { // a chat UI or an Accept header leaves much open
		expected = framingUnknown
	}
	switch {
	case label == framingSSE:
		d.sniffer = &sniffer{label: label, expected: expected}
	case x.Passive && label == framingJSONLines: // a download must keep its bytes
		d.frame(framingText)
	case !x.Passive && (d.media == "" || expected == framingSSE && (label == framingText || d.media == "application/octet-stream")):
		d.sniffer = &sniffer{label: framingText, expected: expected}
	default:
		d.frame(label)
	}
	return d
}

// covers reports whether a dialect that was named applies to a reply of this media
// type. It overrules a wrong label, but an API also has replies that are not
// streams: JSON, and from the providers audio and transcripts too.
func (t traits) covers(media string) bool {
	switch {
	case t.api:
		return labelled(media) == t.framing
	case t.framing == framingJSONLines || t.framing.verbatim():
		return true
	default:
		return media != "application/json"
	}
}

func (d *Decoder) frame(f framing) {
	d.sniffer, d.framing = nil, f
	if d.judge.plain = plainOf(f); !f.verbatim() {
		d.framer = newFramer(f, d.maxEvent)
		d.framer.reply = true
	} else if d.judge.found == nil && !d.judge.Passive && (f == framingText || d.judge.rules() != nil) {
		d.watcher = &watcher{judge: &d.judge, promised: isJSON(d.media), owed: d.owed}
	}
}

// plainOf returns the dialect of a framing whose events show no other.
func plainOf(f framing) rules {
	return map[framing]rules{
		framingSSE: plainSSE{}, framingJSONLines: ndjson{}, framingDataStream: dataStream{}, framingText: text{}, framingBinary: binary{},
	}[f]
}

// Dialect is how the reply is to be read back, as far as is known. It is settled
// before an event is emitted, except that it may narrow in the first few.
func (d *Decoder) Dialect() Dialect {
	t := d.judge.current().traits()
	switch {
	case d.sniffer != nil && d.sniffer.expected != framingSSE:
		return ""
	case d.sniffer != nil || t.framing == d.framing:
		return t.name
	}
	return d.judge.plain.traits().name
}

// Labelled reports whether enough is known to tell a reader what the reply is.
func (d *Decoder) Labelled() bool {
	return d.sniffer == nil || d.sniffer.label == framingSSE || d.media == "" && d.sniffer.expected == framingSSE
}

// Stage is how far the answer has come. A reply that passes as it is stays open until its end.
func (d *Decoder) Stage() Stage {
	if d.framer == nil {
		return Open
	}
	return d.judge.stage
}

// Held is how many bytes wait for the end of their event, or to be judged.
func (d *Decoder) Held() int {
	switch {
	case d.framer != nil:
		return d.framer.Held()
	case d.sniffer != nil:
		return len(d.sniffer.held)
	case d.watcher == nil:
		return 0
	case d.watcher.sse != nil:
		return d.watcher.sse.Held()
	}
	return len(d.watcher.value)
}

// Failed reports whether the reply has told of a failure.
func (d *Decoder) Failed() bool { return d.judge.failure != "" }

// Recall takes an event that an earlier attempt stored, which this reply continues.
func (d *Decoder) Recall(e Event) {
	if !strings.HasPrefix(e.Name, "rejoin.") {
		d.judge.see(e)
		d.tally.Usage = Usage{}
	}
}

// Usage is the tokens that this reply has reported so far.
func (d *Decoder) Usage() Usage { return d.tally.Usage }

// Feed calls emit for each event that p completes. Any error ends the stream.
func (d *Decoder) Feed(p []byte, emit func(Event) error) error {
	if d.sniffer != nil {
		found := d.sniffer.feed(p)
		if found == framingUnknown {
			return nil
		}
		p = d.sniffer.held
		d.frame(found)
	}
	if d.framer == nil {
		return d.chunks(p, emit)
	}
	return d.framer.Feed(p, func(e Event) error { return d.event(e, emit) })
}

// Close ends the reply and says how: nil for a whole answer, a *BackendError if it told of
// a failure, or else ErrTruncated. cut is what broke the connection, or nil for a clean EOF.
func (d *Decoder) Close(cut error, emit func(Event) error) error {
	if s := d.sniffer; s != nil {
		d.frame(s.end())
		if err := d.Feed(s.held, emit); err != nil {
			return err
		}
	}
	if d.framer == nil {
		if err := d.emitChunks(d.takeHeld(), emit); err != nil || d.watcher == nil {
			return cmp.Or(err, cut)
		}
		return d.watcher.verdict(cut)
	}
	if cut == nil {
		cut = d.framer.Close(func(e Event) error { return d.event(e, emit) })
		if cut != nil && !errors.Is(cut, ErrTruncated) {
			return cut
		}
	}
	if cut == nil && d.undone {
		cut = fmt.Errorf("%w before its end marker, %s", ErrTruncated, doneEvent)
	}
	return d.judge.verdict(cut)
}

func (d *Decoder) event(e Event, emit func(Event) error) error {
	if d.framer.framing != d.framing {
		d.framing, d.judge.plain = d.framer.framing, plainOf(d.framer.framing)
	}
	if e.Name == CheckpointEvent || e.Name == HandoverEvent {
		return emit(e)
	}
	if e.Name == doneEvent && d.undone {
		d.undone = false
		return nil
	}
	dropped := d.drops(e)
	if !dropped {
		d.judge.see(e)
	}
	if d.judge.OwnIDs && (e.hasID || e.retry != "") {
		d.judge.resumable = d.judge.resumable || e.ID != "" && !d.judge.Task
		if err := emit(Event{Name: FieldsEvent, Data: e.fields(dropped)}); err != nil {
			return err
		}
	}
	if dropped {
		return nil
	}
	if strings.HasPrefix(e.Name, "rejoin.") {
		if e.Name = "backend." + e.Name; len(e.Name) > maxName {
			return errLongName()
		}
	}
	return emit(e)
}

// drops picks the blocks that no client acts on. A ping that was stored would hide a stalled
// backend, and an event with no data would be read back with empty data, which is not JSON.
func (d *Decoder) drops(e Event) bool {
	if e.Name == "ping" && (len(e.Data) == 0 || len(e.Data) <= len(`{ "type": "ping" }`) && string(e.kind()) == "ping") {
		return true
	}
	return !e.hasData && e.Name != "error" && (e.Name == "" || isKeepAlive(e) || !d.judge.current().traits().bareNames)
}

// chunks passes bytes on as they come. Text is cut between characters, so that
// the event view can show it as text.
func (d *Decoder) chunks(p []byte, emit func(Event) error) error {
	if d.watcher != nil {
		d.watcher.feed(p)
	}
	if d.framing == framingText {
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
		if whole := wholeRunes(p[:n]); d.framing == framingText && n < len(p) && whole > 0 {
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
