package gateway

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/streams"
)

type assembled struct {
	Status, Text string
	LastEventID  string `json:"last_event_id"`
	FirstToken   *int   `json:"first_token_ms"`
}

func (c caller) message(run started) assembled {
	c.t.Helper()
	return parse[assembled](c.t, c.want(200, get, run.path()+"/message", nil))
}

func delta(text string) string { return fmt.Sprintf(`{"type":"text-delta","id":"t","delta":%q}`, text) }

func TestAMessageIsWhatStandsAndFollowingContinuesIt(t *testing.T) {
	proceed := make(chan struct{})
	w := newWorld(t, setup{Options: Options{Auth: auth.Options{Keys: []string{"a-key-that-is-long-enough"}}}, backend: func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Rejoin-Attempt") == "1" {
			say(w, "data: "+delta("a"), "event: rejoin.checkpoint\ndata: 1", "data: "+delta("void"))
			panic(http.ErrAbortHandler)
		}
		say(w, "data: "+delta("b"))
		<-proceed
		say(w, "data: "+delta("c"))
		hang(r)
	}})
	c := w.as("a-key-that-is-long-enough")
	run, other := c.start(object{"backend": "ai"}), c.start(nil)
	same(t, "the message of an empty run", string(c.do(get, other.path()+"/message", nil).Body),
		`{"status":"running","last_event_id":null,"first_token_ms":null,"text":null,"reasoning":null,"tool_calls":[],"finish_reason":null,"model":null,"usage":null}`+"\n")
	refused(t, w.as(other.ReadToken).do(get, run.path()+"/message", nil), 404, "not_found", "another run")
	refused(t, w.do(get, run.path()+"/message", nil), 401, "unauthorized", "")

	var m assembled
	eventually(t, "the second attempt speaks", func() bool { m = w.as(run.ReadToken).message(run); return m.Text == "ab" })
	rest := c.open(run.StreamURL, "Last-Event-ID", m.LastEventID)
	close(proceed)
	rest.expect(delta("c"))
	c.want(200, post, run.path()+"/cancel", nil)
	ended := c.message(run)
	same(t, "the partial answer", []any{ended.Status, ended.Text, *ended.FirstToken}, []any{"cancelled", "abc", *m.FirstToken})
	c.want(204, get, run.EventsURL, nil, "Last-Event-ID", ended.LastEventID)
}

func TestAMessageStaysWithinTheMemoryBudget(t *testing.T) {
	w := newWorld(t, setup{store: streams.Options{Memory: 24 << 20}})
	run, line := w.start(nil), strings.Repeat("x", 1<<10)
	for range 3 {
		w.push(run, strings.Fields(strings.Repeat(line+" ", 1<<10))...)
	}
	same(t, "its length", len(w.message(run).Text), 3<<20)
	w.push(run, strings.Fields(strings.Repeat(line+" ", 1<<11))...)
	refused(t, w.do(get, run.path()+"/message", nil), 413, "message_too_large", "read its stream")
	eventually(t, "all memory is back", func() bool { return w.node.store.Memory().Used() == 0 })
}

func TestACompactReplayMergesItsHistoryAndThenGoesLive(t *testing.T) {
	w := newWorld(t, setup{})
	run, start := w.start(nil), `{"type":"text-start","id":"t"}`
	first := w.push(run, start, delta("a"))
	last := w.push(run, delta("b"), delta("c"))
	compact := w.open(run.StreamURL + "?compact=true")
	same(t, "the id of the merged event", compact.expect(start, delta("abc")), last)
	w.push(run, delta("d"), delta("e"))
	compact.expect(delta("d"), delta("e"))
	w.end(run)

	w.open(run.StreamURL, "Rejoin-Compact", "true").finish(start, delta("abcde"))
	w.open(run.StreamURL, "Rejoin-Compact", "TRUE", "Last-Event-ID", first).finish(delta("bcde"))
	w.open(run.StreamURL, "Rejoin-Compact", compact.Header.Get("Rejoin-Compact")).finish(start, delta("abc"), delta("d"), delta("e"))
	w.open(run.StreamURL+"?compact=false", "Last-Event-ID", last).finish(delta("d"), delta("e"))
	refused(t, w.do(get, run.StreamURL+"?compact=1", nil), 400, "bad_request", "use true or false")
	refused(t, w.do(get, run.StreamURL, nil, "Rejoin-Rewind", "yes"), 400, "bad_request", "reset-step")
}

func TestEveryRawViewCanBeCompact(t *testing.T) {
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, _ *http.Request) {
		say(w, "data: "+delta("a"), "data: "+delta("b"), "data: [DONE]")
	}})
	w.openWith(post, "/proxy/ai/x?y=1", "{}", "Rejoin-Run-Id", "r", "Rejoin-Thread", "t").finish(delta("a"), delta("b"), "[DONE]")
	w.openWith(post, "/proxy/ai/x?compact=true&y=1", "{}", "Rejoin-Run-Id", "r", "Rejoin-Thread", "t").finish(delta("ab"), "[DONE]")
	w.open("/api/chat/t/stream?ended=true&compact=true").finish(delta("ab"), "[DONE]")
	w.open("/agui/ai?runId=r&compact=true").finish(delta("ab"), "[DONE]")
	w.openWith(post, "/proxy/ai/x?compact=mine", "{}").finish(delta("a"), delta("b"), "[DONE]")
	reply := w.want(200, post, "/api/resume", object{"threadId": "t"}, "Rejoin-Compact", "true")
	same(t, "the history's length", reply.Header.Get("Aui-Replay-Content-Length"), len(reply.Body))
	same(t, "its events", strings.Count(string(reply.Body), "data: "), 2)
}

func TestTokensAreCountedForEveryCallUnderBoundedLabels(t *testing.T) {
	const operator = "an-operator-key-that-is-long"
	w := newWorld(t, setup{Options: Options{Auth: auth.Options{OperatorKeys: []string{operator}}}, backend: func(w http.ResponseWriter, r *http.Request) {
		say(w, `data: {"object":"chat.completion.chunk","choices":[],"usage":{"prompt_tokens":5,"completion_tokens":2}}`, "event: rejoin.checkpoint\ndata: 1")
		if r.URL.Path == "/base/whole" || r.Header.Get("Rejoin-Attempt") == "2" {
			say(w, "data: [DONE]")
		}
	}})
	c := w.as(operator)
	c.want(200, post, "/proxy/ai/twice", "{}", "Rejoin-Tenant", "acme")
	for i := range 101 {
		c.want(200, post, "/proxy/ai/whole", "{}", "Rejoin-Tenant", fmt.Sprint("t", i))
	}
	c.reach(map[string]float64{
		`tokens_total{backend="ai",kind="input",tenant="acme"}`: 10, `tokens_total{backend="ai",kind="output",tenant="t98"}`: 2,
		`tokens_total{backend="ai",kind="output",tenant="(other)"}`: 4,
	})
}

func TestABackendCanOptInToResetStep(t *testing.T) {
	const step, reset = `{"type":"start-step"}`, `{"type":"reset-step"}`
	seen := make(chan struct{})
	w := newWorld(t, setup{Options: Options{Heartbeat: time.Hour}, backend: func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Rejoin-Rewind", "reset-step")
		if r.Header.Get("Rejoin-Attempt") == "1" {
			say(w, "event: rejoin.checkpoint\ndata: 1", "data: "+step, "data: "+delta("void"))
			<-seen
			return
		}
		say(w, "data: "+step, "data: "+delta("a"), "data: [DONE]")
	}})
	run := w.start(object{"backend": "ai"})
	raw := w.open(run.StreamURL)
	void := raw.expect(step, delta("void"))
	close(seen)
	raw.finish(reset, delta("a"), "[DONE]")
	w.open(run.StreamURL, "Last-Event-ID", void).finish(reset, delta("a"), "[DONE]")
	w.open(run.StreamURL).finish(step, delta("a"), "[DONE]")
}
