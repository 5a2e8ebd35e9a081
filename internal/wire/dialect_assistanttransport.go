package wire

import "strconv"

// AssistantTransport is assistant-ui's SSE format.
const AssistantTransport Dialect = "assistant-transport"

const noUsage = `"usage":{"inputTokens":0,"outputTokens":0}`

type assistantTransport struct{ unannounced }

func (assistantTransport) traits() traits {
	return traits{name: AssistantTransport, framing: framingSSE, heartbeat: sseHeartbeat, endMarker: doneMarker}
}

func (assistantTransport) recognise(e Event, _ bool) bool {
	switch string(e.kind()) {
	case "text-delta":
		return e.has("path") && e.has("textDelta")
	case "part-start":
		return e.has("part")
	case "update-state":
		return e.has("operations")
	case "error", "step-start", "annotations", "data":
		return startsWith(field(e.Data, "path"), '[')
	}
	return false
}

func (assistantTransport) judge(e Event, a *answer) {
	switch {
	case isDone(e.Data):
		a.stage = Over
	case e.is("error") && !isWarning(e.Data):
		a.tell(errorMessage(e.Data))
	case e.is("message-finish"):
		if reason := field(e.Data, "finishReason"); string(reason) == `"error"` || string(reason) == `"cancelled"` {
			a.fail(finishedAs(reason))
		}
	}
}

func (assistantTransport) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	if end.Cancelled {
		return appendThenDone(dst, end.ID, `{"type":"message-finish","path":[],"finishReason":"cancelled",`+noUsage+`}`), true
	}
	return appendThenDone(dst, end.ID, `{"type":"error","path":[],"error":`+quote(end.Message)+`}`), true
}

// afterError adds the end marker, without which the decoder reports a broken stream instead of the error.
func (assistantTransport) afterError(dst, last []byte) []byte {
	if isDone(last) {
		return dst
	}
	return AppendSSE(dst, nil, "", []byte(doneMarker))
}

// A part's path is its number among those that were started.
func (assistantTransport) assemble(e Event, m *Message) {
	switch path := field(e.Data, "path"); string(e.kind()) {
	case "part-start":
		if isSet(path) { // a part of a part
			return
		}
		key, start := strconv.Itoa(m.step), field(e.Data, "part")
		m.step++
		switch p := m.open(toolPart, key); string(stringField(start, "type")) {
		case "text":
			p.kind = textPart
		case "reasoning":
			p.kind = reasoningPart
		case "tool-call":
			m.call(key, field(start, "toolCallId"), field(start, "toolName"))
		default:
			p.kind = hiddenPart
		}
	case "text-delta":
		if key := string(firstElement(path)); m.skims || m.find(toolPart, key) != nil {
			m.add(toolPart, key, field(e.Data, "textDelta"))
		}
	case "update-state":
		assembleState(field(e.Data, "operations"), m)
	case "step-finish", "message-finish":
		assembleFinish(e.Data, string(e.kind()) == "message-finish", m)
	}
}

// assembleState finds deltas to merge. The state is the app's own, so none of it is known to be the answer.
func assembleState(operations []byte, m *Message) {
	for operation := range elements(operations) {
		if m.skims && string(stringField(operation, "type")) == "append-text" {
			m.add(hiddenPart, "", field(operation, "value"))
		} else {
			m.unread(operation)
		}
	}
}

// assembleFinish takes the end of a step, or of the message. assistant-ui's encoders write zeros for counts that they lack.
func assembleFinish(finish []byte, whole bool, m *Message) {
	usage := field(finish, "usage")
	input, output := either(usage, "inputTokens", "promptTokens"), either(usage, "outputTokens", "completionTokens")
	switch m.finish(field(finish, "finishReason")); {
	case !isSet(input) && !isSet(output):
	case whole:
		m.used(input, output)
	default:
		m.usedMore(input, output)
	}
}
