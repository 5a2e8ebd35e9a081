package wire_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

func TestAFailureIsReadBackAsOne(t *testing.T) {
	const message = "a \"quoted\"\n\ndata: [DONE]\r\u2028 <b>"
	for _, s := range append(samples(), sample{dialect: wire.Text}, sample{dialect: wire.Binary}, sample{}) {
		out, ok := s.dialect.AppendEnding([]byte(s.delta), wire.Ending{ID: []byte("9"), Message: message})
		if s.dialect == wire.NDJSON || s.dialect.Verbatim() {
			if ok || string(out) != s.delta {
				t.Errorf("%s has no failure frame, got %q", s.dialect, out)
			}
		} else if got := read(newDecoder(sse, 1024), string(out)); !ok || got.outcome != "error: "+message || got.untold {
			t.Errorf("%s: got %+v from %q", s.dialect, got, out)
		}
	}
}

func TestACancelNeverReadsAsAWholeAnswer(t *testing.T) {
	words := map[wire.Dialect]string{
		wire.AISDK: `"abort"`, wire.AssistantTransport: `"cancelled"`, wire.DataStream: `"other"`, wire.AGUI: `"code":"abort"`,
		wire.Gemini: "CANCELLED", wire.JSONRPC: "-32800", wire.OpenAIChat: `"code":"400"`, wire.OpenAIResponses: `"code":"400"`,
	}
	for _, s := range samples() {
		out, ok := s.dialect.AppendEnding([]byte(s.delta), wire.Ending{ID: []byte("9"), Cancelled: true})
		if ok != (s.dialect != wire.NDJSON) {
			t.Errorf("%s: ok is %v", s.dialect, ok)
		}
		got := read(newDecoder(sse, 1024), string(out))
		// The data stream's only word for it is a finish reason that whole answers have too.
		if ok && s.dialect != wire.DataStream && !strings.HasPrefix(got.outcome, "error: ") || !strings.Contains(string(out), words[s.dialect]) {
			t.Errorf("%s: got %q from %q", s.dialect, got.outcome, out)
		}
		hasIDs := strings.HasPrefix(string(s.dialect.AppendEvent(nil, []byte("1"), "", nil)), "id:")
		if last := got.events[len(got.events)-1]; (last.id == "9") != hasIDs {
			t.Errorf("%s: the last frame has id %q", s.dialect, last.id)
		}
	}
}

func TestAnyChatEndsEachOfItsDialects(t *testing.T) {
	failure, _ := wire.AnyChat.AppendEnding(nil, wire.Ending{ID: []byte("9"), Message: "no\nluck"})
	cancel, _ := wire.AnyChat.AppendEnding(nil, wire.Ending{ID: []byte("9"), Cancelled: true})
	for _, d := range []wire.Dialect{wire.AISDK, wire.AssistantTransport, wire.DataStream} {
		for body, want := range map[string]string{string(failure): "error: no\nluck", string(cancel): ""} {
			if got := read(reply{Decoder: wire.NewDecoder(d, wire.Expectation{}, nil, 1024)}, body); got.outcome != want {
				t.Errorf("%s: got %q from %q", d, got.outcome, body)
			}
		}
	}
}

func TestEndingsInEachDialectsWords(t *testing.T) {
	const limited = "{\n \"error\": {\"type\": \"rate_limit_error\", \"message\": \"slow down\"}}"
	refused := func(body string) wire.Ending { return wire.Ending{Message: "429", Status: 429, Body: []byte(body)} }
	for _, tt := range []struct {
		dialect wire.Dialect
		end     wire.Ending
		want    string
	}{
		{wire.Anthropic, refused(limited), `event: error` + "\n" + frames(`{"type":"error","errorText":"429","error":{"type":"rate_limit_error","message":"slow down"}}`)},
		{wire.OpenAIChat, refused(`{"error":{"message":"m","code":429}}`), `event: error` + "\n" + frames(`{"type":"error","errorText":"429","error":{"message":"m","type":"api_error","code":"429"}}`)},
		{wire.OpenAIChat, refused(`<html>`), `event: error` + "\n" + frames(`{"type":"error","errorText":"429","error":{"type":"api_error","message":"429"}}`)},
		{wire.Gemini, refused(`[{"error":{"code":429,"message":"m","status":"RESOURCE_EXHAUSTED"}}]`), frames(`{"error":{"code":429,"message":"m","status":"RESOURCE_EXHAUSTED"}}`)},
		{wire.Gemini, refused(limited), frames(`{"error":{"code":429,"message":"slow down","status":"UNKNOWN"}}`)},
		{wire.Ollama, refused(`{"error":"busy"}`), `{"error":"busy"}` + "\n"},
		{wire.AGUI, refused(limited), frames(`{"type":"RUN_ERROR","message":"slow down","code":"rate_limit_error"}`)},
		{wire.LangGraph, wire.Ending{Message: "m"}, "event: error\n" + frames(`{"error":"api_error","message":"m"}`)},
		{wire.LangGraph, wire.Ending{Message: "m", Cut: true}, ""},
		{wire.SSE, wire.Ending{Expectation: wire.Expectation{Passive: true}}, ""},
		{
			wire.JSONRPC, wire.Ending{Message: "m", Expectation: wire.Expectation{Calls: []json.RawMessage{[]byte("7"), []byte(`"a"`)}}},
			frames(`{"jsonrpc":"2.0","id":7,"error":{"code":-32603,"message":"m"}}`, `{"jsonrpc":"2.0","id":"a","error":{"code":-32603,"message":"m"}}`),
		},
		{
			wire.OpenAIResponses, wire.Ending{Message: "m", Last: []byte(`{"sequence_number":4}`)},
			typed("error", `,"sequence_number":5,"code":"server_error","message":"m","param":null,"error":{"type":"api_error","message":"m"}`) +
				typed("response.failed", `,"sequence_number":6,"response":{"object":"response","status":"failed","error":{"code":"server_error","message":"m"},"output":[]}`),
		},
	} {
		if got, ok := tt.dialect.AppendEnding(nil, tt.end); string(got) != tt.want || ok != (tt.want != "") {
			t.Errorf("%s:\n got %q\nwant %q", tt.dialect, got, tt.want)
		}
	}
}
