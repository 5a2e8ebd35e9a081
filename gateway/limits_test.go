package gateway

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/streams"
)

const kib, mib = 1 << 10, 1 << 20

// endless repeats its text, and counts what is taken.
type endless struct {
	text  string
	taken int
}

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, e.text[e.taken%len(e.text):])
	e.taken += n
	return n, nil
}

func padded(prefix, suffix string, size int) string {
	return prefix + strings.Repeat("x", size-len(prefix)-len(suffix)) + suffix
}

// Not parallel, so that the process's allocations are this test's.
func TestGigabyteBodyIsRefusedUnreadAndUnheld(t *testing.T) {
	const limit = 256 * kib
	w := newSerialWorld(t, setup{
		Options: Options{MaxBodySize: limit, Backends: []Backend{{Name: "ai"}}},
		store:   streams.Options{Limits: streams.Limits{MaxEventSize: limit, MaxRunSize: limit}},
	})
	for _, c := range []struct{ path, kind, piece, code string }{
		{path: "/v1/runs", piece: "[", code: "body_too_large"},
		{path: "/v1/runs/{id}/end", piece: " ", code: "body_too_large"},
		{path: "/v1/runs/{id}/retry", piece: " ", code: "body_too_large"},
		{path: "/api/chat", piece: " ", code: "body_too_large"},
		{path: "/api/resume", piece: " ", code: "body_too_large"},
		{path: "/proxy/ai/x", piece: " ", code: "body_too_large"},
		{path: "/v1/runs/{id}/events", piece: "1", code: "body_too_large"},
		{path: "/v1/runs/{id}/events", kind: ndjson, piece: "1", code: "event_too_large"},
		{path: "/v1/runs/{id}/events", kind: sse, piece: "data: 1234567890123456789\n", code: "event_too_large"},
		{path: "/v1/runs/{id}/events", kind: ndjson, piece: "1234567890123456789\n", code: "run_too_large"},
	} {
		for _, announced := range []int64{-1, 1 << 30} {
			source := &endless{text: strings.Repeat(c.piece, 4*kib)}
			req := httptest.NewRequest(post, w.URL+strings.Replace(c.path, "{id}", w.start(nil).ID, 1), io.LimitReader(source, 1<<30))
			req.ContentLength = announced
			req.Header.Set("Content-Type", c.kind)
			resp := httptest.NewRecorder()

			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			w.gateway.ServeHTTP(resp, req)
			runtime.ReadMemStats(&after)

			refused(t, &rig.Reply{Status: resp.Code, Body: resp.Body.Bytes()}, 413, c.code, "--max-")
			if allocated := after.TotalAlloc - before.TotalAlloc; source.taken > 2*limit || allocated > 32*mib {
				t.Errorf("%+v: read %d bytes and allocated %d", c, source.taken, allocated)
			}
		}
	}
}

func TestBodyAtTheLimitIsTakenAndOneByteMoreIsNot(t *testing.T) {
	const limit = 2 * mib // past what one NATS message holds
	rec := newRecorder()
	w := newWorld(t, setup{Options: Options{MaxBodySize: limit}, backend: rec.serve})
	unannounced := func(text string) io.Reader { return struct{ io.Reader }{strings.NewReader(text)} }
	body := padded(`{"id":"t","p":"`, `"}`, limit)
	w.want(200, post, "/proxy/ai/x", body)
	w.want(200, post, "/api/chat", unannounced(body))
	for range 2 {
		same(t, "the body arrived whole", receive(t, rec).body == body, true)
	}
	refused(t, w.do(post, "/proxy/ai/x", body+" "), 413, "body_too_large", "--max-body-size")
	refused(t, w.do(post, "/api/chat", unannounced(body+" ")), 413, "body_too_large", "--max-body-size")
}

func TestEventAtTheLimitIsTakenAndOneByteMoreIsNot(t *testing.T) {
	const limit = mib + mib/2
	data := padded(`"`, `"`, limit)
	w := newWorld(t, setup{store: streams.Options{Limits: streams.Limits{MaxEventSize: limit}}, backend: func(w http.ResponseWriter, r *http.Request) {
		say(w, "data: "+data)
		if r.URL.Path == "/base/over" {
			_, _ = io.Copy(w, io.MultiReader(strings.NewReader("data: "), io.LimitReader(&endless{text: data}, 1<<30)))
		}
	}})
	run := w.start(nil)
	for kind, frame := range map[string]string{"application/json": "%s", ndjson: "%s\r\n", sse: "data: %s\n\n"} {
		w.want(200, post, run.EventsURL, fmt.Sprintf(frame, data), "Content-Type", kind)
		refused(t, w.do(post, run.EventsURL, fmt.Sprintf(frame, `"x`+data[1:]), "Content-Type", kind), 413, "event_too_large", fmt.Sprint(limit))
	}
	w.end(run) // the writer was told, so the run goes on
	w.open(run.EventsURL).finish(data, data, data, completed)

	same(t, "a backend at the limit", w.outcome(w.start(object{"backend": "ai"})), "completed")
	over := w.start(object{"backend": "ai", "path": "/over"})
	same(t, "a backend far over it", w.outcome(over), "failed/event_too_large")
	same(t, "events kept", w.run(over.ID).Events, 1)
}

func TestRunAtTheLimitIsTakenAndOneByteMoreFailsIt(t *testing.T) {
	line := strings.Repeat("1", kib)
	w := newWorld(t, setup{store: streams.Options{Limits: streams.Limits{MaxRunSize: 64 * kib}}, backend: func(w http.ResponseWriter, _ *http.Request) {
		say(w)
		_, _ = io.Copy(w, io.LimitReader(&endless{text: "data: " + line + "\n\n"}, 1<<30))
	}})
	pushed := w.start(nil)
	w.push(pushed, strings.Repeat(line+"\n", 64))
	refused(t, w.do(post, pushed.EventsURL, "1"), 413, "run_too_large", "--max-run-size")
	for _, run := range []started{pushed, w.start(object{"backend": "ai"})} {
		same(t, "outcome", w.outcome(run), "failed/run_too_large")
		same(t, "events kept", w.run(run.ID).Events, 64)
	}
}

func TestJSONDepth(t *testing.T) {
	w := newWorld(t, setup{})
	nested := func(depth int) string { return strings.Repeat("[", depth) + `"[[{{\"["` + strings.Repeat("]", depth) }
	run := w.start(`{"metadata":` + nested(127) + "}")
	w.want(200, post, run.EventsURL, nested(128))
	for _, depth := range []int{129, mib} {
		refused(t, w.do(post, run.EventsURL, nested(depth)), 400, "json_too_deep", "--max-json-depth")
		for _, path := range []string{"/v1/runs", "/api/chat", "/api/status"} {
			refused(t, w.do(post, path, `{"metadata":`+nested(depth-1)+"}"), 400, "json_too_deep", "--max-json-depth")
		}
	}
}

func TestMetadataAndHeadersOfAStartAreBounded(t *testing.T) {
	w := newWorld(t, setup{Options: Options{Backends: []Backend{{Name: "ai"}}}})
	metadata := func(size int) string { return `{"metadata":` + padded(`"`, `"`, size) + "}" }
	headers := func(size int) object {
		return object{"backend": "ai", "headers": object{"a": strings.Repeat("b", size-1)}}
	}
	w.start(metadata(16 * kib))
	w.start(headers(64 * kib))
	for _, over := range []int{1, mib} {
		refused(t, w.do(post, "/v1/runs", metadata(16*kib+over)), 400, "bad_request", "16384")
		refused(t, w.do(post, "/v1/runs", headers(64*kib+over)), 400, "bad_request", "65536")
	}
}

// burst starts many runs at once and counts the replies by status and code.
func burst(c caller, starts int) map[string]int {
	replies := make(chan string)
	for range starts {
		go func() {
			reply, err := c.Do(c.t.Context(), post, "/v1/runs", nil)
			if err != nil {
				replies <- err.Error()
				return
			}
			replies <- strings.TrimSpace(fmt.Sprint(reply.Status, " ", reply.Code(), " ", reply.Header.Get("Retry-After")))
		}()
	}
	counts := map[string]int{}
	for range starts {
		counts[<-replies]++
	}
	return counts
}

func TestLiveRunsAreLimitedForEachTenant(t *testing.T) {
	opts := withAuth()
	opts.MaxLiveRuns = 5
	w := newWorld(t, setup{Options: opts})
	acme := w.as(acmeKey)
	first := acme.start(object{"id": "first"})
	acme.start(object{"thread": "t"})
	same(t, "60 starts", burst(acme, 60), map[string]int{"201": 3, "429 too_many_runs 1": 57})
	refused(t, w.newNode(t).as(userJWT(t, "acme", "ann")).do(post, "/v1/runs", nil), 429, "too_many_runs", "--max-live-runs")
	same(t, "runs listed", len(acme.listed("")), 5)

	acme.want(200, post, "/v1/runs", object{"id": "first"})
	acme.start(object{"thread": "t", "on_conflict": "replace"})
	w.as(betaKey).start(nil)
	acme.end(first)
	acme.start(nil)
}

func TestStartRateIsLimitedForEachTenant(t *testing.T) {
	opts := withAuth()
	opts.StartRate = 0.001 // nothing is earned back while the test runs
	w := newWorld(t, setup{Options: opts})
	acme := w.as(acmeKey)
	acme.start(object{"id": "first"})
	same(t, "100 starts", burst(acme, 100), map[string]int{"429 rate_limited 1000": 100})
	acme.want(200, post, "/v1/runs", object{"id": "first"})
	w.as(betaKey).start(nil)

	w.StartRate = 4
	quick := w.newNode(t).as(acmeKey)
	same(t, "a second's worth at once", burst(quick, 4), map[string]int{"201": 4})
	eventually(t, "the rate allows another", func() bool { return quick.do(post, "/v1/runs", nil).Status == 201 })
}

func TestReadersAndUploadsAreLimitedForEachGateway(t *testing.T) {
	w := newWorld(t, setup{Options: Options{MaxReaders: 3}})
	run := w.start(object{"thread": "t"})
	body, _ := w.upload(run.EventsURL)
	write(t, body, "1\n")
	first, second := w.open(run.EventsURL), w.open(run.StreamURL)
	first.expect("1")
	second.expect("1")
	for range 30 {
		for _, path := range []string{run.EventsURL, run.StreamURL, "/v1/threads/t/events"} {
			reply := w.do(get, path, nil)
			refused(t, reply, 503, "too_many_readers", "--max-readers")
			same(t, "Retry-After", reply.Header.Get("Retry-After"), 1)
		}
	}
	if reply := w.want(200, get, run.EventsURL, nil, "Accept", sse); !strings.Contains(string(reply.Body), "retry: ") {
		t.Errorf("an EventSource was not told to come back: %v", reply)
	}
	refused(t, w.do(post, "/v1/runs", nil, "Accept", sse), 503, "too_many_readers", "")
	same(t, "runs", w.listed(""), []string{run.ID})

	second.Close()
	eventually(t, "the place is free", func() bool { return w.metric("readers") == 1 })
	w.open(run.EventsURL).expect("1")
}

func TestFullStoreRefusesStartsAndStillEndsRuns(t *testing.T) {
	w := newWorld(t, setup{store: streams.Options{MaxStore: 4 * mib}})
	run, bystander := w.start(nil), w.start(nil)
	event := padded(`"`, `"`, 100*kib)
	var reply *rig.Reply
	for range 100 {
		if reply = w.do(post, run.EventsURL, event); reply.Status != 200 {
			break
		}
	}
	refused(t, reply, 507, "store_full", "full")
	same(t, "outcome", w.outcome(run), "failed/run_too_large")
	eventually(t, "starts are refused", func() bool { reply = w.do(post, "/v1/runs", nil); return reply.Status != 201 })
	refused(t, reply, 507, "store_full", "--max-store")
	same(t, "Retry-After", reply.Header.Get("Retry-After"), 60)
	w.end(bystander)

	w.want(204, del, run.path(), nil)
	eventually(t, "the delete makes room", func() bool { return w.do(post, "/v1/runs", nil).Status == 201 })
}

func TestRunsThatNobodyWritesEnd(t *testing.T) {
	w := newWorld(t, setup{store: streams.Options{Limits: streams.Limits{IdleTimeout: 300 * time.Millisecond}}})
	pushed, untaken := w.start(nil), w.start(object{"task": "summarise"})
	same(t, "a pushed run", w.outcome(pushed), "failed/stalled")
	same(t, "a task with no producer", w.outcome(untaken), "failed/stalled")
	if text := w.run(untaken.ID).Error; !strings.Contains(text, `task "summarise"`) {
		t.Errorf("the error does not name the task: %s", text)
	}
}
