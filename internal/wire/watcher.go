package wire

import "fmt"

const (
	// maxDocument bounds what is judged of one JSON value, after its long strings are shortened.
	maxDocument = 1 << 20
	// maxString is what is kept of each string in it: enough for an error's message.
	maxString = 2 * maxMessage
)

// watcher judges a reply that is passed on byte for byte: one JSON value, an array
// of chunks, or a stream under a wrong label. It never changes or fails what is passed on.
type watcher struct {
	judge *judge
	// promised says that the label promised JSON, so that half a value is a cut.
	promised bool
	// owed says that the request asked for an answer, so that an empty reply is a cut too.
	owed bool

	begun, deaf bool
	sse         *Framer

	value            []byte
	depth, base      int // base is 1 inside an array of chunks
	values           int
	inString         int // bytes into a string, from 1
	escaped, cropped bool
}

func (w *watcher) feed(p []byte) {
	if !w.begun {
		if p = skipSpace(p); len(p) == 0 {
			return
		}
		w.begin(p[0])
	}
	if w.sse != nil && !w.deaf {
		w.deaf = w.sse.Feed(p, w.event) != nil
		return
	}
	for i := 0; i < len(p) && !w.deaf; i++ {
		w.scan(p[i])
	}
}

func (w *watcher) begin(first byte) {
	w.begun = true
	switch {
	case first == '[' && w.judge.rules() != nil:
		w.base = 1
	case first == '[':
		w.judge.window = 0 // a list of anything, such as earlier answers
	case first != '{':
		w.sse = newFramer(framingUnknown, maxDocument)
	}
}

// event believes only a known dialect, for plain text may look like anything.
func (w *watcher) event(e Event) error {
	if w.judge.see(e); w.judge.found == nil {
		w.judge.failure = ""
	}
	return nil
}

func (w *watcher) scan(c byte) {
	if w.inString > 0 {
		closes := c == '"' && !w.escaped
		// A string is cropped between escapes, and keeps its closing quote.
		w.cropped = !closes && (w.cropped || w.inString > maxString && !w.escaped)
		if w.escaped, w.inString = c == '\\' && !w.escaped, w.inString+1; closes {
			w.inString = 0
		}
		if !w.cropped {
			w.keep(c)
		}
		return
	}
	switch c {
	case '{', '[':
		w.depth++
	case '}', ']':
		if w.depth == w.base+1 {
			w.keep(c)
			if w.values++; len(w.value) < maxDocument {
				w.judge.see(Event{Data: w.value})
			}
			w.value = recycle(w.value)
			w.depth--
			return
		}
		w.depth--
	case '"':
		w.inString = 1
	case ' ', '\t', '\r', '\n':
		return
	}
	// Anything else between the values means that this is not JSON.
	if w.deaf = w.depth <= 0 && (w.base == 0 || c != ']'); !w.deaf {
		w.keep(c)
	}
}

func (w *watcher) keep(c byte) {
	if w.depth > w.base && len(w.value) < maxDocument {
		w.value = append(w.value, c)
	}
}

// verdict is how the reply ended. cut is what broke its connection, if anything did.
func (w *watcher) verdict(cut error) error {
	j := w.judge
	if w.sse != nil && !w.deaf && cut == nil {
		_ = w.sse.Close(w.event) // the dialect's end marker decides
	}
	single := w.values == 1 && w.base == 0 && j.current().traits().framing != framingJSONLines
	switch {
	case cut == nil && w.depth > 0 && (w.promised || j.found != nil):
		cut = fmt.Errorf("%w in the middle of a JSON value", ErrTruncated)
	case !w.begun && cut == nil && w.owed:
		cut = fmt.Errorf("%w: the reply is empty", ErrTruncated)
	case j.found == nil || single:
		j.stage = Whole // an end marker is for streams
	}
	if cut != nil && w.depth > 0 {
		j.stage = Open
	}
	return j.verdict(cut)
}
