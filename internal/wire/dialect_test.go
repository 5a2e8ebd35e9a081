package wire_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

// sample is a whole answer in one dialect.
type sample struct {
	dialect    wire.Dialect
	delta, end string
}

func samples() []sample {
	const done = "data: [DONE]\n\n"
	return []sample{
		{wire.OpenAIChat, frames(`{"id":"chatcmpl-1","object":"chat.completion.chunk","created":1700000000,"model":"m","choices":[{"index":0,"delta":{"content":"Hi"}}]}`), done},
		{wire.OpenAIResponses, typed("response.output_text.delta", `,"sequence_number":4,"item_id":"m1","delta":"Hi"`), typed("response.completed", `,"response":{"error":null}`)},
		{wire.Anthropic, typed("content_block_delta", `,"index":0,"delta":{"type":"text_delta","text":"Hi"}`), typed("message_stop", "")},
		{wire.AISDK, frames(`{"type":"text-delta","id":"t","delta":"Hi"}`), done},
		{wire.AssistantTransport, frames(`{"type": "text-delta", "textDelta": "Hi", "path": [0]}`), done},
		{wire.Gemini, frames(`{"candidates":[{"content":{"parts":[{"text":"Hi"}],"role":"model"},"index":0}]}`), frames(`{"candidates":[{"finishReason":"STOP"}]}`)},
		{wire.Ollama, `{"model":"m","message":{"role":"assistant","content":"Hi"},"done":false}` + "\n", `{"model":"m","done":true}` + "\n "},
		{wire.AGUI, frames(`{"type":"RUN_STARTED","threadId":"t","runId":"r"}`), frames(`{"type":"RUN_FINISHED"}`)},
		{wire.JSONRPC, frames(`{"jsonrpc":"2.0","method":"notifications/progress","params":{}}`), frames(`{"jsonrpc":"2.0","id":1,"result":{}}`)},
		{wire.DataStream, "0:\"Hi\"\n", ""},
		{wire.SSE, frames(`{"text":"Hi"}`), ""},
		{wire.NDJSON, "{\"text\":\"Hi\"}\n", ""},
	}
}

func delta(d wire.Dialect) string {
	for _, s := range samples() {
		if s.dialect == d {
			return s.delta
		}
	}
	return ""
}

func TestAnAnswerIsWholeOnlyWithItsEndMarker(t *testing.T) {
	for _, s := range samples() {
		t.Run(string(s.dialect), func(t *testing.T) {
			whole := s.delta + s.dialect.Heartbeat() + s.delta + s.end
			for cut := len(s.delta); s.end != "" && cut < len(whole)-2; cut++ {
				if got := read(newDecoder(sse, 1024), whole[:cut]); got.outcome != "truncated" {
					t.Fatalf("%q: got outcome %q", whole[:cut], got.outcome)
				}
			}
			bodies := []string{whole}
			if s.end != "" {
				bodies = append(bodies, whole[:len(whole)-1], whole[:len(whole)-2])
			}
			for _, body := range bodies {
				d := newDecoder(sse, 1024)
				if got := read(d, body); got.outcome != "" || got.dialect != s.dialect || (d.Stage() != wire.Open) != (s.end != "") {
					t.Errorf("%q: got %+v at stage %v", body, got, d.Stage())
				}
				// Only a last word makes a break harmless. These three have none: more could have followed.
				final := s.end != "" && s.dialect != wire.Gemini && s.dialect != wire.AGUI && s.dialect != wire.JSONRPC
				if got := read(newDecoder(sse, 1024), whole+"data: {"); (got.outcome == "") != final {
					t.Errorf("%q and then half an event: got %+v", whole, got)
				}
			}
		})
	}
}

func TestDetectionFromHeaders(t *testing.T) {
	for _, tt := range []struct {
		configured          wire.Dialect
		contentType, marker string
		want                wire.Dialect
	}{
		{"", "Text/Event-Stream; charset=utf-8", "", ""},
		{"", sse, "X-Vercel-Ai-Ui-Message-Stream", wire.AISDK},
		{"", "text/plain; charset=utf-8", "X-Vercel-Ai-Data-Stream", wire.DataStream},
		{"", "application/jsonl", "", wire.NDJSON},
		{"", "application/json", "", wire.Text},
		{"", "application/problem+json", "", wire.Text},
		{"", "", "", ""},
		{"", "audio/mpeg", "", wire.Binary},
		{wire.Anthropic, sse, "", wire.Anthropic},
		{wire.SSE, "text/plain", "", wire.SSE},
		{wire.SSE, "application/json", "", wire.Text},
		{wire.OpenAIChat, "audio/mpeg", "", wire.Binary},
		{wire.OpenAIChat, "text/plain", "", wire.Text},
		{wire.SSE, sse, "X-Vercel-Ai-Ui-Message-Stream", wire.SSE},
		{wire.NDJSON, "application/json", "", wire.NDJSON},
		{wire.OpenAIChat, "application/json", "", wire.Text},
	} {
		header := http.Header{"Content-Type": {tt.contentType}, tt.marker: {"v1"}}
		if got := wire.NewDecoder(tt.configured, wire.Expectation{}, header, 1).Dialect(); got != tt.want {
			t.Errorf("%+v: got %q", tt, got)
		}
	}
}

func TestDetectionFromEvents(t *testing.T) {
	for body, want := range map[string]wire.Dialect{
		frames(`{"object":"","choices":[],"prompt_filter_results":[]}`, `{"choices":[{"delta":{}}]}`): wire.OpenAIChat,

		frames(`{"response":{},"type":"response.created"}`):              wire.OpenAIResponses,
		typed("ping", "") + typed("message_start", `,"message":{}`):      wire.Anthropic,
		frames(`{"type":"start"}`, `{"type":"start-step"}`):              wire.AISDK,
		frames(`{"type":"text-start","id":"1"}`):                         wire.AISDK,
		frames(`{"type":"update-state","operations":[]}`):                wire.AssistantTransport,
		frames(`{"path":[],"type":"part-start","part":{"type":"text"}}`): wire.AssistantTransport,
		frames(`{"type":"step-start","path":[]}`):                        wire.AssistantTransport,
		"aui-state:[]\n": wire.DataStream,

		// Keep-alives do not use up the window.
		strings.Repeat(frames("", "{}", `{"type":"keepalive"}`)+"event: heartbeat\ndata: 1\n\n", 3) + delta(wire.OpenAIChat): wire.OpenAIChat,
		frames(`{"type":"start"}`, `{"type":"data-a","data":1}`):                                                             wire.AISDK,
		frames(`{"type":"message_start","message":{"role":"assistant"}}`):                                                    wire.Anthropic,

		"event: rejoin.checkpoint\ndata: {\"type\":\"start-step\"}\n\n:x\n": wire.SSE,

		// Look-alikes must not be held to an end marker that they will never send.
		frames(`{"type":"start"}`, `{"type":"text-delta","text":"a"}`):   wire.SSE,
		frames(`{"question":"?","choices":["a","b"]}`):                   wire.SSE,
		frames(`{"type":"response.text"}`):                               wire.SSE,
		frames(`{"inner":{"type":"start-step"}}`):                        wire.SSE,
		"event: message_start\ndata: {}\n\n":                             wire.SSE,
		frames(`{"candidates":["ann","bo"]}`, `{"done":false,"step":1}`): wire.SSE,
		frames("1", "2", "3", "4", `{"type":"start-step"}`):              wire.SSE,
	} {
		if got := read(newDecoder(sse, 1024), body).dialect; got != want {
			t.Errorf("%q: got %q, want %q", body, got, want)
		}
	}
}

func TestAnErrorFrameFailsTheStreamAndWhatFollowsStillArrives(t *testing.T) {
	for _, tt := range []struct {
		dialect        wire.Dialect
		frame, message string
	}{
		{wire.OpenAIChat, frames(`{"id":"1","error":{"message":"no \"more\""}}`), `no "more"`},
		{wire.OpenAIChat, frames(`{"error":"plain"}`), "plain"},
		{wire.OpenAIResponses, typed("error", `,"code":"x","message":"busy"`), "busy"},
		{wire.OpenAIResponses, typed("response.failed", `,"response":{"error":{"message":"broke"}}`), "broke"},
		{wire.Anthropic, typed("error", `,"error":{"type":"overloaded_error","message":"Overloaded"}`), "Overloaded"},
		{wire.AISDK, frames(`{"errorText":"oops","type":"error"}`), "oops"},
		{wire.AssistantTransport, frames(`{"type": "error", "error": "oops"}`), "oops"},
		{wire.Gemini, frames(`{"error":{"code":503,"message":"busy","status":"UNAVAILABLE"}}`), "busy"},
		{wire.Ollama, `{"error":"x"}` + "\n", "x"},
		{wire.DataStream, "3:\"oops\"\n", "oops"},
		{wire.DataStream, "3:{\"error\":\"oops\",\"severity\":\"critical\"}\n", "oops"},
		{wire.SSE, frames(`{"error":{"message":"bad key","code":401}}`), "bad key"},
		{wire.SSE, "event: error\ndata: not JSON\n\n", "not JSON"},
		{wire.SSE, "event: error\n\n", "the backend sent an error event with no message"},
		{wire.SSE, "event: error\ndata: " + strings.Repeat("北", 400) + "\n\n", strings.Repeat("北", 341) + "..."},
	} {
		got := read(newDecoder(sse, 2048), delta(tt.dialect)+tt.frame+delta(tt.dialect))
		if got.outcome != "error: "+tt.message || got.untold || len(got.events) != 3 {
			t.Errorf("%s, %q: got %+v", tt.dialect, tt.frame, got)
		}
	}
}

func TestWhatOnlyResemblesAnErrorIsAnEvent(t *testing.T) {
	done := frames("[DONE]")
	for _, tt := range []struct {
		dialect wire.Dialect
		rest    string
	}{
		{wire.OpenAIChat, frames(`{"choices":[{"delta":{"content":"error"}}],"error":null}`) + done},
		{wire.OpenAIChat, frames(`{"choices":[{"delta":{},"content_filter_result":{"error":{"code":"content_filter_error"}}}],"base_resp":{"status_code":0}}`) + done},
		{wire.OpenAIChat, frames(`{"choices":[{"delta":{},"finish_reason":"content_filter"}],"error":{}}`) + done},
		{wire.OpenAIResponses, frames(`{"type":"response.mcp_call.failed","item_id":"i","error":"x"}`, `{"type":"response.completed","response":{"error":null}}`)},
		{wire.Gemini, frames(`{"candidates":[{"finishReason":"SAFETY"}]}`)},
		{wire.AGUI, frames(`{"type":"SUBAGENT_ERROR","message":"x","code":"y"}`, `{"type":"RUN_FINISHED"}`)},
		{wire.OpenAIChat, done + frames(`{"error":"after the end"}`)},
		{wire.OpenAIResponses, frames(`{"type":"response.incomplete","response":{}}`) + done},
		{wire.AISDK, frames(`{"type":"tool-output-error","errorText":"x"}`, `{"type":"data-x","data":{"type":"error"}}`) + done},
		{wire.AssistantTransport, frames(`{"type":"error","error":"slow","severity":"warning"}`) + done},
		{wire.DataStream, "3:{\"error\":\"slow\",\"severity\":\"info\"}\n"},
		{wire.SSE, frames(`{"error":0.03}`, `{"error":"not the first"}`, `{"step":1,"error":{"message":"x","code":1}}`, `{"type":"error","count":2}`)},
		{wire.NDJSON, "{\"error\":{\"message\":\"x\",\"code\":1}}\n"},
	} {
		if got := read(newDecoder(sse, 1024), delta(tt.dialect)+tt.rest); got.outcome != "" {
			t.Errorf("%s, %q: got %q", tt.dialect, tt.rest, got.outcome)
		}
	}
}

func TestParseDialect(t *testing.T) {
	for _, s := range append(samples(), sample{}, sample{dialect: wire.LangGraph}) {
		if got, err := wire.ParseDialect(string(s.dialect)); got != s.dialect || err != nil {
			t.Errorf("%q: got %q, %v", s.dialect, got, err)
		}
	}
	if _, err := wire.ParseDialect("openai"); err == nil || !strings.Contains(err.Error(), "openai-chat") {
		t.Errorf("got %v, want an error that lists the dialects", err)
	}
}
