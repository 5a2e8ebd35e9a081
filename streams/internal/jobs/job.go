package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

// startWait is how long a job is held for its run's start, before it goes back to the queue.
const startWait = 500 * time.Millisecond

// Job is an offer of a run. The queue may offer one twice; only the log decides who owns it.
type Job struct {
	jobs  *Jobs
	msg   jetstream.Msg
	entry format.Entry
	term  uint64 // of the job stream, when the job was fetched
	lease time.Duration
	run   *format.Snapshot
}

// Return gives the job back for another producer. If that is lost, the lease does it.
func (j *Job) Return() { _ = j.msg.NakWithDelay(100 * time.Millisecond) }

// Check returns the job's run if it needs an owner, and nil if there is nothing to do.
func (j *Job) Check(ctx context.Context) (*format.Run, runlog.Progress, error) {
	js := j.jobs
	run, err := j.await(ctx)
	switch {
	case err != nil || run == nil:
		return nil, runlog.Progress{}, err
	case run.End != nil:
		js.settle(ctx, run, j.entry.Seq, j)
		return nil, runlog.Progress{}, nil
	case run.Start.Cancelled != "":
		_, err := js.runs.Finish(ctx, run, format.End{Status: format.Cancelled, Reason: run.Start.Cancelled})
		return nil, runlog.Progress{}, err
	}
	if mine, err := js.runs.CanOpen(ctx, run); !mine {
		if err == nil {
			js.otherSecret.Do(func() { js.conn.Log.Error("runs are left to other producers", "error", format.ErrOtherSecret) })
			err = j.msg.NakWithDelay(min(max(time.Since(run.Last.Time)/4, 20*time.Millisecond), j.lease))
		}
		return nil, runlog.Progress{}, err
	}
	p, err := js.runs.Progress(ctx, run)
	if err != nil || p.Interrupted && js.runs.OwnerLives(ctx, run, j.lease, func() { _ = j.msg.InProgress() }) {
		return nil, p, err
	}
	// Whatever the old owner wrote meanwhile fences the claim.
	j.run = run
	return run.Public(), p, nil
}

// await reads the job's run, whose start is written just after the job.
func (j *Job) await(ctx context.Context) (run *format.Snapshot, err error) {
	js := j.jobs
	r := js.runs.Ref(j.entry.Tenant, j.entry.ID)
	waiting, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	if run = js.runs.JustBegun(waiting, r); run != nil && run.Start.Job == j.entry.Seq {
		return run, nil
	}
	wake, stop, err := js.runs.Watch(r)
	if err != nil {
		return nil, err
	}
	defer stop()
	for {
		run, err = js.catalog.Resolve(ctx, format.Scope{Tenant: j.entry.Tenant}, format.JobStream, &j.entry)
		switch {
		case run != nil || err != nil:
			return run, err
		case time.Since(j.entry.Time) > format.OrphanAge:
			return nil, js.dropOrphan(ctx, &j.entry)
		case waiting.Err() != nil:
			return nil, cmp.Or(ctx.Err(), j.msg.NakWithDelay(time.Second))
		}
		select {
		case <-wake:
		case <-waiting.Done():
		}
	}
}

// End ends the checked run without doing it, unless its owner has written since.
func (j *Job) End(ctx context.Context, end format.End) error {
	_, err := j.jobs.runs.EndIfUnchanged(ctx, j.run, end)
	if errors.Is(err, jet.ErrFenced) {
		return fmt.Errorf("%w: its owner is still writing", format.ErrEnded)
	}
	return err
}

// Claim makes the producer the checked run's owner, by an attempt record that
// locks any earlier owner out. ceiling lowers the run's limits where it is set.
func (j *Job) Claim(producer string, ceiling format.Limits) (*runlog.Writer, error) {
	js := j.jobs
	return js.runs.Claim(j.run, format.CapLimits(j.run.Limits, format.FillLimits(ceiling, js.ceiling)), runlog.Lease{
		Producer: producer, Renewal: j.lease / 3,
		Renew:  func() { _ = j.msg.InProgress() }, // if it is lost, the next owner's ping finds us
		Return: func() { _ = j.msg.Nak() },        // if it is lost, the lease lapses
		Settle: func(ctx context.Context, run *format.Snapshot) { js.settle(ctx, run, j.entry.Seq, j) },
	})
}
