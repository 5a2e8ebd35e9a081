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
			whole := s.delta + string(s.dialect.Heartbeat()) + s.delta + s.end
			for cut := len(s.delta); s.end != "" && cut < len(whole)-2; cut++ {
				if got := read(newDecoder(sse, 1024), whole[:cut]); got.outcome != "truncated" {
					t.Fatalf("%q: got outcome %q", whole[:cut], got.outcome)
				}
			}
			bodies := []string{whole}
			if s.end != "" {
				bodies = append(bodies, whole[:len(whole)-1], whole[:len(whole)-2], whole+"data: {")
			}
			for _, body := range bodies {
				d := newDecoder(sse, 1024)
				if got := read(d, body); got.outcome != "" || got.dialect != s.dialect || d.Finished() != (s.end != "") {
					t.Errorf("%q: got %q, finished %v", body, got, d.Finished())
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
		{"", "", "", wire.Text},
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
		if got := wire.NewDecoder(tt.configured, header, 1).Dialect(); got != tt.want {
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
		"event: rejoin.checkpoint\ndata: {\"type\":\"start-step\"}\n\n:x\n": "",

		// Look-alikes must not be held to an end marker that they will never send.
		frames(`{"type":"start"}`, `{"type":"text-delta","text":"a"}`): wire.SSE,
		frames(`{"question":"?","choices":["a","b"]}`):                 wire.SSE,
		frames(`{"type":"response.text"}`):                             wire.SSE,
		frames(`{"inner":{"type":"start-step"}}`):                      wire.SSE,
		"event: message_start\ndata: {}\n\n":                           wire.SSE,
		frames("1", "2", "3", "4", `{"type":"start-step"}`):            wire.SSE,
	} {
		if got := read(newDecoder(sse, 1024), body).dialect; got != want {
			t.Errorf("%q: got %q, want %q", body, got, want)
		}
	}
}

func TestAnErrorFrameIsForwardedOnceAndFailsTheStream(t *testing.T) {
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
		{wire.DataStream, "3:\"oops\"\n", "oops"},
		{wire.DataStream, "3:{\"error\":\"oops\",\"severity\":\"critical\"}\n", "oops"},
		{wire.SSE, frames(`{"error":{"message":"bad key","code":401}}`), "bad key"},
		{wire.SSE, "event: error\ndata: not JSON\n\n", "not JSON"},
		{wire.SSE, "event: error\n\n", "the backend sent an error event with no message"},
		{wire.SSE, "event: error\ndata: " + strings.Repeat("北", 400) + "\n\n", strings.Repeat("北", 341) + "..."},
	} {
		got := read(newDecoder(sse, 2048), delta(tt.dialect)+tt.frame+delta(tt.dialect))
		if got.outcome != "error: "+tt.message || len(got.events) != 2 {
			t.Errorf("%s, %q: got %q", tt.dialect, tt.frame, got)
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
		{wire.OpenAIChat, done + frames(`{"error":"after the end"}`)},
		{wire.OpenAIResponses, frames(`{"type":"response.incomplete","response":{}}`) + done},
		{wire.AISDK, frames(`{"type":"tool-output-error","errorText":"x"}`, `{"type":"data-x","data":{"type":"error"}}`) + done},
		{wire.AssistantTransport, frames(`{"type":"error","error":"slow","severity":"warning"}`) + done},
		{wire.DataStream, "3:{\"error\":\"slow\",\"severity\":\"info\"}\n"},
		{wire.SSE, frames(`{"error":0.03}`, `{"type":"error","count":2}`)},
		{wire.NDJSON, "{\"error\":{\"message\":\"x\",\"code\":1}}\n"},
	} {
		if got := read(newDecoder(sse, 1024), delta(tt.dialect)+tt.rest); got.outcome != "" {
			t.Errorf("%s, %q: got %q", tt.dialect, tt.rest, got.outcome)
		}
	}
}

func TestAFailureIsReadBackAsOne(t *testing.T) {
	const message = "a \"quoted\"\n\ndata: [DONE]\r\u2028 <b>"
	for _, s := range append(samples(), sample{dialect: wire.Text}, sample{dialect: wire.Binary}, sample{}) {
		out, ok := s.dialect.AppendFailure([]byte(s.delta), []byte("9"), message)
		if s.dialect == wire.NDJSON || s.dialect == wire.Text || s.dialect == wire.Binary {
			if ok || string(out) != s.delta {
				t.Errorf("%s has no failure frame, got %q", s.dialect, out)
			}
		} else if got := read(newDecoder(sse, 1024), string(out)); !ok || got.outcome != "error: "+message {
			t.Errorf("%s: got %q from %q", s.dialect, got.outcome, out)
		}
	}
}

func TestACancelIsAnErrorOnlyWhereTheDialectHasNoWordForIt(t *testing.T) {
	words := map[wire.Dialect]string{wire.AISDK: `"abort"`, wire.AssistantTransport: `"cancelled"`, wire.DataStream: `"other"`}
	for _, s := range samples() {
		out, ok := s.dialect.AppendCancel([]byte(s.delta), []byte("9"))
		if ok != (s.dialect != wire.NDJSON) {
			t.Errorf("%s: ok is %v", s.dialect, ok)
		}
		want := ""
		if ok && words[s.dialect] == "" {
			want = "error: The run was cancelled."
		}
		got := read(newDecoder(sse, 1024), string(out))
		if got.outcome != want || !strings.Contains(string(out), words[s.dialect]) {
			t.Errorf("%s: got %q from %q", s.dialect, got.outcome, out)
		}
		if last := got.events[len(got.events)-1]; s.dialect.IsSSE() && last.id != "9" {
			t.Errorf("%s: the last frame has id %q", s.dialect, last.id)
		}
	}
}

func TestAnyChatEndsEachOfItsDialects(t *testing.T) {
	failure, _ := wire.AnyChat.AppendFailure(nil, []byte("9"), "no\nluck")
	cancel, _ := wire.AnyChat.AppendCancel(nil, []byte("9"))
	for _, d := range []wire.Dialect{wire.AISDK, wire.AssistantTransport, wire.DataStream} {
		for body, want := range map[string]string{string(failure): "error: no\nluck", string(cancel): ""} {
			if got := read(wire.NewDecoder(d, nil, 1024), body); got.outcome != want {
				t.Errorf("%s: got %q from %q", d, got.outcome, body)
			}
		}
	}
}

func TestParseDialect(t *testing.T) {
	for _, s := range append(samples(), sample{}) {
		if got, err := wire.ParseDialect(string(s.dialect)); got != s.dialect || err != nil {
			t.Errorf("%q: got %q, %v", s.dialect, got, err)
		}
	}
	if _, err := wire.ParseDialect("openai"); err == nil || !strings.Contains(err.Error(), "openai-chat") {
		t.Errorf("got %v, want an error that lists the dialects", err)
	}
}
