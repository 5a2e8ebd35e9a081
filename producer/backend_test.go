package producer_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

func (f *fixture) serve(handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	f.Cleanup(server.Close)
	return server.URL
}

func (f *fixture) proxy(opts producer.Options, url, recovery string) (drain func()) {
	return f.produce(opts, func(p *producer.Producer) error {
		return p.Proxy(producer.Backend{Name: "b", URL: url, Recovery: recovery})
	})
}

func (f *fixture) request(id, path string) {
	f.Helper()
	_, _, err := f.store.Start(f.ctx, scope, streams.Start{ID: id, Backend: "b", Request: wire.Request{Path: path}.Encode()})
	f.ok(err)
}

func (f *fixture) awaitEvents(id string, count int64) {
	for {
		run, err := f.store.Get(f.ctx, scope, id)
		if f.ok(err); run.Events >= count {
			return
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func sendSSE(w http.ResponseWriter, frames string) {
	w.Header().Set("Content-Type", "text/event-stream")
	_, _ = fmt.Fprint(w, frames)
	_ = http.NewResponseController(w).Flush()
}

func TestNothingOutsideTheBackendURLIsCalled(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	var strays atomic.Int32
	url := f.serve(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/api/moved" {
			strays.Add(1)
		}
		http.Redirect(w, r, "/private", http.StatusTemporaryRedirect)
	})
	f.proxy(producer.Options{}, url+"/api", "")
	for _, path := range []string{"/moved", "/../private", "/%2e%2e/private"} {
		f.request(path, path)
		if run := f.expect(path, "failed backend_error"); path == "/moved" && !strings.Contains(run.End.Error, "redirects are not followed") {
			t.Errorf("the error is %q", run.End.Error)
		}
	}
	if strays.Load() > 0 {
		t.Fatal("a URL outside the backend's was called")
	}
}

func TestAnAnswerIsCompleteAtItsEndMarkerThoughTheBackendLingers(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	const chunk = `{"object":"chat.completion.chunk","choices":[]}`
	f.proxy(producer.Options{}, f.serve(func(w http.ResponseWriter, r *http.Request) {
		sendSSE(w, "data: "+chunk+"\n\ndata: [DONE]\n\n")
		<-r.Context().Done()
	}), "")
	f.request("r", "")
	f.expect("r", chunk, "[DONE]", "completed")
}

func TestLastEventIDRecoverySkipsWhatFollowedTheLastID(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	url := f.serve(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Last-Event-ID") == "a b" {
			sendSSE(w, "data: B\n\ndata: C\n\nid: d\ndata: D\n\n")
			return
		}
		sendSSE(w, "id: a b\ndata: A\n\ndata: B\n\n")
		<-r.Context().Done()
	})
	drain := f.proxy(producer.Options{DrainTimeout: time.Millisecond}, url, "last-event-id")
	f.request("r", "")
	f.awaitEvents("r", 2)
	drain()
	f.proxy(producer.Options{}, url, "last-event-id")
	f.expect("r", "A", "B", "C", "D", "completed")
}

func TestATakeoverJudgesTheAnswerByAllOfItsEvents(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	const begun, finished, failure = `{"type":"RUN_STARTED"}`, `{"type":"RUN_FINISHED"}`, `{"type":"error","errorText":"oops"}`
	url := f.serve(func(w http.ResponseWriter, r *http.Request) {
		switch again := r.Header.Get("Rejoin-Attempt") != "1"; {
		case again && r.URL.Path == "/whole":
			sendSSE(w, "")
			return
		case r.URL.Path == "/whole":
			sendSSE(w, "data: "+begun+"\n\nid: 1\ndata: "+finished+"\n\n")
		case again:
			t.Error("a request was repeated after its backend had reported an error")
		default:
			sendSSE(w, "data: "+failure+"\n\nid: 1\ndata: {\"type\":\"start\"}\n\n")
		}
		<-r.Context().Done()
	})
	drain := f.proxy(producer.Options{DrainTimeout: time.Millisecond}, url, "last-event-id")
	for _, id := range []string{"whole", "failed"} {
		f.request(id, "/"+id)
		f.awaitEvents(id, 2)
	}
	drain()
	f.proxy(producer.Options{}, url, "last-event-id")
	f.expect("whole", begun, finished, "completed")
	f.expect("failed", failure, `{"type":"start"}`, "failed backend_error")
}
