package streams

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// A request on a run's control subject is "ping", "cancel", or an End as JSON.
// The writer answers a ping at once, and the others when the end is stored.
const (
	controlPing   = "ping"
	controlCancel = "cancel"
	// controlTimeout is how long a writer has to answer before it is passed over.
	controlTimeout = time.Second
)

// Listen lets a cancel from any process stop this writer at once. Without it,
// a push learns of the end at its next append. A producer's writer always listens.
func (w *Writer) Listen() error {
	unhook, err := w.store.conn.Listen(w.snapshot().Ref.ControlSubject(), w.control)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.unhook = unhook
	return err
}

func (w *Writer) control(msg *nats.Msg) {
	if w.lost() {
		return
	}
	end := format.End{Status: format.Cancelled, Reason: format.Requested}
	switch string(msg.Data) {
	case controlPing:
		_ = msg.Respond([]byte("alive")) // the asker asks again
		return
	case controlCancel:
	default:
		end = format.End{}
		if json.Unmarshal(msg.Data, &end) != nil || end.Status != format.Completed && end.Status != format.Failed && end.Status != format.Cancelled {
			_ = msg.Respond([]byte(`send "ping" or "cancel"`))
			return
		}
	}
	w.store.conn.Go(func() {
		select {
		case <-w.beginEnd(end).done:
			_ = msg.Respond([]byte("ended")) // the asker reads the log either way
		case <-w.store.conn.Context().Done():
		}
	})
}

// ask reports whether a writer of the run answered.
func (s *Store) ask(ctx context.Context, run *format.Snapshot, request []byte) bool {
	return s.answers(ctx, run.Ref.ControlSubject(), request)
}

func (s *Store) answers(ctx context.Context, subject string, request []byte) bool {
	ctx, cancel := context.WithTimeout(ctx, controlTimeout)
	defer cancel()
	_, err := s.conn.NC.RequestWithContext(ctx, subject, request)
	return err == nil
}

// Stop ends a run, through its writer if one answers and over its head if not.
// If the run has ended already, that end stands. It returns the ended run.
func (s *Store) Stop(ctx context.Context, run *format.Run, end format.End) (*format.Run, error) {
	ended, err := s.stop(ctx, format.SnapshotOf(run), end)
	return ended.Public(), err
}

func (s *Store) stop(ctx context.Context, run *format.Snapshot, end format.End) (*format.Snapshot, error) {
	if run.End != nil {
		return run, nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*jet.ElectionWait)
	defer cancel()
	request := format.MustJSON(format.Bounded(end))
	answered := s.ask(ctx, run, request)
	run, err := s.refresh(ctx, jet.Briefly, run)
	if err == nil {
		run, err = s.finish(ctx, run, end)
	}
	if err == nil && !answered {
		// A writer that came in between should not wait for its next append to find out.
		_ = s.conn.NC.Publish(run.Ref.ControlSubject(), request)
	}
	return run, err
}

// Cancel stops a run and returns it. If there is no such run yet it returns
// nil, and a run that starts under the id within a minute is cancelled undone.
func (s *Store) Cancel(ctx context.Context, scope format.Scope, id string) (*format.Run, error) {
	if err := format.CheckID("run id", id); err != nil {
		return nil, err
	}
	run, err := s.cancelEarly(ctx, scope, s.ref(scope.Tenant, id), format.Requested)
	if run == nil {
		return nil, err
	}
	return s.Stop(ctx, run.Public(), format.End{Status: format.Cancelled, Reason: format.Requested})
}

// cancelEarly returns the run if it exists, and otherwise leaves a cancel on its
// subject. Both that and a start are fenced, so one of them is surely first.
func (s *Store) cancelEarly(ctx context.Context, scope format.Scope, r format.Ref, reason format.Reason) (*format.Snapshot, error) {
	for {
		run, last, err := s.load(ctx, scope, r)
		if !errors.Is(err, format.ErrNotFound) || last != nil && last.State.Kind != format.KindCancel {
			return run, err
		}
		if err := s.layout.Admit(ctx, r.Stream()); err != nil {
			return nil, err
		}
		var after uint64
		if last != nil {
			after = last.Seq
		}
		st := format.State{Kind: format.KindCancel, By: format.WriterID()}
		_, err = s.conn.PutAfter(ctx, jet.Briefly, r.Stream(), r.Subject, after, st.String(), format.MustJSON(format.EarlyCancel{User: scope.User, Reason: reason}))
		if !errors.Is(err, jet.ErrFenced) {
			return nil, err
		}
	}
}

// Delete cancels a run and removes all that is stored for it.
func (s *Store) Delete(ctx context.Context, scope format.Scope, id string) error {
	run, err := s.getRun(ctx, scope, id)
	if errors.Is(err, format.ErrExpired) && scope.User == "" { // its owner is no longer known
		return s.erase(ctx, s.ref(scope.Tenant, id), 0)
	}
	if err == nil {
		run, err = s.stop(ctx, run, format.End{Status: format.Cancelled, Reason: format.Requested})
	}
	if err != nil {
		return err
	}
	err = errors.Join(
		s.conn.Remove(ctx, jet.Briefly, format.JobStream, run.Start.Job),
		s.conn.Remove(ctx, jet.Briefly, format.ThreadStream, run.Start.ThreadEntry),
		s.conn.Remove(ctx, jet.Briefly, format.IndexStream, run.Start.IndexEntry),
	)
	if err != nil {
		return err
	}
	return s.erase(ctx, run.Ref, run.Last.Seq+1)
}

// erase removes the log last, so a delete that fails halfway can be repeated.
func (s *Store) erase(ctx context.Context, r format.Ref, before uint64) error {
	if held, ok := s.borrow(r); ok {
		held.sealer.discard()
		s.pushed.Remove(r.Key)
	}
	err := errors.Join(s.conn.Purge(ctx, jet.Briefly, format.BlobStream, r.BlobSubject(), 0), s.conn.Purge(ctx, jet.Briefly, format.SegmentStream(r.Shard), r.SegmentSubject(), 0))
	if err != nil {
		return err
	}
	return s.conn.Purge(ctx, jet.Briefly, r.Stream(), r.Subject, before)
}
