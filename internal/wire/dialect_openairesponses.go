package wire

import (
	"bytes"
	"fmt"
	"strings"
)

// OpenAIResponses is OpenAI's Responses API.
const OpenAIResponses Dialect = "openai-responses"

type openAIResponses struct{}

func (openAIResponses) traits() traits {
	return traits{name: OpenAIResponses, framing: framingSSE, heartbeat: sseHeartbeat, endMarker: "response.completed", api: true}
}

func (openAIResponses) expect(c *call) (Expectation, bool) {
	return Expectation{Stream: c.streams()}, strings.HasSuffix(c.path, "/responses")
}

func (openAIResponses) recognise(e Event, expected bool) bool {
	if string(stringField(e.Data, "object")) == "response" {
		return true
	}
	if expected {
		return strings.HasPrefix(e.Name, "response.") || bytes.HasPrefix(e.kind(), []byte("response."))
	}
	return bytes.HasPrefix(e.kind(), []byte("response.")) && (e.has("sequence_number") || e.has("response") || e.has("item_id"))
}

func (d openAIResponses) judge(e Event, a *answer) {
	switch {
	case e.is("error"):
		a.tellFinal(errorMessage(e.Data))
	case e.is("response.failed"), e.is("response.cancelled"):
		a.fail(d.failure(field(e.Data, "response")))
		a.stage = Over
	// An incomplete response hit a limit of the model's; the stream is whole.
	case e.is("response.completed"), e.is("response.incomplete"), e.is("response.done"):
		d.judgeResponse(field(e.Data, "response"), a)
		a.stage = Over
	case isSet(field(e.Data, "error")):
		// A tool's own events may carry its error, after which the response goes on.
		if !e.has("item_id") {
			a.tellFinal(errorMessage(e.Data))
		}
	case e.is("response.error"), e.kind() == nil && isAPIError(e.Data):
		a.fail(errorMessage(e.Data))
	case e.kind() == nil:
		d.judgeResponse(e.Data, a)
	}
}

func (d openAIResponses) judgeResponse(response []byte, a *answer) {
	if status := string(stringField(response, "status")); status == "failed" || status == "cancelled" {
		a.fail(d.failure(response))
	}
}

func (openAIResponses) failure(response []byte) string {
	if isSet(field(response, "error")) {
		return errorMessage(response)
	}
	if string(stringField(response, "status")) == "cancelled" {
		return "the backend cancelled the response"
	}
	return "the backend's response failed, with no message"
}

// appendEnding sends both of the API's frames: the OpenAI SDKs throw on the first, and other clients wait for the second.
func (openAIResponses) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	sequence := 0
	if last := field(end.Last, "sequence_number"); last != nil {
		sequence = number(last) + 1
	}
	object := openAIError(end)
	code := stringField(object, "code")
	if code == nil {
		code = []byte("server_error")
	}
	brief := fmt.Sprintf(`"code":"%s","message":%s`, code, field(object, "message"))
	dst = AppendSSE(dst, nil, "error", fmt.Appendf(nil, `{"type":"error","sequence_number":%d,%s,"param":null,"error":%s}`, sequence, brief, object))
	return AppendSSE(dst, end.ID, "response.failed", fmt.Appendf(nil,
		`{"type":"response.failed","sequence_number":%d,"response":{"object":"response","status":"failed","error":{%s},"output":[]}}`, sequence+1, brief)), true
}
