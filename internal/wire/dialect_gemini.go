package wire

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"strings"
)

// Gemini is Google's generateContent, on the Gemini API and on Vertex AI.
const Gemini Dialect = "gemini"

type gemini struct{}

// Google's SDKs split the body at blank lines, and skip or choke on a block that does not begin with "data:".
func (gemini) traits() traits {
	return traits{name: Gemini, framing: framingSSE, heartbeat: "\n\n", endMarker: "a finishReason", api: true, dataOnly: true}
}

func (gemini) expect(c *call) (Expectation, bool) {
	streams := strings.HasSuffix(c.path, ":streamGenerateContent")
	// Without alt=sse the reply is one JSON array.
	x := Expectation{Stream: streams && c.query.Get("alt") == "sse", Choices: number(field(c.fields["generationConfig"], "candidateCount"))}
	return x, streams || strings.HasSuffix(c.path, ":generateContent")
}

func (d gemini) recognise(e Event, expected bool) bool {
	chunk := d.unwrap(e.Data)
	first := firstElement(field(chunk, "candidates"))
	return expected || field(first, "content", "parts") != nil || field(first, "finishReason") != nil || field(chunk, "promptFeedback", "blockReason") != nil
}

// unwrap takes off the envelope of Gemini Code Assist.
func (gemini) unwrap(data []byte) []byte {
	if key, value := firstMember(data); string(key) == "response" {
		return value
	}
	return data
}

func (d gemini) judge(e Event, a *answer) {
	chunk := d.unwrap(e.Data)
	switch {
	// The JavaScript SDK throws only on an error whose code is an HTTP status.
	case number(field(firstElement(chunk), "error", "code")) >= http.StatusBadRequest && startsWith(chunk, '{'):
		a.tellFinal(errorMessage(chunk))
	case isAPIError(firstElement(chunk)):
		a.fail(errorMessage(chunk))
	case isSet(field(chunk, "promptFeedback", "blockReason")):
		a.wholeIf(true)
	}
	for candidate := range elements(field(chunk, "candidates")) {
		reason := field(candidate, "finishReason")
		a.part(number(field(candidate, "index")), isSet(reason) && string(reason) != `"FINISH_REASON_UNSPECIFIED"`)
		if bytes.HasPrefix(reason, []byte(`"MALFORMED_`)) || string(reason) == `"UNEXPECTED_TOOL_CALL"` {
			a.fail(finishedAs(reason))
		}
	}
}

func (gemini) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	object := end.refusal()
	if number(field(object, "code")) < http.StatusBadRequest {
		code, status := cmp.Or(end.Status, http.StatusBadGateway), "UNKNOWN"
		if end.Cancelled {
			code, status = 499, "CANCELLED"
		}
		object = fmt.Appendf(nil, `{"code":%d,"message":%s,"status":"%s"}`, max(code, http.StatusBadRequest), quote(end.text()), status)
	}
	return AppendSSE(dst, nil, "", fmt.Appendf(nil, `{"error":%s}`, object)), true
}

// assemble reads the first candidate. Thoughts count as output, as they do at the other providers.
func (d gemini) assemble(e Event, m *Message) {
	chunk := d.unwrap(e.Data)
	m.madeBy(field(chunk, "modelVersion"))
	m.finish(field(chunk, "promptFeedback", "blockReason"))
	usage := field(chunk, "usageMetadata")
	m.used(field(usage, "promptTokenCount"), nil)
	m.Usage.Output = cmp.Or(sum(count(field(usage, "candidatesTokenCount")), count(field(usage, "thoughtsTokenCount"))), m.Usage.Output)
	for candidate := range elements(field(chunk, "candidates")) {
		if number(field(candidate, "index")) != 0 {
			m.unread(candidate)
			continue
		}
		m.unread(either(candidate, "logprobsResult", "groundingMetadata", "citationMetadata"))
		m.finish(field(candidate, "finishReason"))
		for p := range elements(field(candidate, "content", "parts")) {
			switch call, text := field(p, "functionCall"), field(p, "text"); {
			case call != nil:
				m.wholeCall(field(call, "id"), field(call, "name"), field(call, "args"))
			case text == nil:
				m.unread(p)
			case isSet(field(p, "thought")):
				m.add(reasoningPart, "", text)
			default:
				m.add(textPart, "", text)
			}
		}
	}
}
