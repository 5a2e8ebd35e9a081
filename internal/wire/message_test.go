package wire

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"testing"
)

// The dialects that have an accumulator in their SDK are held to it in e2e/sdk/message.test.mjs.
var answers = []struct {
	name, path, request, media, body, want string
	// merged is how many events the stream has once its deltas are merged, and usage what a producer counts.
	merged int
	usage  string
}{
	{name: "Gemini", path: "/m:streamGenerateContent?alt=sse", media: sseType, merged: 3, usage: "3/7", body: sse(
		`{"candidates":[{"content":{"parts":[{"text":"Hm","thought":true}]}}]}`,
		`{"candidates":[{"content":{"parts":[{"text":"a"}]}}],"usageMetadata":{"promptTokenCount":3,"candidatesTokenCount":1}}`,
		`{"candidates":[{"content":{"parts":[{"text":"b"}]}}],"usageMetadata":{"promptTokenCount":3,"candidatesTokenCount":2}}`,
		`{"candidates":[{"content":{"parts":[{"functionCall":{"name":"f","args":{"x": 1}}}]},"finishReason":"STOP"}],"modelVersion":"g","usageMetadata":{"promptTokenCount":3,"candidatesTokenCount":5,"thoughtsTokenCount":2}}`),
		want: `{"text":"ab","reasoning":"Hm","tool_calls":[{"id":null,"name":"f","arguments":"{\"x\":1}"}],"finish_reason":"STOP","model":"g","usage":{"input_tokens":3,"output_tokens":7}}`},
	{name: "Gemini as an array that is cut", path: "/m:streamGenerateContent", media: "application/json",
		body: `[{"candidates":[{"content":{"parts":[{"text":"a"}]}}]},` + "\n" + `{"candidates":[{"content":{"parts":[{"text":"b`, want: `{"text":"a"}`},
	{name: "Ollama", path: "/api/chat", request: `{"model":"m"}`, media: "application/x-ndjson", merged: 4, usage: "4/2", body: strings.Join([]string{
		`{"model":"m","created_at":"1","message":{"role":"assistant","content":"","thinking":"Hm"},"done":false}`,
		`{"model":"m","created_at":"2","message":{"role":"assistant","content":"a"},"done":false}`,
		`{"model":"m","created_at":"3","message":{"role":"assistant","content":"b"},"done":false}`,
		`{"model":"m","message":{"role":"assistant","content":"","tool_calls":[{"function":{"name":"f","arguments":{}}},{"function":{"name":"f","arguments":{}}}]},"done":false}`,
		`{"model":"m","message":{"role":"assistant","content":""},"done":true,"done_reason":"stop","prompt_eval_count":4,"eval_count":2}`, ""}, "\n"),
		want: `{"text":"ab","reasoning":"Hm","tool_calls":[{"id":null,"name":"f","arguments":"{}"},{"id":null,"name":"f","arguments":"{}"}],"finish_reason":"stop","model":"m","usage":{"input_tokens":4,"output_tokens":2}}`},
	{name: "a data stream", media: sseType, merged: 7, usage: "2/3", body: strings.Join([]string{`g:"Hm"`, `0:"a"`, `0:"b"`, `b:{"toolCallId":"c","toolName":"f"}`,
		`c:{"toolCallId":"c","argsTextDelta":"{\"x\":"}`, `c:{"toolCallId":"c","argsTextDelta":" 1}"}`, `9:{"toolCallId":"c","toolName":"f","args":{"x":1}}`,
		`e:{"finishReason":"tool-calls","usage":{"promptTokens":2,"completionTokens":3}}`, `d:{"finishReason":"stop","usage":{"inputTokens":0,"outputTokens":0}}`, ""}, "\n"),
		want: `{"text":"ab","reasoning":"Hm","tool_calls":[{"id":"c","name":"f","arguments":"{\"x\": 1}"}],"finish_reason":"stop","usage":{"input_tokens":2,"output_tokens":3}}`},
	{name: "assistant-transport", media: sseType, merged: 8, body: sse(`{"type":"part-start","path":[],"part":{"type":"reasoning"}}`, `{"type":"text-delta","path":[0],"textDelta":"Hm"}`,
		`{"type":"part-start","path":[],"part":{"type":"text"}}`, `{"type":"text-delta","path":[1],"textDelta":"a"}`, `{"type":"text-delta","path":[1],"textDelta":"b"}`,
		`{"type":"part-start","path":[],"part":{"type":"tool-call","toolCallId":"c","toolName":"f"}}`, `{"type":"text-delta","path":[2],"textDelta":"{}"}`,
		`{"type":"update-state","path":[],"operations":[{"type":"append-text","path":["x"],"value":"1"}]}`, `{"type":"update-state","path":[],"operations":[{"type":"append-text","path":["x"],"value":"2"}]}`, doneMarker),
		want: `{"text":"ab","reasoning":"Hm","tool_calls":[{"id":"c","name":"f","arguments":"{}"}]}`},
	{name: "LangGraph", path: "/runs/stream", request: `{"assistant_id":"a"}`, media: sseType, merged: 5, usage: "1/2", body: "event: values\n" + sse(`{"messages":[{"type":"ai","id":"0","content":"old"},{"type":"human","content":"Hi"}]}`) +
		"event: messages\n" + sse(`[{"type":"AIMessageChunk","id":"1","content":"a"},{}]`) + "event: messages\n" + sse(`[{"type":"AIMessageChunk","id":"1","content":"b"},{}]`) +
		"event: messages\n" + sse(`[{"type":"AIMessageChunk","id":"1","content":"","tool_call_chunks":[{"index":0,"id":"c","name":"f","args":"{}"}],"usage_metadata":{"input_tokens":1,"output_tokens":2}},{}]`) +
		"event: messages\n" + sse(`[{"type":"tool","content":"result"},{}]`) +
		"event: values\n" + sse(`{"messages":[{"type":"human"},{"type":"ai","id":"1","content":"ab","tool_calls":[{"id":"c","name":"f","args":{}}]},{"type":"tool"},{"type":"ai","id":"2","content":"!"}]}`),
		want: `{"text":"ab!","tool_calls":[{"id":"c","name":"f","arguments":"{}"}],"usage":{"input_tokens":1,"output_tokens":2}}`},
	{name: "A2A", media: sseType, merged: 2, body: sse(`{"jsonrpc":"2.0","id":1,"result":{"artifact":{"artifactId":"x","parts":[{"text":"a"}]}}}`,
		`{"jsonrpc":"2.0","id":1,"result":{"append":true,"artifact":{"artifactId":"x","parts":[{"text":"b"}]}}}`), want: `{"text":"ab"}`},
	{name: "chunks with logprobs, and a second choice", media: sseType, merged: 3, body: sse(strings.Repeat(`{"choices":[{"delta":{"content":"a"},"logprobs":{"content":[1]}}]}`+"\n\ndata: ", 2) + `{"choices":[{"index":1,"delta":{"content":"b"}}]}`), want: `{"text":"aa"}`},
	{name: "calls that share an index", media: sseType, merged: 2, body: sse(`{"choices":[{"delta":{"tool_calls":[{"index":0,"id":"1","function":{"name":"f","arguments":"{}"}}]}}]}`,
		`{"choices":[{"delta":{"tool_calls":[{"index":0,"id":"2","function":{"name":"g","arguments":"[]"}}]}}]}`), want: `{"tool_calls":[{"id":"1","name":"f","arguments":"{}"},{"id":"2","name":"g","arguments":"[]"}]}`},
	{name: "a completion", path: "/chat/completions", media: "application/json", usage: "0/2",
		body: "{\n" + `"model":"m","choices":[{"message":{"content":"a","tool_calls":[{"id":"1","function":{"name":"f","arguments":"{}"}},{"id":"2","function":{"name":"g","arguments":"[]"}}]},"finish_reason":"stop"}],"usage":{"prompt_tokens":0,"completion_tokens":2}}`,
		want: `{"text":"a","tool_calls":[{"id":"1","name":"f","arguments":"{}"},{"id":"2","name":"g","arguments":"[]"}],"finish_reason":"stop","model":"m","usage":{"input_tokens":0,"output_tokens":2}}`},
	{name: "a response", path: "/responses", media: "application/json", usage: "1/2",
		body: `{"object":"response","status":"incomplete","incomplete_details":{"reason":"max_output_tokens"},"output":[{"type":"reasoning","summary":[{"type":"summary_text","text":"Hm"}]},{"type":"message","content":[{"type":"output_text","text":"a"}]}],"usage":{"input_tokens":1,"output_tokens":2}}`,
		want: `{"text":"a","reasoning":"Hm","finish_reason":"max_output_tokens","usage":{"input_tokens":1,"output_tokens":2}}`},
	{name: "a message", path: "/v1/messages", media: "application/json", usage: "1/2",
		body: `{"type":"message","content":[{"type":"text","text":"a"},{"type":"tool_use","id":"1","name":"f","input":{}},{"type":"text","text":"b"}],"stop_reason":"tool_use","usage":{"input_tokens":1,"output_tokens":2}}`,
		want: `{"text":"ab","tool_calls":[{"id":"1","name":"f","arguments":"{}"}],"finish_reason":"tool_use","usage":{"input_tokens":1,"output_tokens":2}}`},
	{name: "SSE under a wrong label", media: "text/plain", body: sse(`{"type":"text-delta","id":"t","delta":"a"}`), want: `{"text":"a"}`},
	{name: "text", media: "text/plain", body: "data: 北\n\n\"\x01\xff", want: `{"text":"data: 北\n\n\"\u0001\ufffd"}`},
	{name: "home-made SSE", media: sseType, merged: 6, body: sse("a", `"b"`, `{"text":"c"}`, `{"type":"tool","content":"no"}`, "1") + "event: status\ndata: no\n\n", want: `{"text":"abc1"}`},
	{name: "counts that are none", media: sseType, merged: 1, body: sse(`{"object":"chat.completion.chunk","choices":[{"delta":{"content":"\x"}}],"usage":{"prompt_tokens":-1,"completion_tokens":1e99}}`), want: `{}`},
	{name: "plain SSE that fails in the AI SDK's words", media: sseType, merged: 2, body: sse("a", `{"type":"error","errorText":"no"}`), want: `{"text":"a"}`},
	{name: "binary", media: "audio/mpeg", body: "abc", want: `{}`},
}

func sse(data ...string) string { return "data: " + strings.Join(data, "\n\ndata: ") + "\n\n" }

func messageOf(t *testing.T, d Dialect, x Expectation, media string, events []Event) string {
	a := NewAssembler(d, x, media)
	for _, e := range events {
		a.Add(e)
	}
	a.Close()
	return normalJSON(t, "{"+string(bytes.Join(a.Fields(), nil)[1:])+"}")
}

// normalJSON sorts the fields, and drops those that say nothing.
func normalJSON(t *testing.T, text string) string {
	var fields map[string]any
	if err := json.Unmarshal([]byte(text), &fields); err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	for name, value := range fields {
		if list, ok := value.([]any); value == nil || ok && len(list) == 0 {
			delete(fields, name)
		}
	}
	sorted, _ := json.Marshal(fields)
	return string(sorted)
}

func stored(x Expectation, media, body string) (d *Decoder, events []Event) {
	d = NewDecoder("", x, http.Header{"Content-Type": {media}}, 1<<20)
	keep := func(e Event) error {
		events = append(events, Event{Name: e.Name, Data: bytes.Clone(e.Data)})
		return nil
	}
	if d.Feed([]byte(body), keep) == nil {
		_ = d.Close(nil, keep)
	}
	return d, events
}

func mergedEvents(d Dialect, x Expectation, events []Event) (merged []Event) {
	m := NewMerger(d, x)
	keep := func(_, _ []byte, name string, data []byte) []byte {
		merged = append(merged, Event{Name: name, Data: data})
		return nil
	}
	for _, e := range events {
		m.Add(nil, nil, e, keep)
	}
	m.Flush(nil, keep)
	return merged
}

func TestEachDialectGivesItsMessageMergedOrNot(t *testing.T) {
	for _, c := range answers {
		t.Run(c.name, func(t *testing.T) {
			x := Expect("", "", Request{Path: c.path, Body: []byte(c.request)})
			d, events := stored(x, c.media, c.body)
			merged := mergedEvents(d.Dialect(), x, events)
			for _, events := range [][]Event{events, merged} {
				if got, want := messageOf(t, d.Dialect(), x, c.media, events), normalJSON(t, c.want); got != want {
					t.Errorf("from %d events:\n got %s\nwant %s", len(events), got, want)
				}
			}
			var usage string
			if u := d.Usage(); u != (Usage{}) {
				usage = strconv.FormatInt(*u.Input, 10) + "/" + strconv.FormatInt(*u.Output, 10)
			}
			if c.merged > 0 && len(merged) != c.merged || usage != c.usage {
				t.Errorf("%d merged events, and the usage %q", len(merged), usage)
			}
		})
	}
}

func TestAMergedEventIsBounded(t *testing.T) {
	_, events := stored(Expectation{}, sseType, strings.Repeat(sse(`{"type":"text-delta","id":"t","delta":"0123456789"}`), 20_000))
	merged := mergedEvents(AISDK, Expectation{}, events)
	if len(merged) != 13 || len(merged[0].Data) > maxMerged+100 {
		t.Errorf("%d events, the first of %d bytes", len(merged), len(merged[0].Data))
	}
}

func FuzzAMessageIsJSONAndMergingKeepsIt(f *testing.F) {
	for _, c := range answers {
		f.Add(c.path, c.request, c.media, c.body)
	}
	f.Add("", "", sseType, sse(`{"type":"start-step"}`, `{"type":"text-delta","id":"t","delta":"a"}`, ResetStepChunk, `{"type":"tool-input-available","toolCallId":"c","input":1}`))
	f.Add("", "", sseType, sse(`{"type":"RUN_STARTED"}`, `{"type":"TEXT_MESSAGE_CHUNK","messageId":"m","delta":"a"}`, `{"type":"TEXT_MESSAGE_CHUNK","delta":"b","timestamp":1}`))
	f.Fuzz(func(t *testing.T, path, request, media, body string) {
		x := Expect("", "", Request{Path: path, Body: []byte(request)})
		d, events := stored(x, media, body)
		whole, merged := messageOf(t, d.Dialect(), x, media, events), messageOf(t, d.Dialect(), x, media, mergedEvents(d.Dialect(), x, events))
		if whole != merged {
			t.Errorf("whole %s\nmerged %s", whole, merged)
		}
	})
}
