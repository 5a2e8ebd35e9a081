package wire

import "strings"

// LangGraph is the run streams of a LangGraph server, and its replies to /runs/wait.
const LangGraph Dialect = "langgraph"

type langGraph struct{}

func (langGraph) traits() traits {
	return traits{name: LangGraph, framing: framingSSE, heartbeat: sseHeartbeat, api: true, bareNames: true, ownIDs: true}
}

// Stream stays unset, because the SDK needs the reply's own Location and Content-Location.
func (langGraph) expect(c *call) (Expectation, bool) {
	return Expectation{}, c.has("assistant_id") && (strings.HasSuffix(c.path, "/runs/stream") || strings.HasSuffix(c.path, "/runs/wait"))
}

// Its events are the graph's own state, so only the request tells this dialect from plain SSE.
func (langGraph) recognise(_ Event, expected bool) bool { return expected }

func (langGraph) judge(e Event, a *answer) {
	if e.Name == "error" {
		a.tellFinal(errorMessage(e.Data))
	} else if detail := field(e.Data, "__error__"); e.Name == "" && isSet(detail) {
		a.tellFinal(errorMessage(detail))
	}
}

// A cut is passed on as one: the SDK then resumes at the server, where the run goes on, or throws.
func (langGraph) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	if end.Cut {
		return dst, false
	}
	return AppendSSE(dst, end.ID, "error", []byte(`{"error":`+string(field(end.errorObject(), "type"))+`,"message":`+quote(end.text())+`}`)), true
}

// assemble reads the model's messages, in the stream modes messages-tuple, messages and values, and from /runs/wait.
func (d langGraph) assemble(e Event, m *Message) {
	switch mode, _, _ := strings.Cut(e.Name, "|"); mode {
	case "messages":
		d.assembleMessage(firstElement(e.Data), true, m)
	case "messages/partial", "messages/complete":
		for message := range elements(e.Data) {
			d.assembleMessage(message, false, m)
		}
	case "values", "":
		// The state has the earlier answers too, before the user's last message.
		var latest [][]byte
		for message := range elements(field(e.Data, "messages")) {
			if latest = append(latest, message); !d.byModel(message) && string(stringField(message, "type")) != "tool" {
				latest = latest[:0]
			}
		}
		for _, message := range latest {
			d.assembleMessage(message, false, m)
		}
	}
}

func (langGraph) byModel(message []byte) bool {
	kind := string(stringField(message, "type"))
	return kind == "ai" || kind == "AIMessageChunk"
}

func (d langGraph) assembleMessage(message []byte, streamed bool, m *Message) {
	if !d.byModel(message) {
		return
	}
	id, content, metadata := string(field(message, "id")), field(message, "content"), field(message, "response_metadata")
	m.madeBy(either(metadata, "model_name", "model"))
	m.finish(either(metadata, "finish_reason", "stop_reason"))
	m.unread(field(message, "additional_kwargs"))
	if streamed {
		m.usedMore(field(message, "usage_metadata", "input_tokens"), field(message, "usage_metadata", "output_tokens"))
	}
	chunk := streamed && string(stringField(message, "type")) != "ai"
	if !chunk {
		m.set(textPart, id, []byte(`""`))
		m.set(reasoningPart, id, []byte(`""`))
	}
	m.add(textPart, id, content)
	for block := range elements(content) {
		m.others = true // its client joins blocks by rules of its own
		m.add(textPart, id, field(block, "text"))
		m.add(reasoningPart, id, either(block, "thinking", "reasoning"))
	}
	if chunk {
		for call := range elements(field(message, "tool_call_chunks")) {
			key := id + string(field(call, "index"))
			m.others = true
			m.call(key, field(call, "id"), field(call, "name"))
			if m.add(toolPart, key, field(call, "args")); isSet(field(call, "id")) && !m.skims {
				m.byKey[partKey{toolPart, string(field(call, "id"))}] = m.at(toolPart, key)
			}
		}
		return
	}
	for call := range elements(field(message, "tool_calls")) {
		key := string(field(call, "id"))
		m.call(key, field(call, "id"), field(call, "name"))
		m.setArguments(key, field(call, "args"))
	}
}
