package producer_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

const (
	savedA  = "data: A\n\nevent: rejoin.checkpoint\ndata: 1\n\n"
	handing = "event: rejoin.handover\ndata: 2\n\n"
	// A scripted reply may end in cut, or be one of the others.
	cut, hangUp, promise = "<cut>", "<hang up>", "<promise>"
)

// scripted gives each call the next reply, and the last again. calls says what each was sent: attempt/checkpoint/Last-Event-ID.
func (f *fixture) scripted(replies ...string) (url string, calls func() string) {
	var mu sync.Mutex
	var got []string
	url = f.serve(func(w http.ResponseWriter, r *http.Request) {
		var body struct{ RejoinCheckpoint json.RawMessage }
		_ = json.NewDecoder(r.Body).Decode(&body)
		if resumed := r.Header.Get("Rejoin-Resumed") == "true"; resumed != (body.RejoinCheckpoint != nil) {
			f.Errorf("Rejoin-Resumed is %t beside the checkpoint %q", resumed, body.RejoinCheckpoint)
		}
		mu.Lock()
		reply := replies[min(len(got), len(replies)-1)]
		got = append(got, strings.TrimRight(fmt.Sprintf("%s/%s/%s", r.Header.Get("Rejoin-Attempt"), body.RejoinCheckpoint, r.Header.Get("Last-Event-ID")), "/"))
		mu.Unlock()
		var status int
		if _, err := fmt.Sscan(reply, &status); err == nil {
			w.WriteHeader(status)
			return
		}
		reply, promises := strings.CutPrefix(reply, promise)
		if promises {
			w.Header().Set("Rejoin-End-Marker", "rejoin.done")
		}
		frames, breaks := strings.CutSuffix(reply, cut)
		if reply != hangUp {
			sendSSE(w, frames)
		}
		if breaks || reply == hangUp {
			panic(http.ErrAbortHandler)
		}
	})
	return url, func() string {
		mu.Lock()
		defer mu.Unlock()
		return strings.Join(got, " ")
	}
}

func (f *fixture) attempts(id string) string {
	entries, _, err := f.store.Timeline(f.ctx, scope, id)
	f.ok(err)
	var reasons []string
	for _, m := range entries {
		if m.Kind == "attempt" {
			reasons = append(reasons, m.Reason)
		}
	}
	return strings.Join(reasons, " ")
}

func TestARunGoesOnAfterItsBackendOnlyIfItMay(t *testing.T) {
	t.Parallel()
	const chunk, failure = `{"object":"chat.completion.chunk","choices":[]}`, `{"type":"error","errorText":"oops"}`
	type list = []string
	for _, c := range []struct {
		name, recovery, body string
		replies              list
		events               list
		calls, attempts, why string
	}{
		{name: "a broken connection", replies: list{savedA + "data: B\n\n" + cut, "data: C\n\n"},
			events: list{"A", "B", "rewind", "C", "completed"}, calls: "1 2/1", attempts: "started backend_lost"},
		{name: "half an event", replies: list{savedA + `data: {"b`, "data: C\n\n"}, events: list{"A", "C", "completed"}, calls: "1 2/1"},
		{name: "no end marker", replies: list{"data: " + chunk + "\n\nevent: rejoin.checkpoint\ndata: 1\n\n", "data: [DONE]\n\n"},
			events: list{chunk, "[DONE]", "completed"}, calls: "1 2/1"},
		{name: "no end marker where one was promised", replies: list{promise + savedA, promise + "data: C\n\nevent: rejoin.done\ndata: {}\n\n"},
			events: list{"A", "C", "completed"}, calls: "1 2/1"},
		{name: "a restart uses one attempt", replies: list{savedA + cut, "502", hangUp, "503", "503", "data: C\n\n"},
			events: list{"A", "C", "completed"}, calls: "1 2/1 2/1 2/1 2/1 2/1", attempts: "started backend_lost"},
		{name: "the last id", recovery: "last-event-id", replies: list{"id: a\ndata: A\n\ndata: B\n\n" + cut, "data: B\n\nid: c\ndata: C\n\n" + cut, "data: D\n\n"},
			events: list{"A", "B", "C", "D", "completed"}, calls: "1 2//a 3//c"},
		{name: "from nothing", recovery: "restart", replies: list{hangUp, "data: A\n\n" + cut, "data: B\n\n"},
			events: list{"A", "rewind", "B", "completed"}, calls: "1 2 3"},
		{name: "handovers", replies: list{savedA + "data: B\n\n" + handing + "data: late\n\n", "503", "data: C\n\n" + handing, handing, handing, "data: D\n\n"},
			events: list{"A", "B", "C", "D", "completed"}, calls: "1 1/2 1/2 1/2 1/2 1/2", attempts: "started" + strings.Repeat(" backend_handover", 4)},
		{name: "a handover by id", recovery: "last-event-id", replies: list{"id: a\ndata: A\n\n" + handing, "data: B\n\n"}, events: list{"A", "B", "completed"}, calls: "1 1//a"},

		{name: "no checkpoint", replies: list{"data: A\n\n" + cut}, events: list{"A", "failed truncated"}, calls: "1", attempts: "started"},
		{name: "no id", recovery: "last-event-id", replies: list{savedA + cut}, events: list{"A", "failed truncated"}, calls: "1"},
		{name: "no answer", replies: list{hangUp}, events: list{"failed backend_unreachable"}, calls: "1"},
		{name: "a first 503", recovery: "restart", replies: list{"503"}, events: list{"failed backend_error"}, calls: "1"},
		{name: "an error", replies: list{savedA + "event: error\ndata: oops\n\n" + cut}, events: list{"A", "oops", "failed backend_error"}, calls: "1"},
		{name: "an error and a handover", replies: list{"data: " + failure + "\n\n" + handing}, events: list{failure, "failed backend_error"}, calls: "1"},
		{name: "a refusal of the repeat", replies: list{savedA + "data: B\n\n" + cut, "500"}, events: list{"A", "B", "failed backend_error"}, calls: "1 2/1"},
		{name: "too many losses", replies: list{savedA + cut, cut}, events: list{"A", "failed truncated"}, calls: "1 2/1 3/1", why: "--max-attempts"},
		{name: "a body with no room for a checkpoint", body: "[]", replies: list{savedA + handing}, events: list{"A", "failed truncated"}, calls: "1", why: "no JSON object"},
		{name: "a handover that is not JSON", replies: list{"event: rejoin.handover\ndata: soon\n\n"}, events: list{"failed backend_error"}, calls: "1", why: "rejoin.handover event whose data is not JSON"},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := newFixture(t)
			url, calls := f.scripted(c.replies...)
			f.proxy(producer.Options{}, url, c.recovery)
			_, _, err := f.store.Start(f.ctx, scope, streams.Start{ID: "r", Backend: "b", DropRequest: true, Request: wire.Request{Body: []byte(c.body)}.Encode()})
			f.ok(err)
			run := f.expect("r", c.events...)
			if attempts := f.attempts("r"); calls() != c.calls || c.attempts != "" && attempts != c.attempts || !strings.Contains(run.End.Error, c.why) {
				t.Errorf("calls %q, attempts %q, error %q", calls(), attempts, run.End.Error)
			}
		})
	}
}

func TestABackendThatStaysAwayFailsTheRunWithAllItsEvents(t *testing.T) {
	t.Parallel()
	for _, away := range []string{"503", hangUp, handing} {
		f := newFixture(t)
		url, _ := f.scripted(savedA+"data: B\n\n"+handing, away)
		f.produce(producer.Options{}, func(p *producer.Producer) error {
			return p.Proxy(producer.Backend{Name: "b", URL: url, RecoveryTimeout: 200 * time.Millisecond})
		})
		f.request("r", "")
		if run := f.expect("r", "A", "B", "failed backend_unreachable"); !strings.Contains(run.End.Error, "not back within 200ms (recovery-timeout)") || run.End.Refused {
			t.Errorf("after %q: %+v", away, run.End)
		}
	}
}

func TestRunsThatWaitForTheirBackendCanBeCancelledAndMoved(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	var back atomic.Bool
	dying := make(chan struct{})
	url := f.serve(func(w http.ResponseWriter, r *http.Request) {
		if back.Load() {
			sendSSE(w, "data: C\n\n")
			return
		}
		if r.Header.Get("Rejoin-Attempt") == "1" {
			sendSSE(w, savedA+"data: B\n\n")
			<-dying
		}
		panic(http.ErrAbortHandler)
	})
	drain := f.proxy(producer.Options{}, url, "")
	for _, id := range []string{"cancelled", "moved"} {
		f.request(id, "")
		f.awaitEvents(id, 2)
	}
	close(dying)
	for f.attempts("cancelled") == "started" || f.attempts("moved") == "started" {
		time.Sleep(5 * time.Millisecond)
	}
	_, err := f.store.Cancel(f.ctx, scope, "cancelled")
	f.ok(err)
	f.expect("cancelled", "A", "B", "cancelled requested")

	drain()
	f.proxy(producer.Options{}, url, "")
	for strings.Count(f.attempts("moved"), " ") < 2 {
		time.Sleep(5 * time.Millisecond)
	}
	back.Store(true)
	if run := f.expect("moved", "A", "B", "rewind", "C", "completed"); run.Attempt != 2 || f.attempts("moved") != "started backend_lost producer_handover" {
		t.Errorf("attempt %d, after %s", run.Attempt, f.attempts("moved"))
	}
}
