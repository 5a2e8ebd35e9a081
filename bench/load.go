package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const (
	// patience bounds each wait that is not itself the measurement.
	patience = 90 * time.Second
	warmUp   = time.Second
	// window is how far a flat-out writer may run ahead of its reader, in
	// events. Without it the rate measured is that of filling socket buffers.
	window = 64
	// parallel is the number of requests in flight outside the streaming loads.
	parallel = 64
)

// A workload is a steady stream of events through a number of runs.
type workload struct {
	runs    int
	readers int     // of each run
	rate    float64 // events a second in each run; 0 is flat out
	burst   int     // events in each flat-out write; 0 is 1
	open    opener
}

// An opener starts a run, its readers and its first event.
type opener func(ctx context.Context, l *load, r *liveRun) error

type liveRun struct {
	id        int64
	writer    *writer
	readers   []*reader
	delivered chan struct{}
}

// A load is a workload under way. Its first fault cancels its context.
type load struct {
	workload
	*trial
	live      []*liveRun
	fail      context.CancelCauseFunc
	writers   sync.WaitGroup
	stopping  chan struct{}
	measuring atomic.Bool
	latency   histogram
}

func pushed(via transport) opener {
	return func(ctx context.Context, l *load, r *liveRun) (err error) {
		if r.writer, err = l.openPush(ctx, r.id, via); err != nil {
			return err
		}
		if err := r.writer.write(1, l.script.now()); err != nil {
			return err
		}
		for range l.readers {
			l.read(ctx, r, l.readRequest(r.id))
		}
		return nil
	}
}

// inParallel calls do for 0 to n-1, a bounded number at a time, until one fails.
func inParallel(n, workers int, do func(i int64) error) error {
	var group errgroup.Group
	var next atomic.Int64
	for range workers {
		group.Go(func() error {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				if err := do(i); err != nil {
					next.Store(int64(n))
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// newLoad returns the context in which the load's methods must be called.
func newLoad(ctx context.Context, t *trial, w workload) (context.Context, *load) {
	l := &load{workload: w, trial: t, live: make([]*liveRun, w.runs), stopping: make(chan struct{})}
	ctx, l.fail = context.WithCancelCause(ctx)
	return ctx, l
}

// within runs a step that must not hang, and prefers the load's first fault to
// the errors that follow from it.
func (l *load) within(ctx context.Context, name string, step func() error) error {
	timer := time.AfterFunc(2*patience, func() { l.fail(fmt.Errorf("%s took over %s", name, 2*patience)) })
	defer timer.Stop()
	if err := step(); err != nil {
		l.fail(fmt.Errorf("%s: %w", name, err))
	}
	return context.Cause(ctx)
}

// attach opens every run and returns when each reader has its first event.
func (l *load) attach(ctx context.Context) error {
	return l.within(ctx, "attaching", func() error {
		return inParallel(l.runs, parallel, func(id int64) error {
			l.live[id] = &liveRun{id: id, delivered: make(chan struct{}, 1)}
			if err := l.open(ctx, l, l.live[id]); err != nil {
				return err
			}
			return l.live[id].settle(ctx)
		})
	})
}

func (l *load) read(ctx context.Context, r *liveRun, request string) {
	rd := newReader(l.script, r.id)
	rd.onEvent = func(sent time.Duration) error {
		if l.measuring.Load() {
			l.latency.add(l.script.now() - sent)
		}
		select {
		case r.delivered <- struct{}{}:
		default:
		}
		return nil
	}
	r.readers = append(r.readers, rd)
	go func() {
		err := rd.follow(ctx, l.addr, request)
		l.fail(fmt.Errorf("reader of run %d: %w", r.id, cmp.Or(err, io.ErrUnexpectedEOF)))
	}()
}

// settle waits until the run's readers have all that was sent.
func (r *liveRun) settle(ctx context.Context) error {
	return rig.Until(ctx, patience, func() error {
		for _, rd := range r.readers {
			if err := rd.complete(r.writer.sent.Load()); err != nil {
				return err
			}
		}
		return nil
	})
}

// write starts the writers, which go on until stop or until each has sent limit events.
func (l *load) write(ctx context.Context, limit int64) {
	begin := l.script.now()
	for _, r := range l.live {
		l.writers.Go(func() {
			var err error
			if l.rate > 0 {
				interval := time.Duration(float64(time.Second) / l.rate)
				offset := interval * time.Duration(r.id) / time.Duration(l.runs)
				err = pace(r.writer, begin+offset, interval, limit, l.stopping)
			} else {
				err = l.flatOut(ctx, r, limit)
			}
			if err != nil {
				l.fail(fmt.Errorf("writer of run %d: %w", r.id, err))
			}
		})
	}
}

// pace writes on a fixed schedule. An event that a slow server held up carries
// the time at which it was due, so that the wait counts as latency.
func pace(w *writer, due, interval time.Duration, limit int64, stop <-chan struct{}) error {
	for ; w.sent.Load() < limit; due += interval {
		stamp := due
		if early := due - w.script.now(); early > 0 {
			time.Sleep(early)
			stamp = w.script.now()
		}
		if closed(stop) {
			break
		}
		if err := w.write(1, stamp); err != nil {
			return err
		}
	}
	return nil
}

func (l *load) flatOut(ctx context.Context, r *liveRun, limit int64) error {
	burst := max(l.burst, 1)
	for r.writer.sent.Load() < limit && !closed(l.stopping) {
		if len(r.readers) == 0 || r.writer.sent.Load()+int64(burst)-r.readers[0].seen.Load() <= window {
			if err := r.writer.write(burst, l.script.now()); err != nil {
				return err
			}
			continue
		}
		select {
		case <-r.delivered:
		case <-l.stopping:
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// stop ends the writing and checks that every reader got every event.
func (l *load) stop(ctx context.Context) error {
	close(l.stopping)
	return l.within(ctx, "draining", func() error {
		l.writers.Wait()
		return inParallel(l.runs, 1, func(id int64) error { return l.live[id].settle(ctx) })
	})
}

func (l *load) deliveries() (n int64) {
	for _, r := range l.live {
		for _, rd := range r.readers {
			n += rd.seen.Load()
		}
	}
	return n
}

// A mark is the state of all counters at one moment.
type mark struct {
	at        time.Time
	count     int64
	servers   usage
	generator time.Duration
}

func (t *trial) mark(count func() int64) (mark, error) {
	servers, err := t.usage()
	_, own, ownErr := readStat(os.Getpid())
	return mark{time.Now(), count(), servers, own.own}, errors.Join(err, ownErr)
}

// since gives the rate and costs of what was counted between two marks.
func (m mark) since(from mark) result {
	count, elapsed := float64(m.count-from.count), m.at.Sub(from.at).Seconds()
	return result{
		perSecond: count / elapsed,
		cpuEach:   (m.servers.cpu - from.servers.cpu).Seconds() * 1e6 / count,
		ownCores:  (m.generator - from.generator).Seconds() / elapsed,
		memory:    m.servers.memory / (1 << 20),
	}
}

// measure is the trial of every streaming workload.
func (w workload) measure(ctx context.Context, t *trial) (result, error) {
	t.light = w.rate > 0 && w.rate*float64(w.runs*w.readers) <= 10_000
	if err := t.start(ctx); err != nil {
		return nil, err
	}
	idle, err := t.usage()
	if err != nil {
		return nil, err
	}
	ctx, l := newLoad(ctx, t, w)
	defer l.fail(nil)
	if err := l.attach(ctx); err != nil {
		return nil, err
	}
	l.write(ctx, math.MaxInt64)
	rig.Sleep(ctx, warmUp)

	profiled := t.profile(ctx, t.length)
	from, fromErr := t.mark(l.deliveries)
	l.measuring.Store(true)
	rig.Sleep(ctx, t.length)
	l.measuring.Store(false)
	to, toErr := t.mark(l.deliveries)
	if err := errors.Join(l.stop(ctx), fromErr, toErr, profiled()); err != nil {
		return nil, err
	}

	res := to.since(from)
	res[p50], res[p99] = millis(l.latency.quantile(0.5)), millis(l.latency.quantile(0.99))
	res[memoryEach] = (to.servers.memory - idle.memory) / 1024 / float64(w.runs*w.readers)
	return res, nil
}
