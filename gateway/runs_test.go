package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/producer"
)

func TestRunShowsEachStageOfItsLife(t *testing.T) {
	release := make(chan struct{})
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, r *http.Request) {
		say(w, "data: 1")
		select {
		case <-release:
		case <-r.Context().Done():
		}
	}})
	reply := w.want(201, post, "/v1/runs", `{"id":"r1","thread":"t1","backend":"ai","metadata":{"n":12345678901234567890}}`)
	run := parse[started](t, reply)
	same(t, "links", []string{reply.Header.Get("Location"), run.EventsURL, run.StreamURL}, "[/v1/runs/r1 /v1/runs/r1/events /v1/runs/r1/stream]")
	stage := func(reply *rig.Reply) string {
		f := parse[map[string]json.RawMessage](t, reply)
		set := func(name string) bool { return string(f[name]) != "null" }
		same(t, "what never changes", fmt.Sprintf("%s %s %s", f["thread"], f["backend"], f["metadata"]), `"t1" "ai" {"n":12345678901234567890}`)
		return fmt.Sprintf("%s attempt=%s events=%s started=%v ended=%v", f["status"], f["attempt"], f["events"], set("started_at"), set("ended_at"))
	}
	same(t, "at first", stage(reply), `"queued" attempt=0 events=0 started=false ended=false`)

	events := w.open(run.EventsURL)
	id := events.expect("1")
	same(t, "last event id", w.run("r1").LastEventID, id)
	same(t, "midway", stage(w.do(get, run.path(), nil)), `"running" attempt=1 events=1 started=true ended=false`)
	close(release)
	id = events.expect(completed)
	same(t, "last event id", w.run("r1").LastEventID, id)
	same(t, "at last", stage(w.do(get, run.path(), nil)), `"completed" attempt=1 events=1 started=true ended=true`)
}

func TestStartSendsItsRequestToTheBackendOrTask(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{backend: rec.serve, tasks: map[string]producer.Task{"echo": func(_ context.Context, run *producer.Run) error {
		var input json.RawMessage
		return errors.Join(run.Input(&input), run.Emit("echo", input))
	}}})
	w.openWith(post, "/v1/runs", `{"id":"a b","backend":"ai","path":"/chat?x=1","headers":{"x-model":"m"},"body":{"n":1e400}}`).finish("hello", completed)
	got := receive(t, rec)
	same(t, "request", []string{got.uri, got.body, got.header.Get("Content-Type"), got.header.Get("X-Model")}, `[/base/chat?x=1 {"n":1e400} application/json m]`)
	same(t, "our headers", []string{got.header.Get("Rejoin-Run-Id"), got.header.Get("Rejoin-Attempt")}, "[a%20b 1]")

	w.start(object{"backend": "ai", "headers": object{"Content-Type": "text/plain"}, "body": "a\n\"b\""})
	same(t, "a text body", receive(t, rec).body, "a\n\"b\"")
	w.openWith(post, "/v1/runs", `{"task":"echo","input":[1,"北"]}`).finish(`echo [1,"北"]`, completed)
}

func TestRepeatedStartIsTheSameRun(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{backend: rec.serve})
	nodes := []*node{w.node, w.newNode(t)}
	const request = `{"id":"r1","thread":"t","backend":"ai","body":{"a":1}}`
	statuses := make([]int, 8)
	var starts sync.WaitGroup
	for i := range statuses {
		starts.Go(func() {
			if reply, err := nodes[i%2].Do(t.Context(), post, "/v1/runs", request); err == nil {
				statuses[i] = reply.Status
			}
		})
	}
	starts.Wait()
	slices.Sort(statuses)
	same(t, "statuses of racing starts", statuses, "[200 200 200 200 200 200 200 201]")

	first := w.openWith(post, "/v1/runs", request).rest()
	w.openWith(post, "/v1/runs", request, "Last-Event-ID", first[0].ID).finish(completed)
	w.want(204, post, "/v1/runs", request, "Accept", sse, "Last-Event-ID", first[1].ID)
	w.want(200, post, "/v1/runs", "{\"body\": {\n \"a\": 1}, \"thread\":\"t\", \"backend\":\"ai\"}", "Idempotency-Key", "r1")
	for _, change := range [][2]string{{`"a":1`, `"a":2`}, {`"t"`, `"u"`}, {`"body"`, `"path":"/x","body"`}, {`"body"`, `"metadata":1,"body"`}} {
		refused(t, w.do(post, "/v1/runs", strings.Replace(request, change[0], change[1], 1)), 409, "id_taken", "another id")
	}
	// A cursor says that the caller has begun to read, so it must never start a run.
	refused(t, w.do(post, "/v1/runs", `{"backend":"ai"}`, "Accept", sse, "Last-Event-ID", first[0].ID), 400, "bad_cursor", "second run")
	refused(t, w.do(post, "/v1/runs", `{"id":"r2","backend":"ai"}`, "Accept", sse, "Last-Event-ID", first[0].ID), 404, "not_found", "resume")
	same(t, "backend calls", len(rec), 1)
	same(t, "runs", w.listed(""), "[r1]")
}

func TestOddIDsAreOrdinaryAndApart(t *testing.T) {
	w := newWorld(t, setup{})
	ids := []string{
		"a", "A", "a.b", "a.*", "*", ">", "a b", "a+b", "a/b", "a%2Fb", "a/events", "%", "%zz", "?x=1#y", ".", "..", `"\`, "<b>", "北京🙂",
		"\u00e9", "e\u0301", " ", "0", "null", strings.Repeat("x", 256), strings.Repeat("é", 128),
	}
	runs := make([]started, len(ids))
	for i, id := range ids {
		runs[i] = w.start(object{"id": id, "thread": id})
		w.push(runs[i], fmt.Sprint(i))
	}
	for i, id := range ids {
		same(t, "id", w.end(runs[i]).ID, id)
		events := w.open(runs[i].EventsURL)
		events.finish(fmt.Sprint(i), completed)
		same(t, "Rejoin-Run-Id", events.Header.Get("Rejoin-Run-Id"), url.PathEscape(id))
		same(t, "thread's run", parse[rig.Run](t, w.do(get, "/v1/threads/"+url.PathEscape(id)+"/run", nil)).ID, id)
		same(t, "thread's list", w.listed("thread="+url.QueryEscape(id)), []string{id})
		w.want(204, del, runs[i].path(), nil)
	}
}

func TestBadIDsAreRefusedOnEveryRoute(t *testing.T) {
	w := newWorld(t, setup{})
	for id, cause := range map[string]string{strings.Repeat("x", 257): "257 bytes", "a\nb": "control", "a\x00": "control", "a\u0085": "control", "\xff": "UTF-8"} {
		for _, route := range routeNames(w.gateway) {
			if strings.Contains(route, "{id}") || strings.Contains(route, "{thread}") {
				method, path, _ := strings.Cut(strings.NewReplacer("{id}", url.PathEscape(id), "{thread}", url.PathEscape(id)).Replace(route), " ")
				refused(t, w.do(method, path, "{}"), 400, "bad_request", cause)
			}
		}
		if cause != "UTF-8" {
			refused(t, w.do(post, "/v1/runs", object{"id": id}), 400, "bad_request", cause)
			refused(t, w.do(post, "/v1/runs", object{"thread": id}), 400, "bad_request", cause)
		}
	}
	same(t, "runs", w.listed(""), "[]")
}

func TestCancelOnAnotherGatewayStopsTheBackend(t *testing.T) {
	closed := make(chan struct{})
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, r *http.Request) {
		say(w, "data: 1", "data: 2", "data: 3")
		hang(r)
		close(closed)
	}})
	other := w.newNode(t)
	run := w.start(object{"backend": "ai"})
	events := w.open(run.EventsURL)
	events.expect("1", "2", "3")
	first := parse[rig.Run](t, other.want(200, post, run.path()+"/cancel", nil))
	same(t, "outcome", first.Status+"/"+first.Reason, "cancelled/requested")
	same(t, "a second cancel", parse[rig.Run](t, other.want(200, post, run.path()+"/cancel", nil)), first)
	receive(t, closed)
	events.finish(cancelled)
	other.open(run.EventsURL).finish("1", "2", "3", cancelled)
}

func TestCancelThatOvertakesItsStartWins(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{backend: rec.serve})
	same(t, "reply", parse[object](t, w.want(202, post, "/v1/runs/r1/cancel", nil)), object{"id": "r1", "status": "cancelled"})
	refused(t, w.do(get, "/v1/runs/r1", nil), 404, "not_found", "r1")
	w.open(w.start(object{"id": "r1", "backend": "ai"}).EventsURL).finish(cancelled)

	later := w.start(object{"id": "r2", "backend": "ai"})
	same(t, "outcome", w.outcome(later), "completed")
	same(t, "the only backend call", receive(t, rec).header.Get("Rejoin-Run-Id"), "r2")
	same(t, "a cancel after the end", parse[rig.Run](t, w.want(200, post, later.path()+"/cancel", nil)).Status, "completed")
}

func TestACancelWhoseRunIsLostMeanwhileAnswersAsForNoRun(t *testing.T) {
	w := newWorld(t, setup{})
	js := w.jetStream()
	log, err := js.Stream(t.Context(), "REJOIN_RUNS_0")
	if err == nil {
		_, err = js.Conn().Subscribe("rejoin.control.>", func(ask *nats.Msg) { _ = errors.Join(log.Purge(t.Context()), ask.Respond(nil)) })
	}
	if err = errors.Join(err, js.Conn().Flush()); err != nil {
		t.Fatal(err)
	}
	w.want(202, post, w.start(object{"id": "r"}).path()+"/cancel", nil)
	same(t, "its repeated start", w.start(object{"id": "r"}).Status, "cancelled")
	for _, path := range []string{"/api/cancel", "/api/chat/t/stop"} {
		w.start(object{"thread": "t"})
		w.want(200, post, path, object{"threadId": "t"})
	}
}

func TestListIsNewestFirstFilteredAndPaged(t *testing.T) {
	w := newWorld(t, setup{})
	same(t, "an empty list", string(w.do(get, "/v1/runs", nil).Body), `{"next_cursor":null,"runs":[]}`+"\n")
	var all, ended []string
	for i := range 53 {
		run := w.start(object{"id": fmt.Sprint(i), "thread": fmt.Sprint("t", i%50), "on_conflict": "replace"})
		if all = slices.Insert(all, 0, run.ID); i%10 == 5 {
			ended = slices.Insert(ended, 0, w.end(run).ID)
		}
	}
	w.start(object{"id": "waits", "task": "nobody's"})
	all = slices.Insert(all, 0, "waits")

	same(t, "the default page", len(parse[page](t, w.do(get, "/v1/runs", nil)).Runs), 50)
	for _, limit := range []string{"7", "54", "200"} {
		same(t, "limit "+limit, w.listed("limit="+limit), all)
	}
	same(t, "completed", w.listed("status=completed&limit=2"), ended)
	same(t, "cancelled", w.listed("status=cancelled"), "[2 1 0]")
	same(t, "queued", w.listed("status=queued"), "[waits]")
	same(t, "running", len(w.listed("status=running&limit=20")), 45)
	same(t, "a thread", w.listed("thread=t1&limit=1"), "[51 1]")
	same(t, "a thread and a status", w.listed("thread=t1&status=running"), "[51]")

	first := parse[page](t, w.do(get, "/v1/runs?limit=2", nil))
	w.start(object{"id": "newer"})
	w.want(204, del, "/v1/runs/52", nil)
	same(t, "the page after changes", parse[page](t, w.do(get, "/v1/runs?limit=1&cursor="+first.Next, nil)).Runs[0].ID, "51")

	for _, query := range []string{"limit=0", "limit=201", "limit=ten", "status=done"} {
		refused(t, w.do(get, "/v1/runs?"+query, nil), 400, "bad_request", query[:5])
	}
	refused(t, w.do(get, "/v1/runs?cursor=x", nil), 400, "bad_cursor", "next_cursor")
}

func TestDeleteStopsARunAndLeavesNothing(t *testing.T) {
	closed := make(chan struct{})
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, r *http.Request) {
		say(w, "event: rejoin.checkpoint\ndata: 1", "data: 1")
		hang(r)
		close(closed)
	}})
	run := w.start(object{"thread": "t", "backend": "ai", "body": object{"prompt": strings.Repeat("p", 1<<20)}})
	events := w.open(run.EventsURL)
	cursor := events.expect("1")
	w.want(204, del, run.path(), nil)
	receive(t, closed)
	events.finish(cancelled)

	for _, path := range []string{run.path(), run.EventsURL, run.StreamURL, run.path() + "/timeline", "/v1/threads/t/run"} {
		refused(t, w.do(get, path, nil), 404, "not_found", "")
	}
	refused(t, w.do(del, run.path(), nil), 404, "not_found", "")
	same(t, "runs", w.listed(""), "[]")
	health, err := w.node.store.Health(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, stream := range health.Streams {
		same(t, "messages in "+stream.Name, w.stored(stream.Name), 0)
	}

	again := w.start(object{"id": run.ID})
	w.push(again, "new")
	refused(t, w.do(get, again.EventsURL, nil, "Last-Event-ID", cursor), 400, "bad_cursor", cursor)
}

func TestRetryContinuesFromTheCheckpoint(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{producer: producer.Options{MaxAttempts: 1}, backend: func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(rec.note(r).body, "rejoinCheckpoint") {
			say(w, "data: C")
			return
		}
		say(w, "data: A", "event: rejoin.checkpoint\ndata: {\"step\":1}", "data: B")
		panic(http.ErrAbortHandler)
	}})
	failed := w.start(object{"thread": "t", "backend": "ai", "body": object{"q": 1}})
	same(t, "outcome", w.outcome(failed), "failed/truncated")
	receive(t, rec)

	retry := parse[started](t, w.want(201, post, failed.path()+"/retry", object{"id": "again"}))
	same(t, "the retry", []string{retry.ID, retry.RetryOf, retry.Thread}, []string{"again", failed.ID, "t"})
	w.open(retry.EventsURL).finish("A", "C", completed)
	var body object
	_ = json.Unmarshal([]byte(receive(t, rec).body), &body)
	same(t, "the repeated body", body, object{"q": 1, "rejoinCheckpoint": object{"step": 1}})
	w.want(200, post, failed.path()+"/retry", nil, "Idempotency-Key", "again")
	same(t, "further backend calls", len(rec), 0)
	same(t, "the old run", w.run(failed.ID).Events, 2)

	refused(t, w.do(post, failed.path()+"/retry", object{"id": failed.ID}), 409, "id_taken", "")
	refused(t, w.do(post, retry.path()+"/retry", nil), 409, "wrong_state", "only a failed run")
	pushed := w.start(object{"thread": "t"})
	refused(t, w.do(post, failed.path()+"/retry", nil), 409, "thread_busy", pushed.ID)
	w.want(200, post, pushed.path()+"/end", object{"status": "failed"})
	refused(t, w.do(post, pushed.path()+"/retry", nil), 409, "wrong_state", "pushed")
}
