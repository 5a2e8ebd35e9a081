package streams_test

import (
	"context"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/streams"
)

const lease = 500 * time.Millisecond

func (w *world) task() string { return w.Name()[strings.LastIndex(w.Name(), "/")+1:] }

// claim takes the next run of the test's task that needs an owner.
func (w *world) claim(store *streams.Store) *streams.Writer {
	return w.claimTask(store, w.task())
}

func (w *world) claimTask(store *streams.Store, task string) *streams.Writer {
	w.Helper()
	queue, err := store.Queue("", task, lease)
	w.ok(err)
	for {
		w.ok(w.ctx.Err())
		for job, err := range queue.Fetch(w.ctx, 1) {
			if err != nil {
				break
			}
			if run, _, _ := job.Check(w.ctx); run != nil {
				writer, err := job.Claim("test", streams.Limits{})
				w.ok(err)
				w.Cleanup(writer.Close)
				return writer
			}
		}
	}
}

// openDeaf opens a store whose runs hear nothing on their control subjects, as if it were paused.
func (w *world) openDeaf() *streams.Store {
	return w.openLossy(func(subject string, _ []byte) bool { return strings.HasPrefix(subject, "rejoin.control.") })
}

func (w *world) recover(writer *streams.Writer, want string) {
	w.Helper()
	checkpoint, err := writer.Recover()
	w.ok(err)
	w.same([]string{string(checkpoint)}, want)
}

var owning = []behaviour{
	{"a_takeover_rewinds_to_the_checkpoint", func(w *world) {
		w.start(streams.Start{ID: "r", Task: w.task()})
		first := w.claim(w.store)
		w.write(first, "A")
		w.ok(first.Checkpoint([]byte("after A")))
		w.write(first, "B")
		first.Close()

		second := w.claim(w.store)
		w.recover(second, "after A")
		w.write(second, "C")
		second.Close()

		third := w.claim(w.store)
		w.recover(third, "after A")
		w.write(third, "D")
		w.complete(third)

		r := w.reader(w.store, "r", streams.Cursor{})
		got := w.follow(r, nil)
		w.same(got.items, "A", "B", "<rewind>", "C", "<rewind>", "D", completed)
		if r.Void(got.ids[0]) || !r.Void(got.ids[1]) || !r.Void(got.ids[3]) || r.Void(got.ids[5]) || r.Run.Attempt != 3 {
			w.Fatalf("the wrong events are void, or the attempt is not 3 but %d", r.Run.Attempt)
		}
		w.eventually("the checkpoint and the job are gone", func() bool { return w.stored("REJOIN_BLOBS")+w.stored("REJOIN_JOBS") == 0 })
	}},
	{"a_handover_costs_no_attempt_and_no_rewind", func(w *world) {
		w.start(streams.Start{ID: "r", Task: w.task()})
		first := w.claim(w.store)
		w.write(first, "A")
		w.ok(first.HandOver([]byte("after A")))
		_, err := first.End(streams.End{Status: streams.Failed})
		w.fails(err, streams.ErrEnded)
		first.Close()

		second := w.claim(w.store)
		w.recover(second, "after A")
		w.write(second, "B")
		w.complete(second)
		w.same(w.replay("r").items, "A", "B", completed)
		if attempt := w.get("r").Attempt; attempt != 1 {
			w.Fatalf("attempt %d", attempt)
		}
	}},
	{"cancel_reaches_the_owner_and_keeps_its_events", func(w *world) {
		w.start(streams.Start{ID: "r", Task: w.task()})
		owner := w.claim(w.open(nil))
		w.write(owner, "A")
		_, err := w.store.Cancel(w.ctx, w.scope, "r")
		w.ok(err)
		<-owner.Context().Done()
		w.fails(owner.Append(streams.Event{}, ""), streams.ErrEnded)
		w.same(w.replay("r").items, "A", "<cancelled>")
	}},
	{"an_owner_that_missed_the_cancel_finds_itself_fenced", func(w *world) {
		deaf := w.openDeaf()
		for _, id := range []string{"busy", "idle"} {
			w.start(streams.Start{ID: id, Task: w.task()})
			owner := w.claim(deaf)
			_, err := w.store.Cancel(w.ctx, w.scope, id)
			w.ok(err)
			if id == "busy" {
				_ = owner.Append(streams.Event{Data: []byte("late")}, "") // Flush reports it
				w.fails(owner.Flush(), streams.ErrEnded)
			}
			<-owner.Context().Done()
			owner.Close()
			w.same(w.replay(id).items, "<cancelled>")
		}
	}},
	{"the_sweep_ends_runs_that_have_nobody", func(w *world) {
		limits := streams.Limits{IdleTimeout: time.Second}
		w.start(streams.Start{ID: "lost", Task: w.task(), Limits: limits})
		w.claim(w.store).Close()
		w.start(streams.Start{ID: "untaken", Backend: "absent", Limits: limits})
		w.start(streams.Start{ID: "pushed", Limits: limits})
		w.start(streams.Start{ID: "late", Limits: streams.Limits{MaxRunTime: time.Second}})
		w.start(streams.Start{ID: "healthy"})
		ctx, stop := context.WithCancel(w.ctx)
		defer stop()
		go w.store.Sweep(ctx, limits)
		for id, want := range map[string]streams.Reason{"lost": streams.ProducerLost, "untaken": streams.Stalled, "pushed": streams.Stalled, "late": streams.TimedOut} {
			w.same(w.replay(id).items, "<failed>")
			if end := w.get(id).End; end.Reason != want || id == "untaken" && !strings.Contains(end.Error, `backend "absent"`) {
				w.Fatalf("run %s ended as %+v", id, end)
			}
		}
		w.eventually("only the healthy run has a job", func() bool { return w.stored("REJOIN_JOBS") == 1 })
	}},
}

var outages = []behaviour{
	{"an_owner_and_its_reader_outlast_the_loss_of_the_leader", func(w *world) {
		w.start(streams.Start{ID: "r", Task: w.task()})
		owner := w.claim(w.store)
		leader := -1
		for shard := range 4 {
			if stream := "REJOIN_RUNS_" + numbers(0, 3)[shard]; w.stored(stream) > 0 {
				leader = w.servers.Leader(stream)
			}
		}
		got := w.follow(w.reader(w.open(nil), "r", streams.Cursor{}), func() {
			w.writeEach(owner, numbers(1, 20)...)
			w.servers.Stop(leader)
			w.ok(owner.Append(streams.Event{Data: []byte("21")}, ""))
			owner.Send()
			if w.servers.Len() > 1 {
				w.ok(owner.Flush()) // two nodes are enough
			}
			w.servers.Start(leader)
			w.writeEach(owner, numbers(22, 40)...)
			w.complete(owner)
		})
		w.same(got.items, append(numbers(1, 40), completed)...)
	}},
}
