package streams

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"
)

const (
	sweepSubject = "rejoin.sweep"
	// ownerGrace is how long after a reconnect an owner's silence proves nothing.
	ownerGrace = 15 * time.Second
)

// Sweep ends the overdue runs that no owner will, until ctx ends: those that
// no producer takes, pushed ones whose writer is gone, and those whose producer
// died with no other to follow. shortest holds any limits below the store's.
//
// Every gateway sweeps, but skips its turn if another has just taken one.
func (s *Store) Sweep(ctx context.Context, shortest Limits) {
	limits := s.limits(Limits{}).within(shortest)
	age := min(limits.IdleTimeout, limits.MaxRunTime)
	interval := min(max(age/4, 100*time.Millisecond), 30*time.Second)

	me := writerID()
	var heard atomic.Bool
	if stop, err := s.hub.listen(sweepSubject, func(msg *nats.Msg) { heard.CompareAndSwap(false, string(msg.Data) != me) }); err == nil {
		defer stop()
	}
	for sleep(ctx, interval+rand.N(interval/4)) == nil {
		if heard.Swap(false) || s.nc.Publish(sweepSubject, []byte(me)) != nil {
			continue
		}
		if err := s.sweepOnce(ctx, age); err != nil && ctx.Err() == nil {
			s.log.Warn("a sweep for overdue runs failed", "error", err)
		}
	}
}

// sweepOnce visits the jobs older than age. They are in order of time, so it stops at the first that is not.
func (s *Store) sweepOnce(ctx context.Context, age time.Duration) error {
	var group errgroup.Group
	group.SetLimit(32)
	for at := uint64(1); ; {
		job, err := s.entry(ctx, jobStream, query{Seq: at, Next: "rejoin.job.>"})
		if err != nil || job == nil || time.Since(job.time) < age {
			return errors.Join(err, group.Wait())
		}
		at = job.seq + 1
		group.Go(func() error { return s.sweepJob(ctx, job) })
	}
}

func (s *Store) sweepJob(ctx context.Context, job *entry) error {
	run, err := s.resolve(ctx, Scope{Tenant: job.Tenant}, jobStream, job)
	switch {
	case err != nil || run == nil && time.Since(job.time) < orphanAge:
		return err
	case run == nil:
		return s.remove(ctx, patient, jobStream, job.seq)
	case run.End != nil:
		if time.Since(run.EndedAt) > tryTimeout { // else its writer is at it
			s.settle(ctx, run, nil)
		}
		return nil
	}
	// Nobody could write while NATS was away, so quiet counts from our reconnect at the earliest.
	quiet := min(time.Since(run.last.time), time.Since(time.Unix(0, s.connectedAt.Load()))+max(run.Limits.IdleTimeout-ownerGrace, 0))
	end := timedOut(run.Limits)
	if time.Since(run.CreatedAt) < run.Limits.MaxRunTime {
		if quiet < run.Limits.IdleTimeout {
			return nil
		}
		end = abandoned(run)
		if !run.pushed() && run.Attempt > 0 && s.ownerLives(ctx, run, min(ownerGrace, run.Limits.IdleTimeout), func() {}) {
			return nil
		}
		// Only if nothing has been written since we looked.
		a := s.newAppender(run, patient)
		if err = a.appendEnd(ctx, end); err == nil {
			s.settle(ctx, a.run, nil)
			err = s.nc.Publish(run.ref.controlSubject(), mustJSON(end))
		}
	} else {
		_, err = s.Stop(ctx, run, end)
	}
	if errors.Is(err, errFenced) || errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// abandoned is the end of a run that has had no writer for its idle limit.
func abandoned(run *Run) End {
	what, name := "backend", run.Backend
	if run.Task != "" {
		what, name = "task", run.Task
	}
	switch {
	case run.start.Cancelled != "":
		return End{Status: Cancelled, Reason: run.start.Cancelled}
	case run.pushed():
		return stalled(run.Limits)
	case run.Attempt == 0:
		return failure(Stalled, "no producer took the run within %s; start one for %s %q, or give it more room", run.Limits.IdleTimeout, what, name)
	}
	return failure(ProducerLost, "the run's producer is gone, and no other for %s %q took over within %s", what, name, run.Limits.IdleTimeout)
}
