package wire

import (
	"bytes"
	"encoding/json"
)

const doneMarker = "[DONE]"

// Ending is why a reader gets no whole answer, and what a dialect needs to say so.
type Ending struct {
	Expectation
	// ID is the SSE id of the last frame, if it is to have one.
	ID []byte
	// ContentType is the one that the reader was sent.
	ContentType string
	// Last is the data of the last event that this reader was sent, if any.
	Last []byte

	Cancelled bool
	// Cut says that the backend's stream stopped short.
	Cut     bool
	Message string
	// Status and Body are the backend's, if it refused a request that we had already answered with 200.
	Status int
	Body   []byte
}

// AppendEnding appends the frames that tell the dialect's clients of a failure or a cancel. If
// there are none, ok is false: abort the connection, because a clean EOF would pass for success.
func (d Dialect) AppendEnding(dst []byte, end Ending) (out []byte, ok bool) {
	if end.Passive { // its client reconnects by itself after a break, and an error frame would stop that
		return dst, false
	}
	if end.Cancelled {
		end.Message = "The run was cancelled."
	}
	return d.rules().appendEnding(dst, end)
}

// AppendAfterError appends what must follow a backend's own error frame, given the data of its last event.
func (d Dialect) AppendAfterError(dst, last []byte) []byte {
	if r, ok := d.rules().(interface{ afterError(dst, last []byte) []byte }); ok {
		return r.afterError(dst, last)
	}
	return dst
}

// refusal is the backend's own error object on one line, or nil if it gave none.
func (e Ending) refusal() []byte {
	body := firstElement(e.Body)
	for _, detail := range [][]byte{field(body, "error"), body} {
		var out bytes.Buffer
		if stringField(detail, "message") != nil && json.Compact(&out, detail) == nil {
			return out.Bytes()
		}
	}
	return nil
}

// text is the backend's own message if it refused with one, and else ours.
func (e Ending) text() string {
	if message, ok := findMessage(e.Body); ok {
		return message
	}
	return e.Message
}

// errorObject is {"type":...,"message":...}, with all that the backend's own error has.
func (e Ending) errorObject() []byte {
	kind := `"api_error"`
	if e.Cancelled {
		kind = `"cancelled"`
	}
	object := e.refusal()
	if object == nil {
		return []byte(`{"type":` + kind + `,"message":` + quote(e.text()) + `}`)
	}
	if stringField(object, "type") == nil {
		object, _ = SetField(object, "type", []byte(kind)) // it was compacted, so it is JSON
	}
	return object
}

// appendErrorEvent writes one frame that three families of clients all throw
// on: Anthropic's by its name, OpenAI's by "error", the AI SDK by "errorText".
func appendErrorEvent(dst []byte, end Ending, object []byte) []byte {
	return AppendSSE(dst, end.ID, "error", []byte(`{"type":"error","errorText":`+quote(end.Message)+`,"error":`+string(object)+`}`))
}

// appendThenDone puts the id on the second frame, so that a reader cut off
// between the two does not resume past the end marker.
func appendThenDone(dst, id []byte, data string) []byte {
	return AppendSSE(AppendSSE(dst, nil, "", []byte(data)), id, "", []byte(doneMarker))
}

func isDone(data []byte) bool { return bytes.HasPrefix(skipSpace(data), []byte(doneMarker)) }

func quote(s string) string { return string(appendJSONString(nil, []byte(s))) }
