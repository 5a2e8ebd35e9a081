package streams_test

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/streams"
)

// flushed copies streams as they are now. The function that it returns is a power cut that takes them back there.
func (w *world) flushed(prefixes ...string) (cut func()) {
	w.Helper()
	disks, scratch := rig.Flushed{}, w.TempDir()
	for _, prefix := range prefixes {
		folders, _ := filepath.Glob(rig.StreamFolder(w.servers.Dir(0), "REJOIN_"+prefix+"*"))
		for _, folder := range folders {
			w.ok(disks.Copy(folder, scratch))
		}
	}
	return func() {
		w.Helper()
		w.servers.Stop(0)
		w.ok(disks.PutBack())
		w.servers.Start(0)
		w.eventually("the store is back", func() bool { return w.store.Ready(w.ctx) == nil })
	}
}

func (w *world) sweep() {
	ctx, stop := context.WithCancel(w.ctx)
	var sweeping sync.WaitGroup
	sweeping.Go(func() { w.store.Sweep(ctx, streams.Limits{}) })
	w.Cleanup(func() { stop(); sweeping.Wait() })
}

func TestAfterAPowerCut(t *testing.T) { eachOnItsOwnServer(t, powerCuts) }

func eachOnItsOwnServer(t *testing.T, behaviours []behaviour) {
	t.Parallel()
	for _, b := range behaviours {
		t.Run(b.name, func(t *testing.T) {
			t.Parallel()
			b.test(newWorld(t, natstest.Single(t)))
		})
	}
}

var powerCuts = []behaviour{
	{"a_run_that_lost_its_job_is_done", func(w *world) {
		cut := w.flushed("JOBS")
		w.start(streams.Start{ID: "r", Task: w.task()})
		cut()
		w.sweep()
		w.complete(w.claim(w.store))
		w.eventually("its new job is gone", func() bool { return w.stored("REJOIN_JOBS") == 0 })
	}},
	{"a_run_that_lost_its_end_is_done_again", func(w *world) {
		w.start(streams.Start{ID: "r", Task: w.task()})
		cut := w.flushed("RUNS")
		w.complete(w.claim(w.store))
		cut()
		w.sweep()
		owner := w.claim(w.store)
		w.write(owner, "again")
		w.complete(owner)
		w.same(w.replay("r").items, "again", completed)
	}},
	{"a_lost_run_is_not_found_whatever_took_its_id", func(w *world) {
		w.start(streams.Start{ID: "kept"})
		cut := w.flushed("RUNS")
		writer := w.begin(w.store, "r")
		w.ok(writer.Head(streams.Head{Status: 200}))
		w.writeEach(writer, "a", "b", "c")
		lost := w.get("r")
		cut()
		_, err := w.store.Cancel(w.ctx, w.scope, "r")
		w.ok(err)
		_, err = w.store.Head(w.ctx, lost)
		w.fails(err, streams.ErrNotFound)
		w.start(streams.Start{ID: "r"})
		_, err = w.store.Head(w.ctx, lost)
		w.fails(err, streams.ErrNotFound)
	}},
	{"deleting_a_run_spares_what_took_its_sequences", func(w *world) {
		cut := w.flushed("JOBS", "INDEX", "THREADS", "BLOBS")
		large := streams.Start{ID: "r", Thread: "t", Task: w.task(), Request: []byte(sampleRequest)}
		lost := w.start(large)
		cut()
		other := streams.Scope{Tenant: "other"}
		theirs, _, err := w.store.Start(w.ctx, other, large)
		w.ok(err)
		_, err = w.store.Request(w.ctx, lost)
		w.fails(err, streams.ErrExpired)
		w.ok(w.store.Delete(w.ctx, w.scope, "r"))
		for _, f := range []streams.Filter{{}, {Thread: "t"}, {Status: streams.Queued}} {
			w.same(w.list(other, f), "r")
		}
		request, err := w.store.Request(w.ctx, theirs)
		w.ok(err)
		w.same([]string{string(request)}, sampleRequest)
	}},
	{"an_owner_does_not_acknowledge_anothers_job", func(w *world) {
		cut := w.flushed("JOBS")
		w.start(streams.Start{ID: "r", Task: w.task()})
		owner := w.claim(w.store)
		cut()
		w.start(streams.Start{ID: "next", Task: w.task()})
		w.claim(w.store)
		w.complete(owner)
		w.same(w.list(w.scope, streams.Filter{Status: streams.Running}), "next")
	}},
	{"a_writer_that_lost_its_head_does_not_follow_what_then_takes_its_sequence", func(w *world) {
		var armed atomic.Bool
		looked, overtaken := make(chan struct{}), make(chan struct{})
		store := w.openLossy(func(_ string, message []byte) bool {
			if bytes.Contains(message, []byte("no message found")) && armed.CompareAndSwap(true, false) {
				close(looked)
				<-overtaken
			}
			return false
		})
		stale := w.begin(store, "r")
		w.write(stale, "a")
		cut := w.flushed("RUNS")
		w.write(stale, "b")
		cut()
		w.eventually("its store is back", func() bool { return store.Ready(w.ctx) == nil })
		w.ok(stale.Append(streams.Event{Data: []byte("c")}, ""))
		armed.Store(true)
		stale.Send()
		<-looked
		w.write(w.push(w.store, "r", 1), "b", "c", "d")
		close(overtaken)
		w.ok(stale.Flush())
		w.complete(w.push(w.store, "r", streams.AnyIndex))
		w.same(w.replay("r").items, "a", "b", "c", "d", "c", completed)
	}},
	{"an_owner_waits_for_a_head_that_NATS_cannot_read", func(w *world) {
		var denials atomic.Int32
		store := w.openLossy(func(_ string, message []byte) bool {
			return denials.Load() > 0 && bytes.Contains(message, []byte(`"message":{"subject":"rejoin.run.`))
		})
		w.start(streams.Start{ID: "r", Task: w.task()})
		owner := w.claim(store)
		w.write(owner, "a")
		w.flushed()()
		w.eventually("its store is back", func() bool { return store.Ready(w.ctx) == nil })
		denials.Store(7)
		nc := w.jetStream().Conn()
		_, err := nc.Subscribe("$JS.API.STREAM.MSG.GET.*", func(m *nats.Msg) {
			if strings.Contains(m.Subject, "RUNS") && denials.Add(-1) >= 0 {
				_ = m.Respond([]byte(`{"error":{"code":404,"err_code":10037,"description":"no message found"}}`))
			}
		})
		w.ok(errors.Join(err, nc.Flush()))
		w.write(owner, "b")
		w.complete(owner)
		if denials.Load() > 0 {
			w.Fatal("the owner did not look for its head")
		}
		w.same(w.replay("r").items, "a", "b", completed)
	}},
	{"a_segment_ahead_of_the_log_is_not_read", func(w *world) {
		first := w.open(nil)
		writer := w.begin(first, "r")
		w.writeEach(writer, numbers(1, 5)...)
		cut := w.flushed("RUNS")
		w.writeEach(writer, numbers(6, 40)...)
		first.Close()
		if w.stored("REJOIN_SEGMENTS") != 1 {
			w.Fatal("there is no segment")
		}
		cut()
		writer = w.push(w.store, "r", 5)
		w.writeEach(writer, numbers(106, 150)...)
		w.complete(writer)
		w.same(w.replay("r").items, slices.Concat(numbers(1, 5), numbers(106, 150), []string{completed})...)
	}},
	{"a_segment_of_an_earlier_term_serves_if_the_log_has_it", func(w *world) {
		writer := w.begin(w.store, "r")
		w.writeEach(writer, numbers(1, 40)...)
		w.flushed()()
		w.writeEach(writer, numbers(41, 80)...)
		w.complete(writer)
		w.same(w.replay("r").items, append(numbers(1, 80), completed)...)
		if consumers := w.counter(w.store, "rejoin_catchups_total"); consumers != 0 {
			w.Fatalf("the replay made %v consumers", consumers)
		}
	}},
	{"a_lost_cursor_is_refused_and_a_kept_one_resumes", func(w *world) {
		writer := w.begin(w.store, "r")
		w.write(writer, "a")
		cut := w.flushed("RUNS")
		w.writeEach(writer, "b", "c")
		had := w.history(w.store, "r", streams.Cursor{})
		following := w.reader(w.store, "r", had.ids[2])
		cut()
		next := w.push(w.open(nil), "r", 1)
		w.writeEach(next, "X", "Y")
		// The first writer's fence, the sequence of "c", is now that of "Y".
		w.ok(writer.Append(streams.Event{Data: []byte("Z")}, ""))
		w.ok(writer.Flush())
		w.complete(next)
		w.same(w.follow(w.reader(w.store, "r", had.ids[0]), nil).items, "X", "Y", "Z", completed)
		for _, id := range had.ids[1:] {
			_, err := w.store.Read(w.ctx, w.scope, "r", id)
			w.fails(err, streams.ErrBadCursor)
		}
		var err error
		for batch, failure := range following.Follow(w.ctx, time.Second) {
			if err = failure; len(batch.Records) > 0 {
				w.Fatal("a reader that had lost events was given more")
			}
		}
		w.fails(err, streams.ErrBadCursor)
		all := w.replay("r")
		for i, id := range all.ids {
			w.same(w.follow(w.reader(w.store, "r", w.cursor(id.String())), nil).items, all.items[i+1:]...)
		}
	}},
	{"a_cursor_of_a_lost_run_is_refused_by_its_repeat", func(w *world) {
		cut := w.flushed("")
		writer := w.begin(w.store, "r")
		w.write(writer, "a")
		had := writer.Run().LastEventID
		writer.Close()
		cut()
		w.writeEach(w.begin(w.store, "r"), "X", "Y")
		_, err := w.store.Read(w.ctx, w.scope, "r", had)
		w.fails(err, streams.ErrBadCursor)
	}},
	{"a_checkpoint_is_never_taken_for_another", func(w *world) {
		w.start(streams.Start{ID: "r", Task: w.task()})
		owner := w.claim(w.store)
		cut := w.flushed("BLOBS")
		w.ok(owner.Checkpoint([]byte("first")))
		cut()
		cut = w.flushed("RUNS")
		w.ok(owner.Checkpoint([]byte("second"))) // at the sequence that the first had
		owner.Close()
		cut()
		_, err := w.claim(w.store).Recover()
		w.fails(err, streams.ErrExpired)
	}},
	{"a_restart_that_lost_nothing_changes_no_id", func(w *world) {
		writer := w.begin(w.store, "r")
		w.write(writer, "a")
		had := writer.Run().LastEventID
		w.flushed()()
		w.write(writer, "b")
		w.complete(writer)
		w.same(w.follow(w.reader(w.store, "r", had), nil).items, "b", completed)
		fresh := w.push(w.store, w.start(streams.Start{}).ID, 0)
		w.write(fresh, "a")
		if id := fresh.Run().LastEventID.String(); strings.Contains(id, ".") {
			w.Fatalf("a new run has the id %s", id)
		}
	}},
}
