package runlog

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Lease is a producer's hold on its run's job, which the run's writer keeps up.
type Lease struct {
	Producer string
	// Renew is called at least once in each Renewal.
	Renewal time.Duration
	Renew   func()
	// Settle follows an end that the writer stored. Return is called if it closes without one.
	Settle func(context.Context, *format.Snapshot)
	Return func()
}

// owner is the role of a producer's writer. It also keeps the run's clocks.
type owner struct {
	lease  Lease
	writer *Writer

	mu       sync.Mutex
	timer    *time.Timer
	released bool
}

// Claim makes a producer the run's owner, by an attempt record that locks any earlier owner out.
func (l *Log) Claim(run *format.Snapshot, limits format.Limits, lease Lease) (*Writer, error) {
	w := l.newWriter(l.newAppender(run, jet.Forever), limits)
	o := &owner{lease: lease, writer: w}
	w.role, w.producer = o, lease.Producer
	// Listening comes first, so that whoever sees the attempt can reach its owner.
	err := w.Listen()
	if err == nil {
		o.keep()
		err = w.exclusive(func(a *appender) error {
			return a.beginAttempt(w.life, format.MustJSON(format.OwnerRecord{Producer: lease.Producer}))
		})
	}
	if err != nil {
		w.Close()
		return nil, err
	}
	l.WatchReaders(run, false)
	if run.Attempt > 0 && w.Run().Attempt > run.Attempt {
		l.metrics.takeovers.Inc()
		l.conn.Log.Info("run taken over", "run", run.ID, "tenant", run.Tenant, "attempt", w.Run().Attempt)
	}
	return w, nil
}

// Repeat begins another attempt by the same producer, and returns the run's last checkpoint. The run's backend
// was lost, or else has handed over, which uses up no attempt. Nothing is rewound before [Writer.Recover].
func (w *Writer) Repeat(handover bool) (checkpoint []byte, err error) {
	err = w.exclusive(func(a *appender) error {
		record := format.MustJSON(format.OwnerRecord{Producer: w.producer, Backend: true})
		if handover {
			if err := a.append(w.life, a.next(format.KindHandover), record); err != nil {
				return err
			}
		}
		if err := a.beginAttempt(w.life, record); err != nil {
			return err
		}
		_, b, err := w.log.checkpoint(w.life, jet.Forever, a.run)
		if err == nil {
			checkpoint, err = w.log.readBlob(w.life, jet.Forever, a.run.Ref, b)
		}
		return err
	})
	return checkpoint, err
}

func (a *appender) beginAttempt(ctx context.Context, record []byte) error {
	st := a.next(format.KindAttempt)
	if st.Attempt == 0 {
		st.Started = uint64(time.Now().UnixMilli())
	}
	if a.run.Last.State.Kind != format.KindHandover {
		st.Attempt++
	}
	return a.append(ctx, st, record)
}

func (o *owner) repeats() bool  { return false }
func (o *owner) confirm() error { return nil }
func (o *owner) store(ctx context.Context, a *appender, b *batch) error {
	return a.appendEvents(ctx, b)
}
func (o *owner) rebase(context.Context, *appender) error          { return jet.ErrFenced }
func (o *owner) settle(ctx context.Context, run *format.Snapshot) { o.lease.Settle(ctx, run) }

// keep renews the lease and enforces the time limits, from now until release.
func (o *owner) keep() {
	w := o.writer
	if w.lost() { // and its task has not returned yet
		w.Close()
		return
	}
	renewal := o.lease.Renewal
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
		end := TimedOut(w.limits)
		w.endLater(end, endedError(end))
	case idleLeft <= 0:
		end := Stalled(w.limits)
		w.endLater(end, endedError(end))
	default:
		next = min(renewal, idleLeft, timeLeft)
	}
	w.mu.Unlock()

	o.mu.Lock()
	if o.released {
		o.mu.Unlock()
		return
	}
	if o.timer != nil {
		o.lease.Renew()
	}
	o.timer = time.AfterFunc(next, o.keep)
	o.mu.Unlock()

	if quiet >= renewal {
		o.checkOwnership(run)
	}
}

// checkOwnership stands in for the append that would tell a busy writer that it is fenced.
func (o *owner) checkOwnership(known *format.Snapshot) {
	w := o.writer
	var head *format.Snapshot
	err := w.log.confirmed(w.life, known.Ref, func() (err error) {
		head, err = w.log.refresh(w.life, jet.Once, known)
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

func TimedOut(l format.Limits) format.End {
	return format.Failure(format.TimedOut, "the run passed its time limit of %s (--max-run-time)", l.MaxRunTime)
}

func Stalled(l format.Limits) format.End {
	return format.Failure(format.Stalled, "no event came for %s (--idle-timeout)", l.IdleTimeout)
}

func (o *owner) leave(a *appender, _ bool) {
	a.packer.discard()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.released = true
	if o.timer != nil {
		o.timer.Stop()
	}
	if a.run.End == nil {
		o.lease.Return()
	}
}
