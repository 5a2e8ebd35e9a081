package wire_test

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

const jsonType = "application/json"

func post(path, body string) wire.Request { return wire.Request{Path: path, Body: []byte(body)} }

// exchange is a request, the reply that a real server gives to it, and what that must be taken for.
type exchange struct {
	name    string
	label   string // SSE if empty, and none if "-"
	body    string
	cut     bool
	outcome string
	untold  bool
	dialect wire.Dialect // checked if set
}

func checkExchanges(t *testing.T, request wire.Request, exchanges []exchange) {
	t.Helper()
	for _, tt := range exchanges {
		for _, reads := range [][]string{{tt.body}, split(tt.body, bytes.Repeat([]byte{1}, min(len(tt.body), 4096)))} {
			header := http.Header{"Content-Type": {strings.TrimPrefix(cmp.Or(tt.label, sse), "-")}}
			r := reply{Decoder: wire.NewDecoder("", wire.Expect("", "", request), header, 8<<20)}
			if tt.cut {
				r.cut = fmt.Errorf("%w: it broke", wire.ErrTruncated)
			}
			got := read(r, reads...)
			if got.outcome != tt.outcome || got.untold != tt.untold || got.dialect != cmp.Or(tt.dialect, got.dialect) {
				t.Errorf("%s, in %d reads: got %q as %s, untold %v", tt.name, len(reads), got.outcome, got.dialect, got.untold)
				break
			}
			if got.dialect.Verbatim() && joined(got).events[0].data != tt.body {
				t.Errorf("%s: the bytes changed", tt.name)
			}
		}
	}
}

func choice(index int, reason string) string {
	return frames(fmt.Sprintf(`{"object":"chat.completion.chunk","choices":[{"index":%d,"delta":{},"finish_reason":%s}]}`, index, reason))
}

func TestStreamedChatCompletions(t *testing.T) {
	hi, done := delta(wire.OpenAIChat), frames("[DONE]")
	finishedAs := func(reason string) string { return "error: the answer ended with the finish reason " + reason }
	checkExchanges(t, post("/chat/completions", `{"stream":true}`), []exchange{
		{name: "no event", outcome: "truncated", dialect: wire.OpenAIChat},
		{name: "no event and no label", label: "-", outcome: "truncated"},
		{name: "only keep-alives", body: ": wait\n\n" + frames(`{"type":"keepalive"}`), outcome: "truncated"},
		{name: "only Azure's first chunk", body: frames(`{"id":"","object":"","choices":[]}`), outcome: "truncated"},
		{name: "a finish reason and no marker", body: hi + choice(0, `"stop"`) + frames(`{"choices":[],"usage":{}}`)},
		{name: "the same, but a cut", body: hi + choice(0, `"stop"`), cut: true, outcome: "truncated"},
		{name: "a cut after the marker", body: hi + done, cut: true},
		{name: "one of two choices finished", body: hi + choice(1, "null") + choice(0, `"stop"`), outcome: "truncated"},
		{name: "an empty finish reason", body: choice(0, `""`), outcome: "truncated"},
		{name: "labelled as text", label: "text/plain", body: hi, outcome: "truncated", dialect: wire.OpenAIChat},
		{name: "labelled as JSON", label: jsonType, body: hi + done, dialect: wire.OpenAIChat},
		{name: "labelled as bytes", label: "application/octet-stream", body: hi, outcome: "truncated", dialect: wire.OpenAIChat},
		{name: "much noise first", body: strings.Repeat("<noise>\n", 99) + frames("1", "2", "3", "4", "5") + hi, outcome: "truncated", dialect: wire.OpenAIChat},
		{name: "an app's own events at this path", body: frames(`{"token":"a"}`), dialect: wire.SSE},
		{name: "a whole reply in its stead", label: jsonType, body: `{"object":"chat.completion","choices":[{"message":{}}]}`, dialect: wire.Text},

		{name: "OpenRouter", body: hi + frames(`{"error":{"code":502,"message":"m"},"choices":[{"delta":{},"finish_reason":"error"}]}`), outcome: "error: m"},
		{name: "an error inside the choice", body: hi + frames(`{"choices":[{"error":{"message":"m"},"finish_reason":"error"}]}`) + done, outcome: "error: m"},
		{name: "vLLM", body: hi + frames(`{"error":{"object":"error","message":"m","code":400}}`) + done, outcome: "error: m"},
		{name: "older vLLM", body: frames(`{"object":"error","message":"m","code":500}`) + done, outcome: "error: m"},
		{name: "older vLLM, with no marker", body: hi + frames(`{"object":"error","message":"m","code":500}`), outcome: "error: m", untold: true},
		{name: "an aborted engine", body: hi + choice(0, `"abort"`) + done, outcome: finishedAs(`"abort"`)},
		{name: "Mistral", body: hi + choice(0, `"error"`) + done, outcome: finishedAs(`"error"`)},
		{name: "DeepSeek", body: choice(0, `"insufficient_system_resource"`), outcome: finishedAs(`"insufficient_system_resource"`)},
		{name: "Zhipu", body: choice(0, `"network_error"`) + done, outcome: finishedAs(`"network_error"`)},
		{name: "older llama.cpp", body: hi + `error: {"code":400,"message":"m"}` + "\n\n" + done, outcome: "error: m"},
		{name: "older llama.cpp, at once", body: `error: {"code":400,"message":"m"}` + "\n\n", outcome: "error: m", dialect: wire.OpenAIChat},
		{name: "TGI", body: frames(`{"error":"m","error_type":"overloaded"}`), outcome: "error: m"},
		{name: "Groq", body: frames(`{"choices":[{"delta":{}}],"x_groq":{"error":"m"}}`) + done, outcome: "error: m"},
		{name: "MiniMax", body: frames(`{"choices":null,"base_resp":{"status_code":1008,"status_msg":"m"}}`), outcome: "error: m", untold: true},
		{name: "DashScope", body: "id:1\nevent:error\n:HTTP_STATUS/400\ndata:{\"code\":\"Invalid\",\"message\":\"m\"}\n\n", outcome: "error: m"},
		{name: "LM Studio", label: jsonType, body: `{"error":"m"}`, outcome: "error: m"},
		{name: "JSON under the label of SSE", body: `{"error":{"message":"m"}}`, outcome: "error: m", dialect: wire.OpenAIChat},
	})
	checkExchanges(t, post("/chat/completions", `{"stream":true,"n":2}`), []exchange{
		{name: "the second choice never began", body: choice(0, `"stop"`), outcome: "truncated"},
		{name: "both finished", body: choice(1, `"length"`) + choice(0, `"stop"`)},
	})
}

func TestRepliesThatDoNotStream(t *testing.T) {
	long := strings.Repeat(`\"北\\`, 400_000)
	checkExchanges(t, post("/chat/completions", `{}`), []exchange{
		{name: "whole", label: jsonType, body: "\n\n {\"choices\":[{\"message\":{\"content\":\"}{\\\"error\"},\"finish_reason\":null}]}\n"},
		{name: "empty", label: jsonType, outcome: "truncated"},
		{name: "only keep-alives", label: jsonType, body: "\n\n", outcome: "truncated"},
		{name: "half", label: jsonType, body: `{"choices":[{"mess`, outcome: "truncated"},
		{name: "cut", label: jsonType, body: `{"choices":[`, cut: true, outcome: "truncated"},
		{name: "OpenRouter", label: jsonType, body: "  \n" + `{"error":{"code":502,"message":"m"},"user_id":"u"}`, outcome: "error: m"},
		{name: "Baidu", label: jsonType, body: `{"error_code":336003,"error_msg":"m"}`, outcome: "error: m"},
		{name: "Coze", label: jsonType, body: `{"code":4000,"msg":"m"}`, outcome: "error: m"},
		{name: "after a long answer", label: jsonType, body: `{"choices":[{"message":{"content":"` + long + `"},"error":{"message":"m"}}]}`, outcome: "error: m"},
	})
	checkExchanges(t, post("/responses", `{}`), []exchange{
		{name: "queued", label: jsonType, body: `{"object":"response","status":"queued","error":null}`},
		{name: "failed", label: jsonType, body: `{"object":"response","status":"failed","error":{"message":"m"}}`, outcome: "error: m"},
		{name: "cancelled", label: jsonType, body: `{"object":"response","status":"cancelled","error":null}`, outcome: "error: the backend cancelled the response"},
	})
	checkExchanges(t, post("/v1/messages", `{}`), []exchange{
		{name: "a message", label: jsonType, body: `{"type":"message","content":[]}`},
		{name: "an error", label: jsonType, body: `{"type":"error","error":{"type":"overloaded_error","message":"m"}}`, outcome: "error: m"},
	})
	checkExchanges(t, post("/anything", `{}`), []exchange{
		{name: "empty", label: jsonType},
		{name: "an error alone", label: jsonType, body: `{"error":"m"}`, outcome: "error: m"},
		{name: "an error among data", label: jsonType, body: `{"id":"job","error":{"message":"m","code":1}}`},
		{name: "a list of errors", label: jsonType, body: `[{"error":"m"}]`},
		{name: "half", label: jsonType, body: `{"a":`, outcome: "truncated"},
		{name: "text that opens with a brace", label: "text/plain", body: `{ is a brace`},
		{name: "text that quotes an error", label: "text/plain", body: "event: error\ndata: x\n\n"},
		{name: "a stream labelled as text", label: "text/plain", body: delta(wire.Anthropic), outcome: "truncated", dialect: wire.Text},
		{name: "a stream with no label", label: "-", body: delta(wire.OpenAIResponses), outcome: "truncated", dialect: wire.OpenAIResponses},
		{name: "Ollama labelled as JSON", label: jsonType, body: delta(wire.Ollama), outcome: "truncated", dialect: wire.Text},
	})
	checkExchanges(t, wire.Request{Method: http.MethodGet, Path: "/responses/r"}, []exchange{
		{name: "a failed response that is fetched", label: jsonType, body: `{"object":"response","status":"failed"}`},
		{name: "a file of JSON lines", label: "application/jsonl", body: "{\"error\":\"m\"}\r\n\n1", dialect: wire.Text},
		{name: "a session's stream", body: delta(wire.JSONRPC)},
	})
}

func TestResponsesAndAnthropic(t *testing.T) {
	hi := delta(wire.OpenAIResponses)
	checkExchanges(t, post("/responses", `{"stream":true}`), []exchange{
		{name: "an error and then the failure", body: hi + typed("error", `,"message":"m"`) + typed("response.failed", `,"response":{}`), outcome: "error: m"},
		{name: "a failure with no details", body: typed("response.failed", `,"response":{"error":null}`), outcome: "error: the backend's response failed, with no message"},
		{name: "response.error", body: hi + typed("response.error", `,"error":{"message":"m"}`), outcome: "error: m"},
		{name: "response.done", body: hi + typed("response.done", `,"response":{}`)},
		{name: "completed as failed", body: typed("response.completed", `,"response":{"status":"failed","error":{"message":"m"}}`), outcome: "error: m"},
		{name: "a bare first event", body: frames(`{"type":"response.in_progress"}`), outcome: "truncated"},
	})
	checkExchanges(t, post("/v1/messages", `{"stream":true}`), []exchange{
		{name: "only pings", body: typed("ping", ""), outcome: "truncated", dialect: wire.Anthropic},
		{name: "LiteLLM's error has no name", body: delta(wire.Anthropic) + frames(`{"error":{"message":"m"}}`), outcome: "error: m", untold: true},
	})
}

func TestGemini(t *testing.T) {
	const failure = "{\n  \"error\": {\n    \"code\": 503,\n    \"message\": \"m\",\n    \"status\": \"UNAVAILABLE\"\n  }\n}"
	const chunk, last = `{"candidates":[{"content":{"parts":[{"text":"a"}]}}]}`, `{"candidates":[{"finishReason":"STOP"}]}`
	checkExchanges(t, post("/m:streamGenerateContent?alt=sse", `{}`), []exchange{
		{name: "an error with no data:", body: frames(chunk) + failure, outcome: "error: m", dialect: wire.Gemini},
		{name: "the same, and a newline", body: frames(chunk) + failure + "\n", outcome: "error: m"},
		{name: "the same, at once", body: failure + "\n", outcome: "error: m", dialect: wire.Gemini},
		{name: "the same, after the finish", body: frames(last) + failure + "\n\n", outcome: "error: m"},
		{name: "half of it", body: frames(last) + failure[:30], outcome: "truncated"},
		{name: "an odd first chunk", body: frames(`{"modelVersion":"m"}`, last), dialect: wire.Gemini},
		{name: "usage after the finish", body: frames(last, `{"usageMetadata":{}}`)},
		{name: "a blocked prompt", body: frames(`{"promptFeedback":{"blockReason":"SAFETY"}}`)},
		{name: "a malformed call", body: frames(`{"candidates":[{"finishReason":"MALFORMED_FUNCTION_CALL"}]}`), outcome: `error: the answer ended with the finish reason "MALFORMED_FUNCTION_CALL"`},
	})
	checkExchanges(t, post("/m:streamGenerateContent", `{}`), []exchange{
		{name: "an array", label: jsonType, body: "[" + chunk + "\r\n,\r\n" + last + "\n]\n", dialect: wire.Text},
		{name: "an array that fails", label: jsonType, body: "[" + chunk + "," + failure + "]", outcome: "error: m"},
		{name: "an array that stops short", label: jsonType, body: "[" + chunk + "]", outcome: "truncated"},
		{name: "an array left open", label: jsonType, body: "[" + last, outcome: "truncated"},
	})
	got := read(newDecoder(sse, 1024), frames(chunk)+failure)
	var raw []byte
	for _, e := range got.events {
		raw = got.dialect.AppendEvent(raw, []byte("1"), e.name, []byte(e.data))
	}
	if want := frames(chunk, `{"error":{"code":503,"message":"m","status":"UNAVAILABLE"}}`); string(raw) != want {
		t.Errorf("the raw view is %q", raw)
	}
}

func TestOllama(t *testing.T) {
	checkExchanges(t, post("/api/chat", `{"model":"m"}`), []exchange{
		{name: "nothing", label: ndjson, outcome: "truncated", dialect: wire.Ollama},
		{name: "an error at once", label: ndjson, body: `{"error":"x"}` + "\n", outcome: "error: x", dialect: wire.Ollama},
		{name: "not done, in a reply that does not stream", label: jsonType, body: `{"model":"m","done":false}`, outcome: "truncated"},
		{name: "a pull", label: ndjson, body: `{"status":"pulling"}` + "\n" + `{"status":"success"}` + "\n"},
		{name: "half a pull", label: ndjson, body: `{"status":"pulling"}` + "\n", outcome: "truncated"},
	})
}

func TestAgents(t *testing.T) {
	started, finished := delta(wire.AGUI), frames(`{"type":"RUN_FINISHED"}`)
	checkExchanges(t, post("/", `{}`), []exchange{
		{name: "AG-UI fails", body: started + frames(`{"type":"RUN_ERROR","message":"m"}`), outcome: "error: m"},
		{name: "a run for each turn", body: started + finished + frames(`{"type":"TOOL_CALL_RESULT"}`) + started + finished},
		{name: "a second run left open", body: started + finished + started, outcome: "truncated"},
		{name: "AG-UI as NDJSON", label: ndjson, body: `{"id":"1","chunk":{"type":"RUN_STARTED"}}` + "\n", outcome: "truncated", dialect: wire.NDJSON},
		{name: "the AI SDK's finish and no marker", body: delta(wire.AISDK) + frames(`{"type":"finish"}`)},
		{name: "a second stream after it", body: delta(wire.AISDK) + frames(`{"type":"finish"}`, `{"type":"start"}`), outcome: "truncated"},
		{name: "its abort", body: delta(wire.AISDK) + frames(`{"type":"abort"}`, "[DONE]"), outcome: "error: the backend aborted the answer"},
		{name: "its finish as an error", body: delta(wire.AISDK) + frames(`{"type":"finish","finishReason":"error"}`, "[DONE]"), outcome: `error: the answer ended with the finish reason "error"`},
		{name: "the data stream's", body: `d:{"finishReason":"error"}` + "\n", outcome: `error: the answer ended with the finish reason "error"`},
	})
	checkExchanges(t, post("/runs/wait", `{"assistant_id":"a"}`), []exchange{
		{name: "LangGraph fails", label: jsonType, body: "\n\n" + `{"__error__":{"error":"ValueError","message":"m"}}`, outcome: "error: m"},
		{name: "a state with an error field", label: jsonType, body: `{"error":"handled"}`},
	})
}

func TestJSONRPC(t *testing.T) {
	response := func(id, rest string) string { return frames(`{"jsonrpc":"2.0","id":` + id + `,` + rest + `}`) }
	progress := delta(wire.JSONRPC)
	checkExchanges(t, post("/mcp", `{"jsonrpc":"2.0","id":"<1>","method":"tools/call"}`), []exchange{
		{name: "the response, escaped otherwise", body: progress + response(`"\u003c1>"`, `"result":{}`), cut: true},
		{name: "the server's own request", body: response(`"<1>"`, `"method":"sampling/createMessage"`), outcome: "truncated"},
		{name: "another's response", body: response("2", `"result":{}`), outcome: "truncated"},
		{name: "an error", body: response(`"<1>"`, `"error":{"code":-32602,"message":"m"}`), outcome: "error: m"},
		{name: "an error with no id", body: response("null", `"error":{"code":-32700,"message":"m"}`), outcome: "error: m", untold: true},
		{name: "an error in JSON", label: jsonType, body: `{"jsonrpc":"2.0","id":"<1>","error":{"code":1,"message":"m"}}`, outcome: "error: m"},
		{name: "a tool that failed", body: response(`"<1>"`, `"result":{"isError":true,"content":[{"text":"m"}]}`), outcome: "error: m"},
		{name: "a server that wants to be polled", body: "id: a\nretry: 5\ndata: \n\n", outcome: "resumable"},
		{name: "the same, but a cut", body: "id: a\ndata: \n\n", cut: true, outcome: "truncated"},
	})
	state := func(name string) string {
		return response("1", `"result":{"statusUpdate":{"status":{"state":"`+name+`"}}}`)
	}
	checkExchanges(t, post("/a2a", `{"jsonrpc":"2.0","id":1,"method":"SendStreamingMessage"}`), []exchange{
		{name: "working", body: "id: 1\n" + state("TASK_STATE_WORKING") + response("1", `"result":{"artifactUpdate":{"lastChunk":true}}`), outcome: "truncated"},
		{name: "completed", body: state("TASK_STATE_WORKING") + state("TASK_STATE_COMPLETED")},
		{name: "waiting for input", body: state("input-required")},
		{name: "working again", body: state("auth-required") + state("working"), outcome: "truncated"},
		{name: "a message", body: response("1", `"result":{"kind":"message"}`)},
		{name: "failed", body: response("1", `"result":{"status":{"state":"failed","message":{"parts":[{"text":"m"}]}},"final":true}`), outcome: "error: the task ended as failed: m"},
		{name: "a named error", body: state("working") + "event: error\n" + response("1", `"error":{"code":1,"message":"m"}`), outcome: "error: m"},
	})
}

func TestACallerThatResumesAtTheBackendGetsItsIDs(t *testing.T) {
	const body = "id: a\nretry: 5\n\nid: b\nevent: message\ndata: {}\n\ndata: 1\n\nid: \ndata: 2\n\n"
	got := read(reply{Decoder: wire.NewDecoder("", wire.Expectation{OwnIDs: true}, http.Header{"Content-Type": {sse}}, 1024)}, body)
	var own, ours []byte
	for _, e := range got.events {
		own, ours = wire.SSE.AppendOwnEvent(own, e.name, []byte(e.data)), wire.SSE.AppendEvent(ours, []byte("9"), e.name, []byte(e.data))
	}
	if string(own) != body || string(ours) != "id: 9\nevent: message\ndata: {}\n\nid: 9\ndata: 1\n\nid: 9\ndata: 2\n\n" {
		t.Errorf("got %q and %q", own, ours)
	}
}

func TestAnEventWithNoDataIsDroppedWhereClientsWouldParseIt(t *testing.T) {
	got := read(newDecoder(sse, 1024), delta(wire.AISDK)+"event: still-here\n\n"+frames("[DONE]"))
	if slices.ContainsFunc(got.events, func(e event) bool { return e.data == "" }) || got.outcome != "" {
		t.Errorf("got %+v", got)
	}
}
