package streams

// The lease model:
//
//   - Every unfinished run has a job. The job's ack wait is the lease, and the
//     owner renews it three times in that span.
//   - A lapsed lease only offers the job again. Whoever gets it first asks on the
//     control subject whether the owner lives, and leaves it alone if so.
//   - Ownership changes with an attempt record in the log. From then on the old
//     owner's appends are refused, whatever it believes.
//   - A draining owner writes a handover record after a checkpoint and returns
//     the job. The next owner asks nobody, rewinds nothing and uses up no attempt.
//   - The job is removed only after the end is stored.

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// lease is a writer's hold on its job. It also keeps the run's clocks.
type lease struct {
	job        *Job
	writer     *Writer
	producer   string
	checkpoint format.Blob // the latest; it belongs to whoever has the writer's turn

	mu       sync.Mutex
	timer    *time.Timer
	released bool
}

// keep renews the lease and enforces the time limits, from now until release.
func (l *lease) keep() {
	w := l.writer
	if w.lost() { // and its task has not returned yet
		w.Close()
		return
	}
	renewal := l.job.lease / 3
	w.mu.Lock()
	run, now := w.run, time.Now()
	quiet := now.Sub(w.active)
	if w.busy { // waiting for NATS is not the backend's silence
		quiet = 0
	}
	idleLeft, timeLeft := w.limits.IdleTimeout-quiet, run.CreatedAt.Add(w.limits.MaxRunTime).Sub(now)
	next := renewal
	switch {
	case timeLeft <= 0:
		end := timedOut(w.limits)
		w.endLater(end, endedError(end))
	case idleLeft <= 0:
		end := stalled(w.limits)
		w.endLater(end, endedError(end))
	default:
		next = min(renewal, idleLeft, timeLeft)
	}
	w.mu.Unlock()

	l.mu.Lock()
	if l.released {
		l.mu.Unlock()
		return
	}
	if l.timer != nil {
		_ = l.job.msg.InProgress() // if it is lost, the next owner's ping finds us
	}
	l.timer = time.AfterFunc(next, l.keep)
	l.mu.Unlock()

	if quiet >= renewal {
		l.checkOwnership(run)
	}
}

// checkOwnership stands in for the append that would tell a busy writer that it is fenced.
func (l *lease) checkOwnership(known *format.Snapshot) {
	w := l.writer
	var head *format.Snapshot
	err := w.store.confirmed(w.life, known.Ref.Stream(), func() (err error) {
		head, err = w.store.refresh(w.life, jet.Once, known)
		return err
	})
	if errors.Is(err, format.ErrNotFound) || err == nil && head.Last.Seq > known.Last.Seq && head.Last.State.By != known.Last.State.By {
		w.mu.Lock()
		defer w.mu.Unlock()
		if !w.busy && w.run.Last.Seq == known.Last.Seq {
			w.fail(jet.ErrFenced)
		}
	}
}

func timedOut(l format.Limits) format.End {
	return format.Failure(format.TimedOut, "the run passed its time limit of %s (--max-run-time)", l.MaxRunTime)
}

func stalled(l format.Limits) format.End {
	return format.Failure(format.Stalled, "no event came for %s (--idle-timeout)", l.IdleTimeout)
}

func (l *lease) ack(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, jet.TryTimeout)
	defer cancel()
	return l.job.msg.DoubleAck(ctx)
}

func (l *lease) release(ended bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.released = true
	if l.timer != nil {
		l.timer.Stop()
	}
	if !ended {
		_ = l.job.msg.Nak() // if it is lost, the lease lapses
	}
}

// HandOver stores a checkpoint, and leaves the run for another producer to
// continue from it. The writer then takes nothing more, not even an end.
func (w *Writer) HandOver(checkpoint []byte) error {
	return w.inTurn(func(a *appender) error {
		if err := w.storeCheckpoint(a, checkpoint); err != nil {
			return err
		}
		a.sealer.finish(w.life)
		if err := a.append(w.life, a.next(format.KindHandover), format.MustJSON(format.OwnerRecord{Producer: w.lease.producer})); err != nil {
			return err
		}
		w.store.metrics.handovers.Inc()
		w.store.log.Info("run handed over", "run", a.run.ID, "tenant", a.run.Tenant)
		w.mu.Lock()
		defer w.mu.Unlock()
		w.fail(fmt.Errorf("%w: it was handed to another producer", format.ErrEnded))
		return nil
	})
}
