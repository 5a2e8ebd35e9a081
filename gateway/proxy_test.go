package gateway

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/producer"
)

const chatPath = "/proxy/ai/chat/completions"

// held is a backend whose every call waits for the test to answer it.
type held chan *heldCall

type heldCall struct {
	received
	method string
	steps  chan func(http.ResponseWriter)
	gone   <-chan struct{}
}

func newHeld() held { return make(held, 100) }

func (h held) serve(w http.ResponseWriter, r *http.Request) {
	call := &heldCall{newRecorder().note(r), r.Method, make(chan func(http.ResponseWriter), 10), r.Context().Done()}
	for h <- call; ; {
		select {
		case step, more := <-call.steps:
			if !more {
				return
			}
			step(w)
		case <-call.gone:
			return
		}
	}
}

func (c *heldCall) say(frames ...string) {
	c.steps <- func(w http.ResponseWriter) { say(w, frames...) }
}

func (c *heldCall) reply(status int, contentType, body string, headers ...string) {
	c.steps <- func(w http.ResponseWriter) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
	close(c.steps)
}

// later makes a request in the background. hangUp is the caller's time-out.
func (c caller) later(method, path string, body any, headers ...string) (reply <-chan *rig.Reply, hangUp func()) {
	ctx, cancel := context.WithCancel(c.t.Context())
	replies, over := make(chan *rig.Reply, 1), make(chan struct{})
	go func() {
		defer close(over)
		got, err := c.Do(ctx, method, path, body, headers...)
		if err != nil {
			got = &rig.Reply{Body: []byte(err.Error())}
		}
		replies <- got
	}()
	return replies, func() { cancel(); <-over }
}

func shown(reply *rig.Reply) string { return fmt.Sprint(reply.Status, " ", string(reply.Body)) }

func TestAnEarly200IsSentOnlyWhenTheTypeIsCertain(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{Options: Options{Heartbeat: 10 * time.Millisecond}, backend: backend.serve})
	mcp, _ := w.later(post, "/proxy/ai/mcp", `{"jsonrpc":"2.0","id":1,"method":"ping"}`, "Accept", "application/json, "+sse, "Rejoin-Run-Id", "mcp")
	mcpCall := receive(t, backend)
	second, _ := w.later(get, "/v1/runs/mcp/stream", nil)

	ollama, err := w.HTTP.Post(w.URL+"/proxy/ai/api/chat", "application/json", strings.NewReader(`{"model":"m"}`))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = ollama.Body.Close() }()
	beats := make([]byte, 5) // the other two have been waiting for longer
	if _, err := io.ReadFull(ollama.Body, beats); err != nil {
		t.Fatal(err)
	}
	receive(t, backend).reply(200, ndjson, `{"model":"m","done":true}`+"\n")
	rest, _ := io.ReadAll(ollama.Body)
	same(t, "Ollama's reply", []string{ollama.Header.Get("Content-Type"), strings.Trim(string(beats)+string(rest), " ")}, []string{ndjson, `{"model":"m","done":true}` + "\n"})

	const result = `{"jsonrpc":"2.0","id":1,"result":{}}`
	mcpCall.reply(200, "application/json", result, "Mcp-Session-Id", "s")
	for _, reply := range []*rig.Reply{receive(t, mcp), receive(t, second)} {
		same(t, "the reply", []string{shown(reply), reply.Header.Get("Content-Type"), reply.Header.Get("Mcp-Session-Id")}, []string{"200 " + result, "application/json", "s"})
	}
}

func TestAHeadDoesNotWaitForTheFirstEvent(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{Options: Options{Heartbeat: time.Hour}, backend: backend.serve})
	heads := make(chan string, 1)
	go func() {
		reply, err := w.HTTP.Post(w.URL+"/proxy/ai/v1/chat/completions", "application/json", strings.NewReader(`{"stream":true}`))
		if err != nil {
			heads <- err.Error()
			return
		}
		heads <- reply.Header.Get("X-Request-Id")
		_ = reply.Body.Close()
	}()
	call := receive(t, backend)
	defer close(call.steps)
	call.steps <- func(w http.ResponseWriter) {
		w.Header().Set("X-Request-Id", "r1")
		w.Header().Set("Content-Type", "text/event-stream")
		_ = http.NewResponseController(w).Flush()
	}
	same(t, "the header", []string{receive(t, heads)}, []string{"r1"})
}

func TestARefusalAfterAHeartbeatKeepsItsTypeAndMessage(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{Options: Options{Heartbeat: 10 * time.Millisecond}, backend: backend.serve})
	feed := w.openWith(post, chatPath, `{"stream":true}`)
	receive(t, backend).reply(429, "application/json", `{"error":{"type":"rate_limit_error","message":"slow down"}}`)
	feed.finish(`error {"type":"error","errorText":"the backend answered 429 Too Many Requests: slow down","error":{"type":"rate_limit_error","message":"slow down"}}`)
}

func TestAnErrorFrameDoesNotEndABackendThatGoesOn(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	const failure, rest = `{"type":"error","errorText":"oops"}`, `{"type":"finish"}`
	run := w.start(object{"backend": "ai"})
	call := receive(t, backend)
	call.say("data: " + failure)
	feed := w.open(run.StreamURL)
	feed.expect(failure)
	call.say("data: "+rest, "data: [DONE]")
	feed.finish(rest, "[DONE]")
	same(t, "the end", []string{w.outcome(run), w.run(run.ID).Error}, "[failed/backend_error oops]")
}

func TestAnErrorAndThenSilenceEndsWithThatError(t *testing.T) {
	s := setup{backend: func(w http.ResponseWriter, r *http.Request) {
		say(w, "event: error\ndata: oops")
		hang(r)
	}}
	s.store.Limits.IdleTimeout = 3 * time.Second
	w := newWorld(t, s)
	same(t, "the end", w.outcome(w.start(object{"backend": "ai"})), "failed/backend_error")
}

func TestALargeImageArrivesWithDefaultSettings(t *testing.T) {
	event := `{"b64_json":"` + strings.Repeat("x", 12<<20) + `"}`
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, _ *http.Request) { say(w, "data: "+event) }})
	reply := w.want(200, post, "/proxy/ai/images/generations", `{"stream":true}`)
	same(t, "the event came", strings.HasSuffix(string(reply.Body), "\ndata: "+event+"\n\n"), true)
	same(t, "the status", w.run(reply.Header.Get("Rejoin-Run-Id")).Status, "completed")
}

func TestEveryMethodReachesABackendThatHoldsNoKey(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	for _, method := range []string{"GET", "HEAD", "PUT", "PATCH", "DELETE", "OPTIONS", "QUERY"} {
		replies, _ := w.later(method, "/proxy/ai/a%2Fb?c=d", "body", "Last-Event-ID", "theirs")
		call := receive(t, backend)
		call.reply(200, "text/plain", "abc", "Etag", `"1"`, "Content-Length", "3")
		reply := receive(t, replies)
		same(t, "the request", []string{call.method, call.uri, call.body, call.header.Get("Last-Event-ID")}, []string{method, "/base/a%2Fb?c=d", "body", "theirs"})
		if same(t, "Etag", reply.Header.Get("Etag"), `"1"`); method == "HEAD" {
			same(t, "the length", reply.Header.Get("Content-Length"), 3)
		} else {
			same(t, method, shown(reply), "200 abc")
		}
	}
	refused(t, w.do("PUT", "/proxy/other/x", nil), 400, "unknown_backend", "--backend")
}

func TestABackendThatHoldsTheOperatorsKeyTakesOnlyItsMethods(t *testing.T) {
	t.Parallel()
	for allowed, methods := range map[string][]string{"POST": nil, "GET, POST": {"GET", "POST"}} {
		rec := newRecorder()
		w := newSerialWorld(t, setup{Options: withAuth(), backend: rec.serve, proxy: producer.Backend{Headers: map[string]string{"X-Key": "k"}, Methods: methods}})
		refused(t, w.do("PUT", "/proxy/ai/files/1", nil), 401, "unauthorized", "credential")
		reply := w.as(acmeKey).do(del, "/proxy/ai/files/1", nil)
		refused(t, reply, 405, "method_not_allowed", "methods setting")
		same(t, "Allow, and the calls made", []any{reply.Header.Get("Allow"), len(rec)}, []any{allowed, 0})
		same(t, "a GET is served", w.as(acmeKey).do(get, "/proxy/ai/models", nil).Status == 200, methods != nil)
	}
}

func TestAGETEndsWithItsCallerUnlessItIsNamed(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	_, leaveNamed := w.later(get, "/proxy/ai/x", nil, "Rejoin-Run-Id", "named")
	receive(t, backend)
	_, leave := w.later(get, "/proxy/ai/mcp", nil, "Accept", sse)
	call := receive(t, backend)
	leaveNamed()
	leave()
	receive(t, call.gone)
	same(t, "the named run", w.run("named").Status, "running")
}

func TestChallengesAndRedirectsPassThrough(t *testing.T) {
	backend := newHeld()
	w := newWorld(t, setup{backend: backend.serve})
	for _, tt := range []struct {
		status             int
		header, sent, want string
	}{
		{401, "WWW-Authenticate", `Bearer resource_metadata="x"`, `Bearer resource_metadata="x"`},
		{307, "Location", "/base/mcp/?a=b", "/proxy/ai/mcp/?a=b"},
		{308, "Location", w.backendURL + "/v2", "/proxy/ai/v2"},
		{201, "Location", "1", "/proxy/ai/dir/1"},
		{200, "Location", "/threads/t/runs/r/stream", "/threads/t/runs/r/stream"},
		{307, "Location", "/basement", ""},
	} {
		replies, _ := w.later(post, "/proxy/ai/dir/x", "{}")
		receive(t, backend).reply(tt.status, "text/plain", "", tt.header, tt.sent)
		got := receive(t, replies)
		same(t, tt.sent, []any{got.Status, got.Header.Get(tt.header)}, []any{tt.status, tt.want})
	}
}
