package wire

import "cmp"

// AGUI is the Agent-User Interaction protocol, which TanStack AI speaks too.
const AGUI Dialect = "ag-ui"

type agUI struct{}

func (agUI) traits() traits {
	return traits{name: AGUI, framing: framingSSE, heartbeat: sseHeartbeat, endMarker: "RUN_FINISHED", api: true}
}

// TanStack AI sends the same request for SSE, NDJSON and JSON, so only Accept makes the type certain.
func (agUI) expect(c *call) (Expectation, bool) {
	return Expectation{Stream: c.acceptsOnly() == SSE}, c.has("threadId") && c.has("runId") && c.has("messages")
}

func (d agUI) recognise(e Event, expected bool) bool {
	switch string(d.unwrap(e).kind()) {
	case "RUN_STARTED", "RUN_FINISHED", "RUN_ERROR":
		return true
	case "TEXT_MESSAGE_START", "TEXT_MESSAGE_CONTENT", "TEXT_MESSAGE_CHUNK", "TOOL_CALL_START", "STEP_STARTED", "STATE_SNAPSHOT":
		return expected
	}
	return false
}

// unwrap takes off the envelope that carries an id in TanStack AI's NDJSON.
func (agUI) unwrap(e Event) Event {
	if e.kind() == nil && e.has("chunk") {
		e.Data = field(e.Data, "chunk")
	}
	return e
}

// An agent may finish a run after each tool turn and start another, so only the end of the body is final.
func (d agUI) judge(e Event, a *answer) {
	switch e = d.unwrap(e); string(e.kind()) {
	case "RUN_STARTED":
		a.stage, a.told = Open, false
	case "RUN_FINISHED":
		a.wholeIf(true)
	case "RUN_ERROR":
		a.tellFinal(errorMessage(e.Data))
	case "", "error":
		if isAPIError(e.Data) {
			a.fail(errorMessage(e.Data))
		}
	}
}

func (agUI) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	code := field(end.errorObject(), "type")
	if end.Cancelled {
		code = []byte(`"abort"`)
	}
	return AppendSSE(dst, end.ID, "", []byte(`{"type":"RUN_ERROR","message":`+quote(end.text())+`,"code":`+string(code)+`}`)), true
}

func (d agUI) assemble(e Event, m *Message) {
	e = d.unwrap(e)
	// A chunk that has no id belongs to the one before it.
	current := func(kind partKind, key string) string {
		m.current[kind] = cmp.Or(string(stringField(e.Data, key)), m.current[kind])
		return m.current[kind]
	}
	switch delta := field(e.Data, "delta"); string(e.kind()) {
	case "TEXT_MESSAGE_START", "TEXT_MESSAGE_CHUNK", "TEXT_MESSAGE_CONTENT":
		id := current(textPart, "messageId")
		if role := field(e.Data, "role"); isSet(role) && string(role) != `"assistant"` {
			m.at(textPart, id).kind = hiddenPart
		} else if delta == nil {
			m.at(textPart, id)
		}
		m.add(textPart, id, delta)
	case "REASONING_MESSAGE_START":
		m.at(reasoningPart, current(reasoningPart, "messageId"))
	case "REASONING_MESSAGE_CHUNK", "REASONING_MESSAGE_CONTENT", "THINKING_TEXT_MESSAGE_CONTENT":
		m.add(reasoningPart, current(reasoningPart, "messageId"), delta)
	case "TOOL_CALL_START", "TOOL_CALL_CHUNK", "TOOL_CALL_ARGS":
		id := current(toolPart, "toolCallId")
		if name := either(e.Data, "toolCallName", "toolName"); name != nil {
			m.call(id, field(e.Data, "toolCallId"), name)
		}
		m.add(toolPart, id, delta)
	case "MESSAGES_SNAPSHOT": // it has the earlier answers too, so it only corrects what this run has sent
		for message := range elements(field(e.Data, "messages")) {
			if id := string(stringField(message, "id")); m.find(textPart, id) != nil {
				m.set(textPart, id, field(message, "content"))
			}
		}
	case "RUN_FINISHED", "RUN_ERROR":
		d.assembleEnd(e.Data, m)
	}
}

// assembleEnd also reads TanStack AI's forms.
func (agUI) assembleEnd(data []byte, m *Message) {
	usage := field(data, "usage")
	m.usedMore(field(usage, "promptTokens"), field(usage, "completionTokens"))
	for each := range elements(usage) {
		m.usedMore(field(each, "inputTokens"), field(each, "outputTokens"))
		m.madeBy(field(each, "model"))
	}
	for _, object := range [...][]byte{data, field(data, "metadata", "tanstack")} {
		m.madeBy(field(object, "model"))
		m.finish(field(object, "finishReason"))
	}
}
