package wire

import (
	"bytes"
	"cmp"
	"fmt"
	"strconv"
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

func (d openAIResponses) assemble(e Event, m *Message) {
	item := string(field(e.Data, "output_index"))
	content := func() string { return item + "." + string(field(e.Data, "content_index")) }
	var kind partKind
	var key string
	name, whole := strings.CutSuffix(strings.TrimSuffix(cmp.Or(string(e.kind()), e.Name), ".delta"), ".done")
	switch name {
	case "response.output_text":
		kind, key = textPart, content()
	case "response.reasoning_text":
		kind, key = reasoningPart, content()
	case "response.reasoning_summary_text":
		kind, key = reasoningPart, item+"/"+string(field(e.Data, "summary_index"))
	case "response.function_call_arguments", "response.mcp_call_arguments", "response.custom_tool_call_input":
		kind, key = toolPart, item
	case "response.output_item", "response.output_item.added":
		d.assembleItem(item, field(e.Data, "item"), m)
		return
	case "response.content_part.added":
		d.assembleContent(content(), field(e.Data, "part"), m)
		return
	case "response.reasoning_summary_part.added":
		d.assembleContent(item+"/"+string(field(e.Data, "summary_index")), field(e.Data, "part"), m)
		return
	case "":
		d.assembleResponse(e.Data, m)
		return
	default:
		d.assembleResponse(field(e.Data, "response"), m)
		return
	}
	if m.unread(field(e.Data, "logprobs")); whole {
		m.set(kind, key, either(e.Data, "text", "arguments", "input"))
	} else {
		m.add(kind, key, field(e.Data, "delta"))
	}
}

func (d openAIResponses) assembleResponse(response []byte, m *Message) {
	m.madeBy(field(response, "model"))
	m.used(field(response, "usage", "input_tokens"), field(response, "usage", "output_tokens"))
	if status := field(response, "status"); string(status) != `"in_progress"` && string(status) != `"queued"` {
		m.finish(status)
		m.finish(field(response, "incomplete_details", "reason"))
	}
	// The last response is the whole one, but some servers leave its output out.
	if output := field(response, "output"); isSet(output) {
		m.truncate(0)
		clear(m.byKey)
		index := 0
		for item := range elements(output) {
			d.assembleItem(strconv.Itoa(index), item, m)
			index++
		}
	}
}

func (d openAIResponses) assembleItem(index string, item []byte, m *Message) {
	switch string(stringField(item, "type")) {
	case "function_call", "mcp_call", "custom_tool_call":
		m.call(index, either(item, "call_id", "id"), field(item, "name"))
		m.set(toolPart, index, either(item, "arguments", "input"))
	case "message", "reasoning":
		for _, list := range [...]struct{ name, separator string }{{"summary", "/"}, {"content", "."}} {
			place := 0
			for content := range elements(field(item, list.name)) {
				d.assembleContent(index+list.separator+strconv.Itoa(place), content, m)
				place++
			}
		}
	}
}

func (openAIResponses) assembleContent(key string, content []byte, m *Message) {
	switch string(stringField(content, "type")) {
	case "output_text":
		m.set(textPart, key, field(content, "text"))
	case "reasoning_text", "summary_text":
		m.set(reasoningPart, key, field(content, "text"))
	}
}
