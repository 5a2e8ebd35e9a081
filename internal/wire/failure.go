package wire

import (
	"bytes"
	"encoding/json"
	"strings"
)

// maxMessage bounds what is kept of a backend's error text.
const maxMessage = 1024

const cancelMessage = "The run was cancelled."

// isError reports whether an event is the dialect's way to say that it failed.
func (d Dialect) isError(e Event) bool {
	if e.Name == "error" {
		return true
	}
	switch d {
	case OpenAIChat:
		return bytes.Contains(e.Data, []byte(`"error"`)) && isSet(field(e.Data, "error"))
	case OpenAIResponses:
		return isType(e.Name, e.Data, "response.failed") || isType(e.Name, e.Data, "error") || isAPIError(e.Data)
	case Anthropic, AISDK:
		return isType(e.Name, e.Data, "error")
	case AssistantTransport:
		return isType(e.Name, e.Data, "error") && !isWarning(e.Data)
	case DataStream:
		value, ok := bytes.CutPrefix(e.Data, []byte("3:"))
		return ok && !isWarning(value)
	case SSE:
		// An OpenAI-style backend that fails at once never shows its dialect.
		return e.Name == "" && isAPIError(e.Data)
	default:
		return false
	}
}

// isAPIError matches OpenAI's error body, {"error":{"message":...,"type":...}}.
func isAPIError(data []byte) bool {
	if !bytes.HasPrefix(data, []byte(`{"error"`)) {
		return false
	}
	detail := field(data, "error")
	return field(detail, "message") != nil && (field(detail, "type") != nil || field(detail, "code") != nil)
}

// isWarning matches assistant-ui errors after which the message goes on.
func isWarning(data []byte) bool {
	severity := string(stringField(data, "severity"))
	return severity == "warning" || severity == "info"
}

func isSet(value []byte) bool {
	switch string(value) {
	case "", "null", "false", "0", `""`:
		return false
	}
	return true
}

// errorMessage finds the text for people in an error frame's data.
func (d Dialect) errorMessage(data []byte) string {
	if d == DataStream {
		data = bytes.TrimPrefix(data, []byte("3:"))
	}
	message := string(data)
	for _, value := range [][]byte{
		field(data, "errorText"),
		field(field(data, "error"), "message"),
		field(field(field(data, "response"), "error"), "message"),
		field(data, "error"),
		field(data, "message"),
		data,
	} {
		var s string
		if json.Unmarshal(value, &s) == nil && s != "" {
			message = s
			break
		}
	}
	if len(message) > maxMessage {
		message = message[:maxMessage] + "..."
	}
	if message = strings.TrimSpace(strings.ToValidUTF8(message, "")); message == "" {
		return "the backend sent an error event with no message"
	}
	return message
}

// AppendFailure appends the frames that make the dialect's clients fail with
// message. If the dialect has none, ok is false: abort the connection, because
// a clean EOF would pass for success.
func (d Dialect) AppendFailure(dst, id []byte, message string) (out []byte, ok bool) {
	switch d {
	case NDJSON, Text, Binary:
		return dst, false
	case DataStream:
		return append(appendJSONString(append(dst, "3:"...), []byte(message)), '\n'), true
	case AnyChat:
		// SSE parsers skip the data stream's line. The data stream's parser skips lines
		// that are not JSON, which is why the event spans two and has no id.
		dst, _ = DataStream.AppendFailure(dst, nil, message)
		quoted := string(appendJSONString(nil, []byte(message)))
		return appendThenDone(dst, nil, []byte(`{"type":"error","path":[],`+"\n"+`"error":`+quoted+`,"errorText":`+quoted+`}`)), true
	case AssistantTransport:
		data := appendJSONString([]byte(`{"type":"error","path":[],"error":`), []byte(message))
		return appendThenDone(dst, id, append(data, '}')), true
	default:
		return appendErrorEvent(dst, id, "api_error", message), true
	}
}

// AppendCancel is AppendFailure for a cancelled run. Dialects that have no word
// for it get an error of type "cancelled": a partial answer must not look whole.
func (d Dialect) AppendCancel(dst, id []byte) (out []byte, ok bool) {
	const usage = `"usage":{"inputTokens":0,"outputTokens":0}}`
	switch d {
	case NDJSON, Text, Binary:
		return dst, false
	case DataStream:
		// Its decoder allows a fixed list of reasons; this one means incomplete, with no error.
		return append(dst, `d:{"finishReason":"other",`+usage+"\n"...), true
	case AssistantTransport:
		return appendThenDone(dst, id, []byte(`{"type":"message-finish","path":[],"finishReason":"cancelled",`+usage)), true
	case AnyChat:
		dst, _ = DataStream.AppendCancel(dst, nil)
		return AppendSSE(dst, nil, "", []byte(doneMarker)), true
	case AISDK:
		return appendThenDone(dst, id, []byte(`{"type":"abort"}`)), true
	default:
		return appendErrorEvent(dst, id, "cancelled", cancelMessage), true
	}
}

// AppendAfterError appends what must follow a backend's own error frame.
func (d Dialect) AppendAfterError(dst []byte) []byte {
	if d == AssistantTransport {
		// Without it the decoder reports a broken stream instead of the error.
		return AppendSSE(dst, nil, "", []byte(doneMarker))
	}
	return dst
}

// appendErrorEvent writes one frame that three families of clients all throw
// on: Anthropic's by its name, OpenAI's by "error", the AI SDK by "errorText".
func appendErrorEvent(dst, id []byte, kind, message string) []byte {
	quoted := string(appendJSONString(nil, []byte(message)))
	data := `{"type":"error","errorText":` + quoted + `,"error":{"type":"` + kind + `","message":` + quoted + `}}`
	return AppendSSE(dst, id, "error", []byte(data))
}

// appendThenDone puts the id on the second frame, so that a reader cut off
// between the two does not resume past the end marker.
func appendThenDone(dst, id, data []byte) []byte {
	return AppendSSE(AppendSSE(dst, nil, "", data), id, "", []byte(doneMarker))
}
