package streams_test

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rejoin-stream/rejoin/streams"
)

// race starts a run on each of several stores at once, and counts those that were created.
func (w *world) race(describe func(i int) streams.Start, allowed error) int32 {
	var (
		racers  sync.WaitGroup
		created atomic.Int32
	)
	stores := []*streams.Store{w.store, w.open(nil)}
	for i := range 8 {
		racers.Go(func() {
			_, fresh, err := stores[i%2].Start(w.ctx, w.scope, describe(i))
			if err != nil && !errors.Is(err, allowed) {
				w.Error(err)
			}
			if fresh {
				created.Add(1)
			}
		})
	}
	racers.Wait()
	return created.Load()
}

func (w *world) list(scope streams.Scope, f streams.Filter) (ids []string) {
	w.Helper()
	for {
		page, err := w.store.List(w.ctx, scope, f)
		w.ok(err)
		if f.Limit > 0 && len(page.Runs) > f.Limit {
			w.Fatalf("a page of %d", len(page.Runs))
		}
		for _, run := range page.Runs {
			ids = append(ids, run.ID)
		}
		if f.Cursor = page.Next; f.Cursor == "" {
			return ids
		}
	}
}

var starting = []behaviour{
	{"twin_starts_make_one_run", func(w *world) {
		same := streams.Start{ID: "r", Thread: "t", Identity: [][]byte{[]byte("same")}}
		if created := w.race(func(int) streams.Start { return same }, nil); created != 1 {
			w.Fatalf("%d runs were created", created)
		}
		w.same(w.list(w.scope, streams.Filter{}), "r")
		w.same(w.list(w.scope, streams.Filter{Thread: "t"}), "r")
		if jobs := w.stored("REJOIN_JOBS"); jobs != 1 {
			w.Fatalf("%d jobs", jobs)
		}
		_, _, err := w.store.Start(w.ctx, w.scope, streams.Start{ID: "r", Thread: "t", Identity: [][]byte{[]byte("other")}})
		w.fails(err, streams.ErrIDTaken)
	}},
	{"a_thread_has_one_live_run", func(w *world) {
		if created := w.race(func(int) streams.Start { return streams.Start{Thread: "t"} }, streams.ErrThreadBusy); created != 1 {
			w.Fatalf("%d runs were created", created)
		}
		if created := w.race(func(int) streams.Start { return streams.Start{Thread: "t", Replace: true} }, nil); created != 8 {
			w.Fatalf("%d runs replaced another", created)
		}
		latest, _, err := w.store.LatestRun(w.ctx, w.scope, "t")
		w.ok(err)
		w.same(w.list(w.scope, streams.Filter{Status: streams.Running}), latest.ID)
		for _, id := range w.list(w.scope, streams.Filter{Thread: "t"})[1:] {
			if end := w.get(id).End; end == nil || end.Reason != streams.Replaced {
				w.Fatalf("run %s ended as %+v", id, end)
			}
		}
	}},
	{"a_start_that_died_after_its_claim_does_not_block_the_thread", func(w *world) {
		subject := "rejoin.thread." + strings.ReplaceAll(w.scope.Tenant, "/", "%2F") + ".t"
		_, err := w.jetStream().Publish(w.ctx, subject, []byte(`{"id":"late"}`))
		w.ok(err)
		if run := w.start(streams.Start{ID: "next", Thread: "t"}); run.Status != streams.Running {
			w.Fatalf("the next run is %s", run.Status)
		}
		if late := w.start(streams.Start{ID: "late"}); late.End == nil || late.End.Reason != streams.Replaced {
			w.Fatalf("the late run is %+v", late)
		}
	}},
	{"a_cancel_waits_for_its_run_but_not_for_anothers", func(w *world) {
		ann, bob := streams.Scope{Tenant: w.scope.Tenant, User: "u1"}, streams.Scope{Tenant: w.scope.Tenant, User: "u2"}
		for id, c := range map[string]struct {
			starter streams.Scope
			want    streams.Status
		}{"own": {ann, streams.Cancelled}, "other": {bob, streams.Queued}} {
			early, err := w.store.Cancel(w.ctx, ann, id)
			w.ok(err)
			run, _, err := w.store.Start(w.ctx, c.starter, streams.Start{ID: id, Task: "nobody"})
			w.ok(err)
			if early != nil || run.Status != c.want {
				w.Fatalf("run %s is %s", id, run.Status)
			}
		}
		w.same(w.replay("own").items, "<cancelled>")
		_, err := w.store.Cancel(w.ctx, ann, "other")
		w.fails(err, streams.ErrNotFound)
	}},
	{"ids_never_reach_other_runs", func(w *world) {
		ids := []string{"a", "a.b", "*", ">", "a.>", "%2E", ".", "%", "a b", "北京", strings.Repeat("é", 128)}
		for _, id := range ids {
			w.start(streams.Start{ID: id, Thread: id})
			writer := w.push(w.store, id, streams.AnyIndex)
			w.write(writer, id)
			w.complete(writer)
		}
		for _, id := range ids {
			w.same(w.replay(id).items, id, completed)
			w.same(w.list(w.scope, streams.Filter{Thread: id}), id)
		}
		for _, bad := range []string{"a\nb", "\xff", "a\u0085", strings.Repeat("x", 257)} {
			_, _, err := w.store.Start(w.ctx, w.scope, streams.Start{ID: bad})
			w.fails(err, streams.ErrInvalid)
		}
	}},
	{"listing_is_newest_first_however_sparse", func(w *world) {
		user := streams.Scope{Tenant: w.scope.Tenant, User: "u1"}
		var all, own, cancelled []string
		for i, id := range numbers(1, 150) {
			scope := w.scope
			if i < 25 || i%60 == 0 { // dense at first, then far apart
				scope, own = user, append(own, id)
			}
			_, _, err := w.store.Start(w.ctx, scope, streams.Start{ID: id})
			w.ok(err)
			if all = append(all, id); i%17 == 0 {
				_, err = w.store.Cancel(w.ctx, w.scope, id)
				w.ok(err)
				cancelled = append(cancelled, id)
			}
		}
		slices.Reverse(all)
		slices.Reverse(own)
		slices.Reverse(cancelled)
		w.same(w.list(w.scope, streams.Filter{}), all...)
		w.same(w.list(user, streams.Filter{Limit: 2}), own...)
		w.same(w.list(w.scope, streams.Filter{Limit: 4, Status: streams.Cancelled}), cancelled...)
		w.same(w.list(w.scope, streams.Filter{Status: streams.Running}), slices.DeleteFunc(all, func(id string) bool { return slices.Contains(cancelled, id) })...)
		w.same(w.list(streams.Scope{Tenant: "nobody"}, streams.Filter{}))
	}},
	{"a_request_opens_only_with_a_listed_secret", func(w *world) {
		request := []byte(strings.Repeat("confidential ", 200_000))
		run := w.start(streams.Start{ID: "r", Task: "nobody", Request: request})
		rotated := w.open(func(o *streams.Options) { o.Secrets = append([]string{"a newer secret"}, o.Secrets...) })
		got, err := rotated.Request(w.ctx, run)
		w.ok(err)
		w.same([]string{string(got)}, string(request))
		stranger := w.open(func(o *streams.Options) { o.Secrets = []string{"a newer secret"} })
		if _, err := stranger.Request(w.ctx, run); err == nil || !strings.Contains(err.Error(), "--old-secret") {
			w.Fatalf("got %v", err)
		}
	}},
}
