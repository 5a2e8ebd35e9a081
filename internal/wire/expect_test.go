package wire_test

import (
	"net/http"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

func TestWhatARequestShowsOfItsReply(t *testing.T) {
	const both = "application/json, text/event-stream"
	for _, tt := range []struct {
		base, path, accept, body string
		configured               wire.Dialect
		want                     string
	}{
		{path: "/chat/completions", body: `{"messages":[{"stream":false}],"stream":true,"n":2}`, want: `{"dialect":"openai-chat","stream":true,"choices":2}`},
		{path: "/chat/completions?api-version=1", body: `{"messages":[{"stream":true}]}`, want: `{"dialect":"openai-chat"}`},
		{base: "http://b/v1/chat/completions", body: `{"stream":true}`, want: `{"dialect":"openai-chat","stream":true}`},
		{path: "/responses/", body: `{"stream":true}`, want: `{"dialect":"openai-responses","stream":true}`},
		{base: "http://b/v1/", path: "/messages", body: `{"stream":true}`, want: `{"dialect":"anthropic","stream":true}`},
		{path: "/claude:streamRawPredict", body: `{"anthropic_version":"v","stream":true}`, want: `{"dialect":"anthropic","stream":true}`},
		{path: "/models/m%3AstreamGenerateContent?alt=sse", want: `{"dialect":"gemini","stream":true}`},
		{path: "/models/m:streamGenerateContent", want: `{"dialect":"gemini"}`},
		{path: "/api/chat", body: `{"model":"m"}`, want: `{"dialect":"ollama","stream":true}`},
		{path: "/api/generate", body: `{"model":"m","stream":false}`, want: `{"dialect":"ollama"}`},
		{accept: sse, body: `{"threadId":"t","runId":"r","messages":[]}`, want: `{"dialect":"ag-ui","stream":true}`},
		{accept: "*/*", body: `{"threadId":"t","runId":"r","messages":[]}`, want: `{"dialect":"ag-ui"}`},
		{accept: both, body: `{"jsonrpc":"2.0","id":1,"method":"tools/call"}`, want: `{"dialect":"json-rpc","own_ids":true,"calls":[1]}`},
		{accept: both, body: `[{"jsonrpc":"2.0","id":"a","method":"x"},{"jsonrpc":"2.0","method":"y"}]`, want: `{"dialect":"json-rpc","own_ids":true,"calls":["a"]}`},
		{accept: sse, body: `{"jsonrpc":"2.0","id":1,"method":"message/stream"}`, want: `{"dialect":"json-rpc","stream":true,"own_ids":true,"calls":[1],"task":true}`},
		{path: "/threads/t/runs/stream", accept: sse, body: `{"assistant_id":"a"}`, want: `{"dialect":"langgraph","own_ids":true}`},
		{accept: sse, want: `{"dialect":"sse","stream":true}`},
		{accept: ndjson, want: `{"dialect":"ndjson","stream":true}`},
		{configured: wire.AISDK, body: `{"stream":true}`, want: `{"dialect":"ai-sdk","stream":true}`},

		// These leave the reply's type open.
		{accept: both, want: `{}`},
		{path: "/v1/chat", body: `{"stream":true}`, want: `{}`},
		{path: "/api/chat", body: `{"id":"c","model":"m","messages":[],"trigger":"submit-message"}`, want: `{}`},
		{path: "/rooms/1/messages", body: `{"text":"hi"}`, want: `{}`},
		{accept: both, body: `{"jsonrpc":"2.0","method":"notifications/initialized"}`, want: `{}`},
		{configured: wire.OpenAIChat, path: "/embeddings", body: `{}`, want: `{}`},
	} {
		x := wire.Expect(tt.base, tt.configured, wire.Request{Path: tt.path, Header: http.Header{"Accept": {tt.accept}}, Body: []byte(tt.body)})
		if got := wire.DecodeExpectation(x.Encode()).Encode(); string(got) != tt.want {
			t.Errorf("%+v: got %s", tt, got)
		}
	}
}

func TestAMethodSurvivesStorage(t *testing.T) {
	for _, method := range []string{"", "GET", "M-SEARCH"} {
		if got, err := wire.DecodeRequest(wire.Request{Method: method, Path: "/{a}"}.Encode()); err != nil || got.Method != method || got.Path != "/{a}" {
			t.Errorf("%q: got %+v, %v", method, got, err)
		}
	}
}
