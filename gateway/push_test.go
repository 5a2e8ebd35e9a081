package gateway

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func TestPushTakesThreeFormats(t *testing.T) {
	w := newWorld(t, setup{})
	run := w.start(nil)
	same(t, "status", run.Status, "running")
	w.want(200, post, run.EventsURL, "{\n\"a\": 1\n}")
	w.want(200, post, run.EventsURL+"?event=tool", "null")
	w.want(200, post, run.EventsURL, "\uFEFF{\"b\":1}\r\n\r\n{\"b\":2}", "Content-Type", "Application/X-NDJSON; charset=utf-8")
	totals := parse[rig.Run](t, w.want(200, post, run.EventsURL+"?end=true", "event: delta\ndata: c\r\n\r\n: ping\n\ndata:\n\n", "Content-Type", sse))
	ended := w.run(run.ID)
	same(t, "totals", []any{totals.Events, totals.LastEventID}, []any{6, ended.LastEventID})
	w.open(run.EventsURL).finish("{\n\"a\": 1\n}", "tool null", `{"b":1}`, `{"b":2}`, "delta c", "", completed)
}

func TestEventsAreDeliveredWhileTheUploadIsOpen(t *testing.T) {
	w := newWorld(t, setup{})
	run := w.start(nil)
	events := w.newNode(t).open(run.EventsURL)
	events.expect(live)
	body, reply := w.upload(run.EventsURL + "?end=true")
	write(t, body, "1\n\"\xE5\x8C")
	events.expect("1")
	write(t, body, "\x97\"\n")
	events.expect(`"北"`)
	_ = body.Close()
	same(t, "events", parse[rig.Run](t, receive(t, reply)).Events, 2)
	events.finish(completed)
}

func TestBrokenUploadKeepsWholeEventsAndDoesNotComplete(t *testing.T) {
	w := newWorld(t, setup{})
	run := w.start(nil)
	events := w.open(run.EventsURL)
	body, reply := w.upload(run.EventsURL + "?end=true")
	write(t, body, "1\n2")
	events.expect("1")
	body.CloseWithError(errors.New("the app crashed"))
	receive(t, reply)
	eventually(t, "only the reader is left", func() bool { return w.gateway.streams.Used() == 1 })

	refused(t, w.do(post, run.EventsURL+"?end=true", "data: 22\n\ndata: {\"a\":", "Content-Type", sse), 400, "truncated", "has 2 events")
	same(t, "status", w.run(run.ID).Status, "running")
	w.end(run)
	events.finish("22", completed)
}

func TestEventIndexMakesAPushSafeToRepeat(t *testing.T) {
	w := newWorld(t, setup{})
	other, run := w.newNode(t), w.start(nil)
	send := func(c caller, query string, from, to int) *rig.Reply {
		return c.do(post, run.EventsURL+query, strings.Join(numbers(from, to), "\n"), "Content-Type", ndjson, "Rejoin-Event-Index", fmt.Sprint(from-1))
	}
	stored := func(reply *rig.Reply) int { return parse[rig.Run](t, reply).Events }
	same(t, "new", stored(send(w.caller, "", 1, 3)), 3)
	same(t, "repeated", stored(send(w.caller, "", 1, 3)), 3)
	same(t, "overlapping, elsewhere", stored(send(other.caller, "", 3, 5)), 5)
	same(t, "at a head that has moved", stored(send(w.caller, "", 4, 6)), 6)
	refused(t, send(w.caller, "", 8, 9), 409, "event_gap", "again from 6")
	same(t, "the last", stored(send(w.caller, "?end=true", 7, 8)), 8)
	same(t, "the last, repeated", stored(send(other.caller, "?end=true", 7, 8)), 8)
	refused(t, send(w.caller, "", 8, 9), 409, "run_ended", "completed")
	w.open(run.EventsURL).finish(append(numbers(1, 8), completed)...)
}

func TestRacingCopiesOfAPushStoreEachEventOnce(t *testing.T) {
	w := newWorld(t, setup{})
	nodes, run := []*node{w.node, w.newNode(t)}, w.start(nil)
	var writers sync.WaitGroup
	for i := range 4 {
		writers.Go(func() {
			for n := range 30 {
				if err := nodes[i%2].Post(t.Context(), run.EventsURL, n+1, nil, "Rejoin-Event-Index", fmt.Sprint(n)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	w.end(run)
	w.open(run.EventsURL).finish(append(numbers(1, 30), completed)...)
}

// An empty push is how a writer that lost count asks where the run stands.
func TestEmptyPushTellsTheTruth(t *testing.T) {
	w := newWorld(t, setup{})
	other, run := w.newNode(t), w.start(nil)
	w.push(run, "1")
	other.push(run, "2")
	same(t, "events", parse[rig.Run](t, w.want(200, post, run.EventsURL, "", "Content-Type", ndjson)).Events, 2)
	other.want(204, del, run.path(), nil)
	refused(t, w.do(post, run.EventsURL, "", "Content-Type", ndjson), 404, "not_found", "")
}

func TestCancelEndsAnOpenUpload(t *testing.T) {
	w := newWorld(t, setup{})
	run := w.start(nil)
	body, reply := w.upload(run.EventsURL)
	write(t, body, "1\n")
	w.open(run.EventsURL).expect("1")
	w.newNode(t).want(200, post, run.path()+"/cancel", nil)
	refused(t, receive(t, reply), 409, "run_ended", "cancelled")
	refused(t, w.do(post, run.EventsURL, "2"), 409, "run_ended", "cancelled")
	refused(t, w.do(post, run.path()+"/end", nil), 409, "run_ended", "cancelled")
}

func TestBadPushNamesItsCauseAndStoresNothing(t *testing.T) {
	w := newWorld(t, setup{})
	run := w.start(nil)
	for _, c := range []struct{ query, kind, index, body, code, cause string }{
		{body: "not json", code: "bad_json", cause: "application/x-ndjson"},
		{body: "1\n2\n", code: "bad_json", cause: "one JSON value"},
		{body: "", code: "bad_json", cause: "one JSON value"},
		{query: "?event=rejoin.end", body: "1", code: "bad_request", cause: "reserved"},
		{query: "?event=a%0Aid:%209", body: "1", code: "bad_request", cause: "one line"},
		{query: "?event=" + strings.Repeat("e", 257), body: "1", code: "bad_request", cause: "256"},
		{query: "?end=maybe", body: "1", code: "bad_request", cause: "true or false"},
		{index: "-1", body: "1", code: "bad_request", cause: "Rejoin-Event-Index"},
		{kind: sse, body: "event: rejoin.end\ndata: 1\n\n", code: "bad_request", cause: "reserved"},
		{kind: sse, body: "{\"a\":1}\n", code: "bad_request", cause: ""},
		{kind: ndjson, body: "[\n  {\"a\": 1}\n]\n", code: "bad_json", cause: "each line"},
		{kind: ndjson, body: "{\"a\":\"caf\xE9\"}\n", code: "bad_request", cause: "not valid UTF-8"},
		{kind: sse, body: "data: caf\xE9\n\n", code: "bad_request", cause: "not valid UTF-8"},
		{kind: ndjson, body: "\xFF\xFE1\x00\n\x002\x00\n\x00", code: "bad_request", cause: "UTF-16"},
	} {
		refused(t, w.do(post, run.EventsURL+c.query, c.body, "Content-Type", c.kind, "Rejoin-Event-Index", c.index), 400, c.code, c.cause)
	}
	same(t, "events", w.run(run.ID).Events, 0)
	refused(t, w.do(post, "/v1/runs/unknown/events", "1"), 404, "not_found", "unknown")
	task := w.start(object{"task": "t"})
	refused(t, w.do(post, task.EventsURL, "1"), 409, "wrong_state", "a producer")
	refused(t, w.do(post, task.path()+"/end", nil), 409, "wrong_state", "cancel")
}

func TestEndSetsTheOutcomeOnce(t *testing.T) {
	w := newWorld(t, setup{})
	run := w.start(nil)
	end := run.path() + "/end"
	refused(t, w.do(post, end, object{"status": "cancelled"}), 400, "bad_request", "completed or failed")
	refused(t, w.do(post, end, object{"status": "completed", "error": "x"}), 400, "bad_request", "no error")
	for range 2 {
		w.want(200, post, end, object{"status": "failed", "error": "line\n\nevent: x"})
	}
	refused(t, w.do(post, end, nil), 409, "run_ended", "failed")
	w.open(run.EventsURL).finish(`rejoin.end {"status":"failed","reason":"task_error","error":"line\n\nevent: x"}`)

	wordy := w.start(nil)
	w.want(200, post, wordy.path()+"/end", object{"error": strings.Repeat("北", 1<<19)})
	if got := w.run(wordy.ID); got.Status != "failed" || len(got.Error) > 4096 || !strings.HasSuffix(got.Error, "北…") {
		t.Errorf("%s with an error of %d bytes", got.Status, len(got.Error))
	}
}
