package gateway

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams"
)

func (w *world) stored(stream string) uint64 {
	found, err := w.jetStream().Stream(w.t.Context(), stream)
	if err != nil {
		w.t.Fatal(err)
	}
	// The tenants' usage is no run's.
	info, err := found.Info(w.t.Context(), jetstream.WithSubjectFilter("rejoin.blob.usage"))
	if err != nil {
		w.t.Fatal(err)
	}
	return info.State.Msgs - info.State.Subjects["rejoin.blob.usage"]
}

func TestEveryRouteAnswersAlikeAfterCompaction(t *testing.T) {
	calls := newRecorder()
	w := newWorld(t, setup{backend: func(rw http.ResponseWriter, r *http.Request) {
		if calls.note(r); strings.HasSuffix(r.URL.Path, "/refused") {
			http.Error(rw, "no", http.StatusTeapot)
			return
		}
		rw.Header().Set("X-Request-Id", "abc")
		say(rw)
		time.Sleep(5 * time.Millisecond) // so that the first token has a time of its own
		say(rw, "data: a\n\n", "event: named\ndata: b\n\n")
	}})
	history := strings.Repeat("history ", 1000)
	starts := []object{
		{"id": "plain", "thread": "t1", "backend": "ai", "body": object{"messages": history}, "metadata": object{"k": "<é>"}},
		{"id": "state", "thread": "t2", "backend": "ai", "body": object{"messages": history, "state": object{"n": 1}}},
		{"id": "refused", "thread": "t3", "backend": "ai", "path": "/refused", "body": object{"messages": history}},
	}
	for _, start := range starts {
		w.outcome(w.start(start))
		receive(t, calls)
	}
	eventually(t, "only the requests that can be read again are kept", func() bool { return w.stored("REJOIN_BLOBS") == 2 && w.stored("REJOIN_JOBS") == 0 })
	observe := func() (seen []string) {
		ask := func(method, path string, body any, headers ...string) {
			reply := w.do(method, path, body, headers...)
			seen = append(seen, fmt.Sprintln(method, path, reply.Status, reply.Header.Get("Content-Type"), reply.Header.Get("X-Request-Id"), string(reply.Body)))
		}
		ask(get, "/v1/runs", nil)
		ask(get, "/v1/runs?status=failed", nil)
		for _, start := range starts {
			path, thread := fmt.Sprint("/v1/runs/", start["id"]), object{"threadId": start["thread"]}
			for _, view := range []string{"", "/events", "/stream", "/stream?compact=true", "/message", "/timeline"} {
				ask(get, path+view, nil)
			}
			ask(get, path+"/events", nil, "Last-Event-ID", w.run(fmt.Sprint(start["id"])).LastEventID)
			ask(get, path+"/events", nil, "Last-Event-ID", "999")
			ask(post, path+"/cancel", nil)
			ask(post, path+"/events", "1")
			ask(post, "/v1/runs", start, "Accept", "text/event-stream")
			ask(get, fmt.Sprint("/v1/threads/", start["thread"], "/run"), nil)
			for _, route := range []string{"/api/initial-state", "/api/status", "/api/resume"} {
				ask(post, route, thread)
			}
		}
		return seen
	}
	before := observe()
	if all := strings.Join(before, ""); !strings.Contains(all, `"state":{"n":1}`) || !strings.Contains(all, `{"runId":"plain","state":null}`) {
		t.Fatalf("the initial states are not in %s", all)
	}
	w.setup.store = streams.Options{CompactAfter: 100 * time.Millisecond}
	w.newNode(t)
	eventually(t, "the log is empty", func() bool { return w.stored("REJOIN_RUNS_0") == 0 })
	for i, after := range observe() {
		same(t, "a reply", after, before[i])
	}
	w.want(http.StatusCreated, post, "/v1/runs/refused/retry", nil)
	if again := receive(t, calls); !strings.Contains(again.body, history) {
		t.Fatalf("the retry sent %.100q", again.body)
	}
}
