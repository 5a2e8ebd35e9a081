package streams_test

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/streams"
)

// compactUntil has a store compact until the tenant has so many records left in the logs.
func (w *world) compactUntil(left uint64) {
	w.Helper()
	store := w.open(func(o *streams.Options) { o.Manage, o.CompactAfter = true, 100*time.Millisecond })
	ctx, stop := context.WithCancel(w.ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		store.Sweep(ctx, streams.Limits{})
	}()
	defer func() { stop(); <-done }()
	for w.stored("REJOIN_RUNS") > left {
		time.Sleep(200 * time.Millisecond) // each look is a new connection
		w.ok(w.ctx.Err())
	}
}

func TestCompaction(t *testing.T) { eachOnItsOwnServer(t, compactions) }

var compactions = []behaviour{
	{"a_live_run_stays_and_holds_nobody_up", func(w *world) {
		live := w.begin(w.store, "live")
		for _, id := range numbers(1, 8) {
			w.complete(w.begin(w.store, id))
		}
		w.compactUntil(1)
		w.write(live, "a")
		w.complete(live)
		w.compactUntil(0) // by a process that knows nothing of the first
		w.same(w.replay("live").items, "a", completed)
	}},
	{"a_follower_that_fell_behind_goes_on_in_the_archive", func(w *world) {
		writer := w.begin(w.store, "r")
		large := strings.Repeat("x", 600<<10)
		got := w.follow(w.reader(w.store, "r", streams.Cursor{}), func() {
			w.writeEach(writer, "a", large, large, large, "b")
			w.complete(writer)
			w.compactUntil(0)
		})
		w.same(got.items, "a", large, large, large, "b", completed)
	}},
	{"a_tenants_share_follows_what_the_streams_hold", func(w *world) {
		agrees := func(when string) {
			w.eventually("the share is right "+when, func() bool {
				health, err := w.store.Health(w.ctx)
				w.ok(err)
				var stored, counted int64
				for _, stream := range health.Streams {
					stored += int64(stream.Bytes)
				}
				for _, share := range health.Tenants {
					counted += share.Held
				}
				return max(stored-counted, counted-stored) < stored/10+5000
			})
		}
		random := func() (text string) {
			for range 2000 {
				text += rand.Text()
			}
			return text
		}
		writers := map[string]*streams.Writer{}
		for _, id := range numbers(1, 3) {
			w.start(streams.Start{ID: id, Request: []byte(random()), DropRequest: id == "1"})
			writers[id] = w.push(w.store, id, streams.AnyIndex)
			w.writeEach(writers[id], strings.Repeat(random(), 4), "small")
			w.ok(errors.Join(writers[id].Checkpoint([]byte(random())), writers[id].Checkpoint([]byte(random()))))
		}
		agrees("while the runs are live")
		w.complete(writers["1"])
		w.complete(writers["2"])
		_, err := writers["3"].End(streams.End{Status: streams.Failed})
		w.ok(err)
		w.compactUntil(0)
		w.store.Close() // the process that compacted and the one that wrote each know a part
		w.store = w.open(nil)
		agrees("after compaction")
		for id := range writers {
			w.ok(w.store.Delete(w.ctx, w.scope, id))
		}
		agrees("after the deletes")
	}},
	{"a_delete_leaves_nothing_and_frees_the_id", func(w *world) {
		w.complete(w.begin(w.store, "r"))
		w.compactUntil(0)
		_, _, err := w.store.Start(w.ctx, w.scope, streams.Start{ID: "r", Thread: "another"})
		w.fails(err, streams.ErrIDTaken)
		_, _, err = w.store.Start(w.ctx, streams.Scope{Tenant: w.scope.Tenant, User: "stranger"}, streams.Start{ID: "r"})
		w.fails(err, streams.ErrNotFound)
		w.ok(w.store.Delete(w.ctx, w.scope, "r"))
		if left := w.stored("REJOIN_"); left != 0 {
			w.Fatalf("%d messages are left", left)
		}
		w.start(streams.Start{ID: "r", Thread: "another"})
	}},
	{"a_refused_run_gives_its_id_up_for_good", func(w *world) {
		_, err := w.begin(w.store, "r").End(streams.End{Status: streams.Failed, Reason: streams.BackendError, Refused: true})
		w.ok(err)
		w.compactUntil(0)
		w.start(streams.Start{ID: "r", Again: true})
		writer := w.push(w.store, "r", 0)
		w.write(writer, "second")
		w.complete(writer)
		w.compactUntil(0)
		w.same(w.replay("r").items, "second", completed)
		w.same(w.list(w.scope, streams.Filter{}), "r")
	}},
	{"a_run_that_a_power_cut_brings_back_is_compacted_as_it_then_ends", func(w *world) {
		writer := w.begin(w.store, "r")
		w.write(writer, "a")
		cut := w.flushed("RUNS")
		w.write(writer, "lost")
		w.complete(writer)
		w.compactUntil(0)
		cut()
		again := w.push(w.store, "r", 1)
		w.write(again, "b")
		w.complete(again)
		w.compactUntil(0)
		w.same(w.replay("r").items, "a", "b", completed)
	}},
	{"a_request_is_compressed_and_goes_once_nothing_can_read_it", func(w *world) {
		request := []byte(strings.Repeat("history ", 1<<17))
		for _, c := range []struct {
			drop  bool
			end   streams.Status
			blobs uint64
		}{{true, streams.Completed, 0}, {true, streams.Cancelled, 0}, {true, streams.Failed, 1}, {false, streams.Completed, 2}} {
			w.start(streams.Start{Task: w.task(), Request: request, DropRequest: c.drop})
			run, err := w.claim(w.store).End(streams.End{Status: c.end})
			w.ok(err)
			got, err := w.store.Request(w.ctx, w.get(run.ID))
			if blobs := w.stored("REJOIN_BLOBS"); blobs != c.blobs || errors.Is(err, streams.ErrExpired) != (blobs == 0) || blobs > 0 && string(got) != string(request) {
				w.Fatalf("%+v: there are %d pieces, and the request has %d bytes: %v", c, blobs, len(got), err)
			}
		}
	}},
}
