package producer

// How a run goes on when its backend does not.

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/rejoin-stream/rejoin/streams"
)

const (
	firstPause, longestPause = 50 * time.Millisecond, 2 * time.Second
	// A call that ends within briefCall, with no event, found no backend at work: a port forwarder accepts and then hangs up.
	briefCall = time.Second
)

// absence is how a backend went.
type absence int

const (
	backendAway absence = iota // it did not take the request
	backendLost
	backendHandedOver
)

// interruption is a failure that another call may mend.
type interruption struct {
	failure
	how absence
}

func (i *interruption) Unwrap() error { return &i.failure }

// resumes reports whether the backend's recovery lets a request be sent again.
func (x *proxy) resumes(p streams.Progress) bool {
	return x.Recovery == recoverRestart || x.Recovery == recoverCheckpoint && p.Checkpointed || x.Recovery == recoverLastEventID && p.BackendID != ""
}

// do calls the backend until the run has an end.
func (x *proxy) do(ctx context.Context, run *Run) error {
	var since time.Time // that the backend has been of no use
	for pause, rewind := firstPause, false; ; pause = min(2*pause, longestPause) {
		began, events := time.Now(), run.writer.Run().Events
		err := x.call(ctx, run, rewind)
		stop, ok := errors.AsType[*interruption](err)
		if !ok || ctx.Err() != nil || !x.resumes(run.progress) {
			return err
		}
		if stop.how != backendAway {
			if err := x.repeat(ctx, run, stop); err != nil {
				return err
			}
			if rewind = x.Recovery != recoverLastEventID; run.stored.Events > events || time.Since(began) >= briefCall {
				since, pause = time.Time{}, firstPause
			}
		}
		if since.IsZero() {
			since = time.Now()
		}
		left := x.RecoveryTimeout - time.Since(since)
		if left <= 0 {
			stop.end.Reason = streams.BackendUnreachable
			stop.end.Error += fmt.Sprintf("; it was not back within %s (recovery-timeout)", x.RecoveryTimeout)
			return stop
		}
		if err := awaitBackend(ctx, run, min(pause/2+rand.N(pause/2), left)); err != nil {
			return err
		}
	}
}

// repeat begins the next attempt, and reads what its request needs.
func (x *proxy) repeat(ctx context.Context, run *Run, stop *interruption) (err error) {
	if stop.how == backendLost && run.Attempt() >= run.producer.opts.MaxAttempts {
		stop.end.Error += fmt.Sprintf("; attempt %d was the last that --max-attempts allows", run.Attempt())
		return stop
	}
	run.input, run.checkpoint = nil, nil
	run.memory.Force(runCost)
	run.memory.repay()
	if err := run.memory.grow(ctx, runCost+2*run.stored.RequestSize); err != nil {
		return err
	}
	if run.input, err = run.request(ctx); err != nil {
		return lost(err)
	}
	if run.checkpoint, err = run.writer.Repeat(stop.how == backendHandedOver); err != nil {
		return lost(err)
	}
	run.stored = run.writer.Run()
	run.memory.repay()
	run.memory.Force(runCost + int64(len(run.input)+len(run.checkpoint)))
	run.producer.log.Info("calling a backend again", "run", run.ID(), "tenant", run.Tenant(), "backend", x.Name, "attempt", run.Attempt(), "handover", stop.how == backendHandedOver)
	return nil
}

// awaitBackend pauses. A draining producer leaves the waiting to another, if there is a checkpoint to leave.
func awaitBackend(ctx context.Context, run *Run, pause time.Duration) error {
	if run.checkpoint != nil && run.producer.isDraining() {
		if _, err := run.writer.Recover(); err != nil {
			return lost(err)
		}
		return run.save(run.checkpoint)
	}
	select {
	case <-time.After(pause):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// request reads the run's request from the store again.
func (r *Run) request(ctx context.Context) (stored []byte, err error) {
	err = outlastingOutages(ctx, func() (err error) {
		stored, err = r.producer.store.Request(ctx, r.stored)
		return err
	})
	return stored, err
}
