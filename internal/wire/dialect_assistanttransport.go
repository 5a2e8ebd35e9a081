package wire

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
