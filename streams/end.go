package streams

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// endPatience bounds how long Close can be held by an end that NATS does not take.
const endPatience = 5 * time.Minute

// ending is a writer's one attempt to end its run.
type ending struct {
	done chan struct{} // closed once the run is ended and settled, or cannot be
	err  error
}

// End stores the buffered events and then the end, unless another end was
// asked for first, and returns the run as it ended.
func (w *Writer) End(end format.End) (*format.Run, error) {
	e := w.beginEnd(end)
	<-e.done
	return w.Run(), e.err
}

func (w *Writer) beginEnd(end format.End) *ending {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.endLater(end, endedError(end))
	return w.ending
}

func endedError(end format.End) error {
	if end.Reason == "" {
		return fmt.Errorf("%w: it has ended as %s", format.ErrEnded, end.Status)
	}
	return fmt.Errorf("%w: it has ended as %s (%s)", format.ErrEnded, end.Status, end.Reason)
}

// endLater stops the run now and stores its end in the background. It needs the lock.
func (w *Writer) endLater(end format.End, why error) {
	if w.ending != nil {
		return
	}
	e := &ending{done: make(chan struct{})}
	w.ending = e
	w.refuse(why)
	if w.closed {
		e.err = errClosed
		close(e.done)
		return
	}
	go func() {
		defer close(e.done)
		giveUp := time.AfterFunc(endPatience, func() { w.kill(jet.ErrUnavailable) })
		defer giveUp.Stop()
		run, err := w.storeEnd(end)
		e.err = err
		if err == nil {
			w.store.settle(w.life, run, w.lease)
		}
	}()
}

func (w *Writer) storeEnd(end format.End) (*format.Snapshot, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.takeTurn()
	defer w.leaveTurn()
	if errors.Is(w.broken, jet.ErrFull) {
		if end.Status == format.Completed {
			end = format.Failure(format.RunTooLarge, "%v", w.broken)
		}
	} else if w.broken != nil {
		return nil, w.broken
	}
	w.mu.Unlock()
	err := w.appender.appendEnd(w.life, end)
	for w.push != nil && errors.Is(err, jet.ErrFenced) {
		if err = w.push.rebase(w.life, w.appender); err == nil {
			err = w.appender.appendEnd(w.life, end)
		}
	}
	w.mu.Lock()
	if w.fail(err); err != nil {
		return nil, w.broken
	}
	return w.appender.run, nil
}

// finish ends a run from outside, fencing any writer. If it has ended already, that end stands.
func (s *Store) finish(ctx context.Context, run *format.Snapshot, end format.End) (*format.Snapshot, error) {
	for run.End == nil {
		a := s.newAppender(run, jet.Briefly)
		if held, ok := s.borrow(run.Ref); ok { // it has the records for a last segment
			held.sealer.finish(ctx)
			s.pushed.Remove(run.Ref.Key)
		}
		err := a.appendEnd(ctx, end)
		if err == nil {
			s.settle(ctx, a.run, nil)
			return a.run, nil
		}
		if !errors.Is(err, jet.ErrFenced) {
			return nil, err
		}
		if run, err = s.refresh(ctx, jet.Briefly, run); err != nil {
			return nil, err
		}
	}
	return run, nil
}

// ended accounts for an end that this process stored.
func (s *Store) ended(run *format.Snapshot) {
	end := run.End
	s.metrics.ended.WithLabelValues(string(end.Status), string(end.Reason)).Inc()
	level := slog.LevelInfo
	if end.Status == format.Failed {
		level = slog.LevelWarn
	}
	// The error's text is left out: it can quote a backend, which can quote a key.
	s.log.Log(s.conn.Context(), level, "run ended", "run", run.ID, "tenant", run.Tenant, "status", end.Status, "reason", end.Reason, "events", run.Events, "attempt", run.Attempt)
}

// settle does what follows an end. The job goes last, so whoever finds it after
// a crash settles again: each step happens at least once.
func (s *Store) settle(ctx context.Context, run *format.Snapshot, held *lease) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), jet.ElectionWait)
	defer cancel()
	err := s.notify(ctx, run)
	if err == nil && run.Status != format.Failed {
		err = s.clearCheckpoint(ctx, run)
	}
	if err == nil && (held == nil || held.ack(ctx) != nil) {
		err = s.conn.Remove(ctx, jet.Briefly, format.JobStream, run.Start.Job)
	}
	if err != nil {
		s.log.Warn("an ended run will be settled later", "run", run.ID, "error", err)
	}
}
