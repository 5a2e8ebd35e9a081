package runlog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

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
		run, err := w.storeEnd(end)
		e.err = err
		if err == nil {
			w.role.settle(w.life, run)
		}
	}()
}

func (w *Writer) storeEnd(end format.End) (*format.Snapshot, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.acquire()
	defer w.release()
	if errors.Is(w.broken, jet.ErrFull) {
		if end.Status == format.Completed {
			end = format.Failure(format.RunTooLarge, "%v", w.broken)
		}
	} else if w.broken != nil {
		return nil, w.broken
	}
	w.mu.Unlock()
	err := w.appender.appendEnd(w.life, end)
	for errors.Is(err, jet.ErrFenced) {
		if err = w.role.rebase(w.life, w.appender); err != nil {
			break
		}
		err = w.appender.appendEnd(w.life, end)
	}
	w.mu.Lock()
	if w.fail(err); err != nil {
		return nil, w.broken
	}
	return w.appender.run, nil
}

// Finish ends a run from outside, fencing any writer. If it has ended already, that end stands.
func (l *Log) Finish(ctx context.Context, run *format.Snapshot, end format.End) (*format.Snapshot, error) {
	for run.End == nil {
		if held, ok := l.borrow(run.Ref); ok { // it has the records for a last segment
			held.packer.finish(ctx)
			l.pushed.Remove(run.Ref.Key)
		}
		ended, err := l.EndIfUnchanged(ctx, run, end)
		if !errors.Is(err, jet.ErrFenced) {
			return ended, err
		}
		if run, err = l.refresh(ctx, jet.Briefly, run); err != nil {
			return nil, err
		}
	}
	return run, nil
}

// EndIfUnchanged ends a run from outside, or fails with [jet.ErrFenced] if it was written since it was read.
func (l *Log) EndIfUnchanged(ctx context.Context, run *format.Snapshot, end format.End) (*format.Snapshot, error) {
	a := l.newAppender(run, jet.Briefly)
	if err := a.appendEnd(ctx, end); err != nil {
		return nil, err
	}
	l.OnEnd(ctx, a.run)
	return a.run, nil
}

// EndStands reports whether an ended run is still so, or gone. Within the term of its end, that takes no look-up.
func (l *Log) EndStands(ctx context.Context, run *format.Snapshot) (bool, error) {
	if term, err := l.layout.Term(ctx, run.Ref.Stream()); err != nil || term.ID == run.Last.State.Term {
		return err == nil, err
	}
	now, err := l.refresh(ctx, jet.Once, run)
	if errors.Is(err, format.ErrNotFound) {
		return true, nil
	}
	return err == nil && now.End != nil, err
}

// ended accounts for an end that this process stored.
func (l *Log) ended(run *format.Snapshot) {
	end := run.End
	l.metrics.ended.WithLabelValues(string(end.Status), string(end.Reason)).Inc()
	level := slog.LevelInfo
	if end.Status == format.Failed {
		level = slog.LevelWarn
	}
	// The error's text is left out: it can quote a backend, which can quote a key.
	l.conn.Log.Log(l.conn.Context(), level, "run ended", "run", run.ID, "tenant", run.Tenant, "status", end.Status, "reason", end.Reason, "events", run.Events, "attempt", run.Attempt)
}
