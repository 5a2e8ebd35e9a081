package gateway

import (
	"encoding/json"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const replaced = `rejoin.end {"status":"cancelled","reason":"replaced","error":null}`

func TestThreadHasOneLiveRun(t *testing.T) {
	w := newWorld(t, setup{})
	latest := func() string { return parse[rig.Run](t, w.do(get, "/v1/threads/t/run", nil)).ID }
	refused(t, w.do(get, "/v1/threads/t/run", nil), 404, "not_found", "no run")
	first := w.start(object{"id": "1", "thread": "t"})
	refused(t, w.do(post, "/v1/runs", object{"id": "2", "thread": "t"}), 409, "thread_busy", "on_conflict")
	same(t, "after a rejected start", latest(), "1")

	second := w.start(object{"id": "2", "thread": "t", "on_conflict": "replace"})
	w.open(first.EventsURL).finish(replaced)
	w.want(200, post, "/v1/runs", object{"id": "1", "thread": "t", "on_conflict": "replace"})
	same(t, "a late repeat replaces nothing", w.run("2").Status, "running")
	w.end(second)
	same(t, "after an end", latest(), "2")
	w.want(204, del, w.start(object{"thread": "t"}).path(), nil)
	same(t, "after a delete", latest(), "2")
}

func TestRacingStartsLeaveOneLiveRunInAThread(t *testing.T) {
	w := newWorld(t, setup{})
	nodes := []*node{w.node, w.newNode(t)}
	for conflict, want := range map[string]string{"reject": "[201 409 409 409 409 409]", "replace": "[201 201 201 201 201 201]"} {
		statuses := make([]int, 6)
		var starts sync.WaitGroup
		for i := range statuses {
			starts.Go(func() {
				if reply, err := nodes[i%2].Do(t.Context(), post, "/v1/runs", object{"thread": conflict, "on_conflict": conflict}); err == nil {
					statuses[i] = reply.Status
				}
			})
		}
		starts.Wait()
		slices.Sort(statuses)
		same(t, conflict, statuses, want)
		same(t, "live runs", w.listed("status=running&thread="+conflict), []string{parse[rig.Run](t, w.do(get, "/v1/threads/"+conflict+"/run", nil)).ID})
	}
}

// step reads a thread's next event that has an id, with a run's opening cut down to "run ID".
func (f feed) step() (text, id string) {
	f.t.Helper()
	event := f.next()
	for event.ID == "" {
		event = f.next()
	}
	if event.Name != "rejoin.run" {
		return show(event), event.ID
	}
	var run rig.Run
	if err := json.Unmarshal([]byte(event.Data), &run); err != nil {
		f.t.Fatal(err)
	}
	return "run " + run.ID, event.ID
}

func TestFollowingAThreadSpansRunsAndResumesAnywhere(t *testing.T) {
	w := newWorld(t, setup{})
	const path = "/v1/threads/t/events"
	follower := w.newNode(t).open(path)
	var texts, ids []string
	follow := func(want ...string) {
		t.Helper()
		for _, text := range want {
			got, id := follower.step()
			same(t, "event", got, text)
			texts, ids = append(texts, text), append(ids, id)
		}
	}
	a := w.start(object{"id": "a", "thread": "t"})
	w.push(a, "1", "2")
	follow("run a", "1", "2")
	elsewhere := w.start(object{"thread": "other"})
	w.push(elsewhere, "x")
	b := w.start(object{"id": "b", "thread": "t", "on_conflict": "replace"})
	w.end(b)
	follow(replaced, "run b", completed)
	w.push(w.start(object{"id": "c", "thread": "t"}), "3")
	follow("run c", "3")

	for i, cursor := range append([]string{""}, ids[:len(ids)-1]...) {
		resumed := w.open(path, "Last-Event-ID", cursor)
		for j := i; j < len(ids); j++ {
			text, id := resumed.step()
			same(t, "after "+cursor, text+" "+id, texts[j]+" "+ids[j])
		}
		resumed.Close()
	}

	_, foreign := w.open("/v1/threads/other/events").step()
	place, own, _ := strings.Cut(ids[1], "-")
	for _, cursor := range []string{"x", own, place + "-", place + "-x", place + "-9999", "9999-0", foreign} {
		refused(t, w.do(get, path, nil, "Last-Event-ID", cursor), 400, "bad_cursor", "")
	}
	w.want(204, del, a.path(), nil)
	refused(t, w.do(get, path, nil, "Last-Event-ID", ids[1]), 410, "expired", "from its start")
}
