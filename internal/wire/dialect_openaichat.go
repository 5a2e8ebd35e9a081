package wire

import (
	"bytes"
	"strings"
)

// OpenAIChat is Chat Completions, from OpenAI and the many servers that copy it.
const OpenAIChat Dialect = "openai-chat"

type openAIChat struct{}

func (openAIChat) traits() traits {
	return traits{name: OpenAIChat, framing: framingSSE, heartbeat: sseHeartbeat, endMarker: doneMarker, api: true}
}

func (openAIChat) expect(c *call) (Expectation, bool) {
	return Expectation{Stream: c.streams(), Choices: number(c.fields["n"])}, strings.HasSuffix(c.path, "/completions")
}

func (openAIChat) recognise(e Event, expected bool) bool {
	switch string(stringField(e.Data, "object")) {
	case "chat.completion.chunk", "chat.completion", "text_completion":
		return true
	}
	choices := field(e.Data, "choices")
	if expected {
		return choices != nil || isDone(e.Data)
	}
	return startsWith(choices, '[') && (field(firstElement(choices), "delta") != nil || field(e.Data, "prompt_filter_results") != nil)
}

func (d openAIChat) judge(e Event, a *answer) {
	if isDone(e.Data) {
		a.stage = Over
		return
	}
	suspect, reported := true, e.Name == "error"
	for key, value := range members(e.Data) {
		switch string(key) {
		case "error":
			reported = reported || isSet(value)
		case "x_groq":
			if isSet(field(value, "error")) {
				a.fail(errorMessage(value))
			}
		case "choices":
			for choice := range elements(value) {
				suspect = false
				d.judgeChoice(choice, e.Data, a)
			}
		}
	}
	if reported {
		a.tellFinal(errorMessage(e.Data))
	} else if suspect && isAPIError(e.Data) {
		a.fail(errorMessage(e.Data))
	}
}

func (d openAIChat) judgeChoice(choice, chunk []byte, a *answer) {
	index, finished := 0, false
	var failure string
	for key, value := range members(choice) {
		switch string(key) {
		case "index":
			index = number(value)
		case "error":
			if isSet(value) {
				failure = errorMessage(choice)
			}
		case "finish_reason", "finishReason":
			if finished = isSet(value); failure == "" && d.failedReason(value) {
				failure = finishedAs(value)
			}
		}
	}
	// The chunk's own error says more than the finish reason beside it.
	if a.part(index, finished); failure != "" && !isSet(field(chunk, "error")) {
		a.fail(failure)
	}
}

// failedReason knows the finish reasons by which servers report their own trouble, and not a limit or a filter.
func (openAIChat) failedReason(value []byte) bool {
	for _, word := range [...]string{
		"error",                        // OpenRouter, Mistral, Together; Zhipu's network_error
		"abort",                        // vLLM, SGLang, DeepSeek
		"insufficient_system_resource", // DeepSeek
		"MALFORMED",                    // Gemini
		"overloaded", "failed",
	} {
		if bytes.Contains(value, []byte(word)) {
			return true
		}
	}
	return false
}

func (openAIChat) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	return appendErrorEvent(dst, end, openAIError(end)), true
}

// openAIError gives a cancel the code 400. The AI SDK derives a status from an
// error that comes before any output, and would repeat the request for a 500.
func openAIError(end Ending) []byte {
	object := end.errorObject()
	code := field(object, "code")
	switch {
	case end.Cancelled:
		code = []byte(`"400"`)
	case code != nil && !startsWith(code, '"') && string(code) != "null": // the schema of Responses takes only text
		code = []byte(quote(string(code)))
	default:
		return object
	}
	object, _ = SetField(object, "code", code) // it is an object of ours, or a checked one
	return object
}

// assemble reads the first choice.
func (d openAIChat) assemble(e Event, m *Message) {
	m.madeBy(field(e.Data, "model"))
	for _, usage := range [...][]byte{field(e.Data, "x_groq", "usage"), field(e.Data, "usage")} {
		m.used(field(usage, "prompt_tokens"), field(usage, "completion_tokens"))
	}
	for choice := range elements(field(e.Data, "choices")) {
		if number(field(choice, "index")) != 0 {
			m.unread(choice)
			continue
		}
		m.unread(field(choice, "logprobs"))
		m.finish(field(choice, "finish_reason"))
		if delta := field(choice, "delta"); delta != nil {
			d.assembleDelta(delta, m)
		} else {
			m.add(textPart, "", field(choice, "text"))
			d.assembleDelta(field(choice, "message"), m)
		}
	}
}

func (d openAIChat) assembleDelta(delta []byte, m *Message) {
	for key, value := range members(delta) {
		switch string(key) {
		case "role":
		case "content":
			m.add(textPart, "", value)
			for block := range elements(value) { // Mistral's
				m.add(textPart, "", field(block, "text"))
				for thought := range elements(field(block, "thinking")) {
					m.add(reasoningPart, "", field(thought, "text"))
				}
			}
		case "reasoning_content":
			m.add(reasoningPart, "", value)
		case "reasoning":
			if isSet(field(delta, "reasoning_content")) { // some servers send it under both names
				m.unread(value)
			} else {
				m.add(reasoningPart, "", value)
			}
		case "tool_calls":
			for call := range elements(value) {
				d.assembleCall(string(field(call, "index")), field(call, "id"), either(call, "function", "custom"), m)
			}
		case "function_call":
			d.assembleCall("", nil, value, m)
		default:
			m.unread(value)
		}
	}
}

func (openAIChat) assembleCall(index string, id, function []byte, m *Message) {
	// Some servers give every call the same index, or none.
	if p := m.find(toolPart, index); p != nil && len(p.id) > 0 && isSet(id) && !bytes.Equal(p.id, escaped(id)) {
		m.open(toolPart, index)
	}
	m.call(index, id, field(function, "name"))
	m.add(toolPart, index, either(function, "arguments", "input"))
}
