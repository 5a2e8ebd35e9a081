package streams

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Get reads a run.
func (s *Store) Get(ctx context.Context, scope format.Scope, id string) (*format.Run, error) {
	run, err := s.getRun(ctx, scope, id)
	return run.Public(), err
}

func (s *Store) getRun(ctx context.Context, scope format.Scope, id string) (run *format.Snapshot, err error) {
	if err := format.CheckID("run id", id); err != nil {
		return nil, err
	}
	r := s.ref(scope.Tenant, id)
	err = s.confirmed(ctx, r.Stream(), func() (err error) {
		run, _, err = s.load(ctx, scope, r)
		return err
	})
	return run, err
}

// load reads a run from its last and first records. With ErrNotFound, a record
// that it returns is an early cancel or belongs to someone outside the scope.
func (s *Store) load(ctx context.Context, scope format.Scope, r format.Ref) (*format.Snapshot, *format.Stored, error) {
	last, err := s.record(ctx, jet.Briefly, r, jet.Query{Last: r.Subject})
	if err != nil {
		return nil, nil, err
	}
	if last == nil || last.State.Kind == format.KindCancel {
		return nil, last, r.NotFound()
	}
	first := last
	if last.State.Kind != format.KindStart {
		if first, err = s.record(ctx, jet.Briefly, r, jet.Query{Seq: last.State.Start}); err != nil {
			return nil, nil, err
		}
	}
	if first == nil {
		return nil, last, s.gone(ctx, r)
	}
	start := new(format.StartRecord)
	if err := json.Unmarshal(first.Payload, start); err != nil {
		return nil, nil, fmt.Errorf("the start of run %q is damaged: %w", r.ID, err)
	}
	if !format.Sees(scope, start.Owner) {
		return nil, last, r.NotFound()
	}
	return format.NewSnapshot(r, start, first.Time, last), last, nil
}

// gone explains a record that should be there and is not.
func (s *Store) gone(ctx context.Context, r format.Ref) error {
	last, err := s.conn.Get(ctx, jet.Briefly, r.Stream(), jet.Query{Last: r.Subject})
	if err != nil {
		return err
	}
	if last == nil {
		return r.NotFound()
	}
	return fmt.Errorf("%w: the beginning of run %q is past the retention; start a new run", format.ErrExpired, r.ID)
}

// record reads one of the run's records. It is nil if there is none, or if it is another run's.
func (s *Store) record(ctx context.Context, p jet.Policy, r format.Ref, q jet.Query) (*format.Stored, error) {
	msg, err := s.conn.Get(ctx, p, r.Stream(), q)
	if err != nil || msg == nil || msg.Subject != r.Subject {
		return nil, err
	}
	return recordOf(msg)
}

// refresh reads the run again. A new run under the same id does not count.
func (s *Store) refresh(ctx context.Context, p jet.Policy, run *format.Snapshot) (*format.Snapshot, error) {
	last, err := s.record(ctx, p, run.Ref, jet.Query{Last: run.Ref.Subject})
	if err != nil {
		return nil, err
	}
	if last == nil || last.State.Start != run.Last.State.Start {
		return nil, run.Ref.NotFound()
	}
	return run.AsOf(last), nil
}

// Head reads the latest head of the run's backend response. It is nil until there is one.
func (s *Store) Head(ctx context.Context, public *format.Run) (*format.Head, error) {
	run := format.SnapshotOf(public)
	if run.Last.State.Head == 0 {
		return nil, nil
	}
	rec, err := s.referred(ctx, jet.Briefly, run, run.Last.State.Head)
	if err != nil {
		return nil, err
	}
	return rec.Head, nil
}

// referred reads a record that another one points to.
func (s *Store) referred(ctx context.Context, p jet.Policy, run *format.Snapshot, seq uint64) (*format.Stored, error) {
	if seq == run.Last.Seq && run.Last.Payload != nil {
		return run.Last, nil
	}
	msg, err := s.conn.Find(ctx, p, run.Ref.Stream(), seq)
	if err != nil {
		return nil, err
	}
	if msg == nil || msg.Subject != run.Ref.Subject {
		return nil, s.gone(ctx, run.Ref)
	}
	return recordOf(msg)
}

// Request opens what the run was started with: [Start.Request].
func (s *Store) Request(ctx context.Context, public *format.Run) ([]byte, error) {
	run := format.SnapshotOf(public)
	return s.readBlob(ctx, jet.Briefly, run.Ref, run.Start.Request)
}

func recordOf(m *jet.Message) (*format.Stored, error) {
	return format.ParseRecord(m.Seq, m.Time, m.State(), m.Data)
}

// confirmed calls read until it gives no denial, or one that stands.
func (s *Store) confirmed(ctx context.Context, stream string, read func() error) error {
	for d := (jet.Recheck{Conn: s.conn, Stream: stream}); ; {
		err := read()
		missing := errors.Is(err, format.ErrNotFound)
		denied := missing || errors.Is(err, format.ErrExpired) || errors.Is(err, format.ErrBadCursor) || errors.Is(err, format.ErrEventGap)
		if !denied || d.Stands() {
			return err
		}
		// An unknown run is an everyday answer, which should be quick.
		if missing && !d.Since.IsZero() && s.conn.Settled() {
			return err
		}
		if err := d.Wait(ctx, jet.Briefly); err != nil {
			return err
		}
	}
}
