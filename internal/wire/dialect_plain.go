package wire

import (
	"bytes"
	"encoding/json"
	"regexp"
	"strings"
)

// The dialects that are only a framing. Any clean end of theirs is whole.
const (
	SSE    Dialect = "sse"
	NDJSON Dialect = "ndjson"
	Text   Dialect = "text"
	Binary Dialect = "binary"
)

type plain struct{ unannounced }

func (plain) recognise(Event, bool) bool { return false }

func (plain) judge(e Event, a *answer) {
	if a.events == 0 && opensWithError(e.Data) {
		a.tell(errorMessage(e.Data))
	}
}

// asides are the names and types of events that are plainly no part of an answer.
var asides = regexp.MustCompile(`^(tool|reason|think)|^(error|status|progress|metadata|done|end|ping|heartbeat|keep.?alive)$`)

// assemble takes text that is not JSON, JSON strings, and the fields that home-made streams keep their words in.
func (plain) assemble(e Event, m *Message) {
	m.others = true // nothing says that its clients would join two events
	switch data := bytes.TrimSpace(e.Data); {
	case m.skims, isDone(data), asides.MatchString(e.Name), asides.Match(e.kind()):
	case !json.Valid(data) || !strings.ContainsRune(`"{[`, rune(data[0])):
		m.add(textPart, "", appendJSONString(nil, e.Data))
	case data[0] == '"':
		m.add(textPart, "", data)
	default:
		m.add(textPart, "", either(data, "text", "token", "content", "delta"))
	}
}

func (plain) appendEnding(dst []byte, _ Ending) ([]byte, bool) { return dst, false }

type plainSSE struct{ plain }

func (plainSSE) traits() traits {
	return traits{name: SSE, framing: framingSSE, heartbeat: sseHeartbeat, bareNames: true}
}

func (s plainSSE) judge(e Event, a *answer) {
	if e.Name == "error" || e.Name == "" && isErrorEnvelope(e.Data) {
		a.tell(errorMessage(e.Data))
	} else if e.Name == "" {
		s.plain.judge(e, a)
	}
}

func (plainSSE) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	return appendErrorEvent(dst, end, end.errorObject()), true
}

type ndjson struct{ plain }

// An empty line is an error to some parsers, but a space before the next value is not.
func (ndjson) traits() traits { return traits{name: NDJSON, framing: framingJSONLines, heartbeat: " "} }

type text struct{ plain }

func (text) traits() traits { return traits{name: Text, framing: framingText} }

// SDKs send a request again if its body breaks off, but not if it does not parse.
func (text) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	if !end.Cancelled || end.rules() == nil || end.Stream || !isJSON(mediaType(end.ContentType)) {
		return dst, false
	}
	return append(dst, "\n"+end.Message+"\n"...), true
}

type binary struct{ plain }

func (binary) traits() traits { return traits{name: Binary, framing: framingBinary} }
