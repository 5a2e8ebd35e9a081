package wire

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
