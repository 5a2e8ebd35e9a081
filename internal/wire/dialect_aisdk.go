package wire

import "bytes"

// AISDK is the AI SDK's UI message stream, which useChat reads.
const AISDK Dialect = "ai-sdk"

type aiSDK struct{ unannounced }

func (aiSDK) traits() traits {
	return traits{name: AISDK, framing: framingSSE, heartbeat: sseHeartbeat, endMarker: doneMarker, header: "X-Vercel-Ai-Ui-Message-Stream"}
}

func (aiSDK) recognise(e Event, _ bool) bool {
	switch kind := e.kind(); string(kind) {
	case "start-step":
		return true
	case "text-start", "reasoning-start":
		return e.has("id")
	case "text-delta":
		return e.has("id") && e.has("delta")
	case "tool-input-start", "tool-input-available":
		return e.has("toolCallId")
	case "error":
		return e.has("errorText")
	default:
		return bytes.HasPrefix(kind, []byte("data-")) && e.has("data")
	}
}

// An error part does not end the stream: a writer may go on with other parts.
func (aiSDK) judge(e Event, a *answer) {
	if isDone(e.Data) {
		a.stage = Over
		return
	}
	switch string(e.kind()) {
	case "error":
		a.tell(errorMessage(e.Data))
	case "abort":
		a.fail("the backend aborted the answer")
		a.wholeIf(true)
	case "finish":
		if reason := field(e.Data, "finishReason"); string(reason) == `"error"` {
			a.fail(finishedAs(reason))
		}
		a.wholeIf(true)
	case "start", "start-step", "text-start", "reasoning-start", "tool-input-start": // a second stream, merged into this one
		a.wholeIf(false)
	case "":
		if isAPIError(e.Data) {
			a.fail(errorMessage(e.Data))
		}
	}
}

func (aiSDK) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	if end.Cancelled {
		return appendThenDone(dst, end.ID, `{"type":"abort"}`), true
	}
	return appendErrorEvent(dst, end, end.errorObject()), true
}

func (aiSDK) assemble(e Event, m *Message) {
	id, call := string(field(e.Data, "id")), field(e.Data, "toolCallId")
	switch kind := string(e.kind()); kind {
	case "text-start":
		m.open(textPart, id)
	case "reasoning-start":
		m.open(reasoningPart, id)
	case "text-delta":
		m.add(textPart, id, field(e.Data, "delta"))
	case "reasoning-delta":
		m.add(reasoningPart, id, field(e.Data, "delta"))
	case "tool-input-delta":
		m.add(toolPart, string(call), field(e.Data, "inputTextDelta"))
	case "tool-input-start", "tool-input-available", "tool-input-error":
		if p := m.find(toolPart, string(call)); p != nil && p.place < m.step { // an id is its step's own
			m.open(toolPart, string(call))
		}
		switch m.call(string(call), call, field(e.Data, "toolName")); {
		case kind == "tool-input-start":
			m.set(toolPart, string(call), []byte(`""`))
		case kind == "tool-input-error" && startsWith(field(e.Data, "input"), '"'): // the text that did not parse
			m.set(toolPart, string(call), field(e.Data, "input"))
		default:
			m.setArguments(string(call), field(e.Data, "input"))
		}
	case "start-step":
		m.step = len(m.parts)
	case ResetStep:
		m.truncate(m.step)
	case "start", "finish", "message-metadata":
		// The protocol has no place for these, but this is where its manual puts them.
		metadata := field(e.Data, "messageMetadata")
		usage := either(metadata, "totalUsage", "usage")
		m.used(field(usage, "inputTokens"), field(usage, "outputTokens"))
		m.madeBy(field(metadata, "model"))
		m.finish(field(e.Data, "finishReason"))
	}
}
