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
