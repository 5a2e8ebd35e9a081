package jobs

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

const (
	sweepSubject = "rejoin.turn.sweep"
	// ownerGrace is how long after a reconnect an owner's silence proves nothing.
	ownerGrace = 15 * time.Second
)

// Sweep ends overdue runs until ctx ends. limits are the shortest that a run may have.
// Every gateway sweeps, but skips its turn if another has just taken one.
func (js *Jobs) Sweep(ctx context.Context, limits format.Limits) {
	age := min(limits.IdleTimeout, limits.MaxRunTime)
	interval := min(max(age/4, 100*time.Millisecond), 30*time.Second)

	var auditing sync.WaitGroup
	defer auditing.Wait()
	auditing.Go(func() { js.auditEachTerm(ctx) })

	me := format.WriterID()
	var heard atomic.Bool
	if stop, err := js.conn.Listen(sweepSubject, func(msg *nats.Msg) { heard.CompareAndSwap(false, string(msg.Data) != me) }); err == nil {
		defer stop()
	}
	for jet.Sleep(ctx, interval+rand.N(interval/4)) == nil {
		if heard.Swap(false) || js.conn.NC.Publish(sweepSubject, []byte(me)) != nil {
			continue
		}
		if err := js.sweepOnce(ctx, age); err != nil && ctx.Err() == nil {
			js.conn.Log.Warn("a sweep for overdue runs failed", "error", err)
		}
	}
}

// sweepOnce visits the jobs older than age.
func (js *Jobs) sweepOnce(ctx context.Context, age time.Duration) error {
	var group errgroup.Group
	group.SetLimit(32)
	err := js.eachJob(ctx, age, func(job *format.Entry) { group.Go(func() error { return js.sweepJob(ctx, job) }) })
	return errors.Join(err, group.Wait())
}

// eachJob stops at the first job that is younger than age, since they are in order of time.
// It leaves out those that come meanwhile, or on a busy store it might never end.
func (js *Jobs) eachJob(ctx context.Context, age time.Duration, visit func(*format.Entry)) error {
	state, err := js.conn.State(ctx, jet.Briefly, format.JobStream, "")
	if err != nil {
		return err
	}
	for at := uint64(1); ; {
		job, err := js.catalog.Entry(ctx, format.JobStream, jet.Query{Seq: at, Next: "rejoin.job.>"})
		if err != nil || job == nil || job.Seq > state.LastSeq || age > 0 && time.Since(job.Time) < age {
			return err
		}
		at = job.Seq + 1
		visit(job)
	}
}

func (js *Jobs) sweepJob(ctx context.Context, job *format.Entry) error {
	run, err := js.catalog.Resolve(ctx, format.Scope{Tenant: job.Tenant}, format.JobStream, job)
	switch {
	case err != nil || run == nil && time.Since(job.Time) < format.OrphanAge:
		return err
	case run == nil:
		return js.dropOrphan(ctx, job)
	case run.End != nil:
		if time.Since(run.EndedAt) > jet.TryTimeout { // else its writer is at it
			js.settle(ctx, run, job.Seq, nil)
		}
		return nil
	}
	// Nobody could write while NATS was away, so quiet counts from our reconnect at the earliest.
	quiet := min(time.Since(run.Last.Time), js.conn.ConnectedFor()+max(run.Limits.IdleTimeout-ownerGrace, 0))
	end := runlog.TimedOut(run.Limits)
	if time.Since(run.CreatedAt) < run.Limits.MaxRunTime {
		if quiet < run.Limits.IdleTimeout {
			return nil
		}
		end = abandoned(run)
		if !run.Pushed() && run.Attempt > 0 && js.runs.OwnerLives(ctx, run, min(ownerGrace, run.Limits.IdleTimeout), func() {}) {
			return nil
		}
		// Only if nothing has been written since we looked.
		if _, err = js.runs.EndIfUnchanged(ctx, run, end); err == nil {
			err = js.conn.NC.Publish(run.Ref.ControlSubject(), format.MustJSON(end))
		}
	} else {
		_, err = js.runs.Stop(ctx, run, end)
	}
	if errors.Is(err, jet.ErrFenced) || errors.Is(err, format.ErrNotFound) {
		return nil
	}
	return err
}

// abandoned is the end of a run that has had no writer for its idle limit.
func abandoned(run *format.Snapshot) format.End {
	what, name := "backend", run.Backend
	if run.Task != "" {
		what, name = "task", run.Task
	}
	switch {
	case run.Start.Cancelled != "":
		return format.End{Status: format.Cancelled, Reason: run.Start.Cancelled}
	case run.Pushed():
		return runlog.Stalled(run.Limits)
	case run.Attempt == 0:
		return format.Failure(format.Stalled, "no producer took the run within %s; start one for %s %q with the same --secret, or give it more room", run.Limits.IdleTimeout, what, name)
	}
	return format.Failure(format.ProducerLost, "the run's producer is gone, and no other for %s %q took over within %s", what, name, run.Limits.IdleTimeout)
}
