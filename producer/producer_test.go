package producer_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

var (
	scope = streams.Scope{Tenant: "default"}
	quiet = slog.New(slog.DiscardHandler)
)

type fixture struct {
	*testing.T
	ctx   context.Context
	store *streams.Store
}

func newFixture(t *testing.T) *fixture {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	f := &fixture{T: t, ctx: ctx}
	var err error
	f.store, err = streams.Open(ctx, streams.Options{Connection: streams.Connection{URL: natstest.Single(t).URL()}, Secrets: []string{"a secret"}, Logger: quiet})
	f.ok(err)
	t.Cleanup(f.store.Close)
	return f
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// produce runs a producer until drain, which waits for it.
func (f *fixture) produce(opts producer.Options, register func(*producer.Producer) error) (drain func()) {
	opts.Logger, opts.Lease = quiet, cmp.Or(opts.Lease, 300*time.Millisecond)
	p := producer.New(f.store, opts)
	f.ok(register(p))
	ctx, cancel := context.WithCancel(f.ctx)
	var running sync.WaitGroup
	running.Go(func() {
		if err := p.Run(ctx); err != nil {
			f.Error(err)
		}
	})
	drain = func() { cancel(); running.Wait() }
	f.Cleanup(drain)
	return drain
}

func (f *fixture) work(opts producer.Options, task producer.Task) (drain func()) {
	return f.produce(opts, func(p *producer.Producer) error { return p.Handle("task", task) })
}

func (f *fixture) start(id, input string) {
	f.Helper()
	_, _, err := f.store.Start(f.ctx, scope, streams.Start{ID: id, Task: "task", Request: []byte(input)})
	f.ok(err)
}

// expect reads a run to its end. want is its events, and then "status reason".
func (f *fixture) expect(id string, want ...string) *streams.Run {
	f.Helper()
	r, err := f.store.Read(f.ctx, scope, id, streams.Cursor{})
	f.ok(err)
	defer r.Close()
	var got []string
	for batch, err := range r.Follow(f.ctx, time.Second) {
		f.ok(err)
		for _, rec := range batch.Records {
			for _, event := range rec.Events() {
				got = append(got, string(event.Data))
			}
			if rec.Rewind != nil {
				got = append(got, "rewind")
			}
			if rec.End != nil {
				got = append(got, strings.TrimSpace(fmt.Sprint(rec.End.Status, " ", rec.End.Reason)))
			}
		}
	}
	run, err := f.store.Get(f.ctx, scope, id)
	if f.ok(err); !slices.Equal(got, want) {
		f.Fatalf("run %s gave %q (%+v); want %q", id, got, run.End, want)
	}
	return run
}

func (f *fixture) health() streams.Health {
	for {
		h, err := f.store.Health(f.ctx)
		if f.ok(err); len(h.Producers) > 0 {
			return h
		}
	}
}

func TestWhatATaskDoesDecidesOnlyItsOwnEnd(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.work(producer.Options{}, func(_ context.Context, run *producer.Run) error {
		var how string
		if err := errors.Join(run.Input(&how), run.Emit("", []byte("A"))); err != nil {
			return err
		}
		switch how {
		case "panic":
			panic("boom")
		case "exit":
			runtime.Goexit()
		case "error":
			return errors.New("boom")
		case "forge":
			return run.Emit("rejoin.end", nil)
		case "huge":
			return run.Emit("", make([]byte, 32<<20+1))
		}
		return nil
	})
	for _, c := range []struct{ how, end, text string }{
		{"panic", "failed task_error", "panicked: boom"},
		{"exit", "failed task_error", "exited"},
		{"error", "failed task_error", "boom"},
		{"forge", "failed task_error", "reserved"},
		{"huge", "failed event_too_large", "--max-event-size"},
		{"fine", "completed", ""},
	} {
		f.start(c.how, `"`+c.how+`"`)
		if run := f.expect(c.how, "A", c.end); !strings.Contains(run.End.Error, c.text) {
			t.Errorf("%s: the error is %q", c.how, run.End.Error)
		}
	}
}

func TestACancelEndsTheRunEvenIfItsTaskIgnoresIt(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	began, noticed, release := make(chan struct{}), make(chan error), make(chan struct{})
	defer close(release)
	f.work(producer.Options{}, func(ctx context.Context, run *producer.Run) error {
		_ = run.Emit("", []byte("A")) // its absence would show below
		close(began)
		<-ctx.Done()
		noticed <- run.Emit("", []byte("late"))
		<-release
		return nil
	})
	f.start("r", "")
	<-began
	_, err := f.store.Cancel(f.ctx, scope, "r")
	f.ok(err)
	if err := <-noticed; !errors.Is(err, streams.ErrEnded) {
		t.Fatalf("a late event got %v", err)
	}
	f.expect("r", "A", "cancelled requested")
}

func TestAProducerTakesNoMoreThanItsCap(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	began, release := make(chan string, 5), make(chan struct{})
	f.work(producer.Options{MaxRuns: 2}, func(_ context.Context, run *producer.Run) error {
		began <- run.ID()
		<-release
		return nil
	})
	for i := range 5 {
		f.start(fmt.Sprint(i), "")
	}
	<-began
	<-began
	h := f.health()
	if p, q := h.Producers[0], h.Queues[len(h.Queues)-1]; p.Running != 2 || !p.Exhausted || q.Waiting != 3 || len(began) > 0 {
		t.Fatalf("the producer is %+v and the queue %+v", p, q)
	}
	close(release)
	for i := range 5 {
		f.expect(fmt.Sprint(i), "completed")
	}
}

func TestAProducerShortOfMemoryTakesNoRuns(t *testing.T) {
	f := newFixture(t)
	runtime.GC()
	before := debug.SetMemoryLimit(1 << 20)
	defer debug.SetMemoryLimit(before)
	f.work(producer.Options{}, func(context.Context, *producer.Run) error { return nil })
	f.start("r", "")
	exhausted := f.health().Producers[0].Exhausted
	if run, err := f.store.Get(f.ctx, scope, "r"); err != nil || !exhausted || run.Status != streams.Queued {
		t.Fatalf("exhausted is %v, and the run %+v, %v", exhausted, run, err)
	}
	debug.SetMemoryLimit(before)
	f.expect("r", "completed")
}

// steps emits its steps from the checkpoint on, and calls between after the event of each.
func steps(between func(ctx context.Context, run *producer.Run, step int) error) producer.Task {
	return func(ctx context.Context, run *producer.Run) error {
		var done int
		_, err := run.Restore(&done)
		for step := done + 1; step <= 3 && err == nil; step++ {
			if err = errors.Join(run.EmitJSON("", step), run.Flush(), between(ctx, run, step)); err == nil {
				err = run.Checkpoint(step)
			}
		}
		return err
	}
}

func straight(context.Context, *producer.Run, int) error { return nil }

func TestADrainMovesARunAtItsCheckpoint(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	began := make(chan struct{})
	drain := f.work(producer.Options{}, steps(func(_ context.Context, run *producer.Run, step int) error {
		if step == 2 {
			close(began)
			<-run.Draining()
		}
		return nil
	}))
	f.start("r", "")
	<-began
	drain()
	f.work(producer.Options{}, steps(straight))
	if run := f.expect("r", "1", "2", "3", "completed"); run.Attempt != 1 {
		t.Fatalf("attempt %d", run.Attempt)
	}
}

func TestARunLeftAtTheDrainTimeoutIsTakenOverUpToMaxAttempts(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.start("r", "")
	for range 2 {
		began := make(chan struct{})
		drain := f.work(producer.Options{DrainTimeout: time.Millisecond}, steps(func(ctx context.Context, _ *producer.Run, step int) error {
			if step == 2 {
				close(began)
				<-ctx.Done()
			}
			return ctx.Err()
		}))
		<-began
		drain()
	}
	f.work(producer.Options{MaxAttempts: 2}, steps(straight))
	f.expect("r", "1", "2", "rewind", "2", "failed producer_lost")

	retry, _, err := f.store.Retry(f.ctx, scope, "r", streams.Start{})
	f.ok(err)
	f.expect(retry.ID, "1", "2", "3", "completed")
}

func TestARunEndsAtItsTimeLimits(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.work(producer.Options{}, func(ctx context.Context, _ *producer.Run) error {
		<-ctx.Done()
		return ctx.Err()
	})
	for reason, limits := range map[string]streams.Limits{"stalled": {IdleTimeout: 200 * time.Millisecond}, "timed_out": {MaxRunTime: 200 * time.Millisecond}} {
		_, _, err := f.store.Start(f.ctx, scope, streams.Start{ID: reason, Task: "task", Limits: limits})
		f.ok(err)
		f.expect(reason, "failed "+reason)
	}
}

func TestAProgramWritesARunOfItsOwn(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	begin := func(id string) *producer.Stream {
		s, err := producer.Start(f.ctx, f.store, producer.StartOptions{ID: id})
		f.ok(err)
		f.ok(s.Emit("", []byte("A")))
		return s
	}
	f.ok(begin("good").End(nil))
	f.expect("good", "A", "completed")
	f.ok(begin("bad").End(errors.New("boom")))
	f.expect("bad", "A", "failed task_error")

	stopped := begin("stopped")
	_, err := f.store.Cancel(f.ctx, scope, stopped.ID())
	f.ok(err)
	<-stopped.Context().Done()
	if err := stopped.End(nil); !errors.Is(err, streams.ErrEnded) {
		t.Fatalf("ending a cancelled run gave %v", err)
	}
	f.expect("stopped", "A", "cancelled requested")
	if _, err := producer.Start(f.ctx, f.store, producer.StartOptions{ID: "good"}); !errors.Is(err, streams.ErrIDTaken) {
		t.Fatalf("a used id gave %v", err)
	}
}
