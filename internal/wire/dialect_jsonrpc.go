package wire

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// JSONRPC is JSON-RPC over SSE, as in MCP's Streamable HTTP and in A2A.
const JSONRPC Dialect = "json-rpc"

const (
	// A run stores the ids of its requests, so these bound them.
	maxCalls  = 32
	maxCallID = 128
)

type jsonRPC struct{}

func (jsonRPC) traits() traits {
	return traits{name: JSONRPC, framing: framingSSE, heartbeat: sseHeartbeat, endMarker: "the last JSON-RPC response", api: true, ownIDs: true}
}

func (jsonRPC) expect(c *call) (x Expectation, ok bool) {
	if !c.has("jsonrpc") && field(firstElement(c.body), "jsonrpc") == nil {
		return x, false
	}
	add := func(request []byte) {
		id, method := field(request, "id"), string(stringField(request, "method"))
		if method != "" && len(id) <= maxCallID && json.Valid(id) && len(x.Calls) < maxCalls {
			x.Calls = append(x.Calls, bytes.Clone(id))
			x.Task = slices.Contains([]string{"message/stream", "tasks/resubscribe", "tasks/sendSubscribe", "SendStreamingMessage", "SubscribeToTask"}, method)
		}
	}
	add(c.body)
	for request := range elements(c.body) {
		add(request)
	}
	// Notifications and responses are owed nothing. An MCP server may answer in JSON or in SSE.
	x.Stream = x.Task && c.acceptsOnly() == SSE
	return x, len(x.Calls) > 0
}

func (jsonRPC) recognise(e Event, _ bool) bool { return field(firstElement(e.Data), "jsonrpc") != nil }

func (d jsonRPC) judge(e Event, a *answer) {
	if a.Passive { // a session's own stream, which may end at any time
		a.wholeIf(true)
		return
	}
	d.judgeMessage(e, e.Data, a)
	for message := range elements(e.Data) {
		d.judgeMessage(e, message, a)
	}
}

func (d jsonRPC) judgeMessage(e Event, message []byte, a *answer) {
	id, result := field(message, "id"), field(message, "result")
	failed := isSet(field(message, "error"))
	index := slices.IndexFunc(a.Calls, func(call json.RawMessage) bool { return sameJSON(call, id) })
	ours := index >= 0 || len(a.Calls) == 0
	if failed {
		a.fail(errorMessage(message))
	}
	// MCP's clients wait on through an error that has a name, or that lacks their id.
	if !ours || result == nil && !failed || e.Name == "error" && !a.Task {
		return
	}
	if string(field(result, "isError")) == "true" {
		a.fail(d.toolFailure(result))
	}
	// With no request to go by, it may be a task, and another response may follow.
	if len(a.Calls) == 0 || a.Task && !failed {
		a.wholeIf(failed || d.judgeTask(result, a))
	} else {
		a.Choices = len(a.Calls)
		a.part(index, true)
	}
	if a.stage == Whole && len(a.Calls) > 0 && (failed || !a.Task || string(field(result, "final")) == "true") {
		a.stage = Over
	}
}

func (jsonRPC) toolFailure(result []byte) string {
	if text := field(firstElement(field(result, "content")), "text"); text != nil {
		return errorMessage(text)
	}
	return "the tool reported an error, with no message"
}

// judgeTask reports whether an A2A result, of version 0.3 or 1.0, may be the last.
func (jsonRPC) judgeTask(result []byte, a *answer) bool {
	update := result
	for _, key := range [...]string{"task", "statusUpdate"} {
		if inner := field(result, key); inner != nil {
			update = inner
		}
	}
	state := strings.TrimPrefix(strings.ToLower(string(stringField(update, "status", "state"))), "task_state_")
	switch state {
	case "failed", "rejected", "canceled", "cancelled":
		message := "the task ended as " + state
		if text := field(firstElement(field(update, "status", "message", "parts")), "text"); text != nil {
			message += ": " + errorMessage(text)
		}
		a.fail(message)
		return true
	case "submitted", "working", "unknown", "unspecified":
		return string(field(result, "final")) == "true"
	case "":
		return a.stage == Whole || field(result, "artifact") == nil && field(result, "artifactUpdate") == nil
	}
	return true
}

// appendEnding answers each request. A client ignores a second response to one.
func (jsonRPC) appendEnding(dst []byte, end Ending) ([]byte, bool) {
	object := end.refusal()
	if !json.Valid(field(object, "code")) || number(field(object, "code")) == 0 {
		code := -32603
		if end.Cancelled {
			code = -32800
		}
		object = fmt.Appendf(nil, `{"code":%d,"message":%s}`, code, quote(end.text()))
	}
	calls := end.Calls
	if len(calls) == 0 {
		calls = []json.RawMessage{[]byte("null")}
	}
	for i, call := range calls {
		var id []byte
		if i == len(calls)-1 {
			id = end.ID
		}
		dst = AppendSSE(dst, id, "", fmt.Appendf(nil, `{"jsonrpc":"2.0","id":%s,"error":%s}`, []byte(call), object))
	}
	return dst, true
}

// sameJSON compares two ids, which encoders may escape in different ways.
func sameJSON(a, b []byte) bool {
	var x, y string
	return bytes.Equal(a, b) || startsWith(b, '"') && json.Unmarshal(a, &x) == nil && json.Unmarshal(b, &y) == nil && x == y
}

// assemble reads the text of an MCP tool's result, and of an A2A agent's messages and artifacts.
func (jsonRPC) assemble(e Event, m *Message) {
	m.others = true
	texts := func(key string, parts []byte, adds bool) {
		if !adds && parts != nil {
			m.set(textPart, key, []byte(`""`))
		}
		for p := range elements(parts) {
			m.add(textPart, key, field(p, "text"))
		}
	}
	result := field(e.Data, "result")
	if inner := either(result, "task", "artifactUpdate", "message"); inner != nil {
		result = inner
	}
	texts(string(field(e.Data, "id")), either(result, "content", "parts"), false)
	artifact := field(result, "artifact")
	texts(string(field(artifact, "artifactId")), field(artifact, "parts"), isSet(field(result, "append")))
	for artifact := range elements(field(result, "artifacts")) {
		texts(string(field(artifact, "artifactId")), field(artifact, "parts"), false)
	}
}
