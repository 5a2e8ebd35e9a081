package runlog

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Get reads a run. That there is none is confirmed.
func (l *Log) Get(ctx context.Context, scope format.Scope, id string) (run *format.Snapshot, err error) {
	if err := format.CheckID("run id", id); err != nil {
		return nil, err
	}
	r := l.Ref(scope.Tenant, id)
	err = l.confirmed(ctx, r, func() (err error) {
		run, _, err = l.Load(ctx, scope, r)
		return err
	})
	return run, err
}

// Load reads a run from the log or the archive, and the last record of its subject in the log, if any.
// With ErrNotFound, that record is an early cancel or belongs to someone outside the scope.
func (l *Log) Load(ctx context.Context, scope format.Scope, r format.Ref) (*format.Snapshot, *format.Stored, error) {
	last, err := l.record(ctx, jet.Briefly, r, jet.Query{Last: r.Subject})
	if err != nil {
		return nil, nil, err
	}
	begun := last != nil && last.State.Kind != format.KindCancel
	var run *format.Snapshot
	if begun {
		run, err = l.logged(ctx, r, last)
	}
	if run == nil && err == nil {
		run, _, err = l.archived(ctx, jet.Briefly, r)
	}
	switch {
	case err != nil:
		return nil, nil, err
	case begun && (run == nil || run.First.Start != last.State.Start):
		return nil, last, l.gone(ctx, r, last.State.Start)
	case run == nil:
		return nil, last, r.NotFound()
	case !format.Sees(scope, run.Owner):
		return nil, run.Last, r.NotFound()
	}
	return run, last, nil
}

// logged reads the run whose last record this is. It is nil if the log does not give its start.
func (l *Log) logged(ctx context.Context, r format.Ref, last *format.Stored) (_ *format.Snapshot, err error) {
	first := last
	if last.State.Kind != format.KindStart {
		if first, err = l.record(ctx, jet.Briefly, r, jet.Query{Seq: last.State.Start}); first == nil {
			return nil, err
		}
	}
	start := new(format.StartRecord)
	if err := json.Unmarshal(first.Payload, start); err != nil {
		return nil, fmt.Errorf("the start of run %q is damaged: %w", r.ID, err)
	}
	return format.NewSnapshot(r, start, first, last), nil
}

// record reads one of the run's records. It is nil if there is none, or if it is another run's.
func (l *Log) record(ctx context.Context, p jet.Policy, r format.Ref, q jet.Query) (*format.Stored, error) {
	msg, err := l.conn.Get(ctx, p, r.Stream(), q)
	if err != nil || msg == nil || msg.Subject != r.Subject {
		return nil, err
	}
	return recordOf(msg)
}

// refresh reads the run again. A new run under the same id does not count.
func (l *Log) refresh(ctx context.Context, p jet.Policy, run *format.Snapshot) (*format.Snapshot, error) {
	last, err := l.record(ctx, p, run.Ref, jet.Query{Last: run.Ref.Subject})
	if err != nil {
		return nil, err
	}
	if last == nil {
		if moved, err := l.moved(ctx, p, run); moved != nil || err != nil {
			return moved, err
		}
	}
	if last == nil || last.State.Start != run.Last.State.Start {
		return nil, run.Ref.NotFound()
	}
	if last.State.Term != run.Last.State.Term { // the run may have been lost, and another started at its sequence
		first, err := l.record(ctx, p, run.Ref, jet.Query{Seq: last.State.Start})
		if err != nil {
			return nil, err
		}
		if first != nil && !first.State.Same(run.First) {
			return nil, run.Ref.NotFound()
		}
	}
	return run.AsOf(last), nil
}

// Head reads the latest head of the run's backend response. It is nil until there is one.
func (l *Log) Head(ctx context.Context, run *format.Snapshot) (*format.Head, error) {
	if run.Last.State.Head == 0 {
		return nil, nil
	}
	rec, err := l.referred(ctx, jet.Briefly, run, run.Last.State.Head)
	if err != nil {
		return nil, err
	}
	return cmp.Or(rec.Lead, rec).Head, nil
}

// referred reads a record that another one points to.
func (l *Log) referred(ctx context.Context, p jet.Policy, run *format.Snapshot, seq uint64) (*format.Stored, error) {
	if seq == run.Last.Seq && run.Last.Payload != nil {
		return run.Last, nil
	}
	refusal := run.Status == format.Failed && seq == run.Last.State.Head // which holds the backend's body
	var rec *format.Stored
	err := l.conn.Insist(ctx, p, run.Ref.Stream(), func() (_ bool, err error) {
		rec, err = l.anywhere(ctx, p, run, jet.Query{Seq: seq, Large: refusal})
		return rec != nil, err
	})
	if rec == nil && err == nil {
		err = l.gone(ctx, run.Ref, run.Last.State.Start)
	}
	return rec, err
}

// Request opens what the run was started with: [Start.Request].
func (l *Log) Request(ctx context.Context, run *format.Snapshot) ([]byte, error) {
	if run.RequestDropped() {
		return nil, fmt.Errorf("%w: the request of run %q was dropped when the run ended", format.ErrExpired, run.ID)
	}
	if request := l.recent.request(run); request != nil {
		return request, nil
	}
	return l.readBlob(ctx, jet.Briefly, run.Ref, run.Start.Request)
}

func recordOf(m *jet.Message) (*format.Stored, error) {
	return format.ParseRecord(m.Seq, m.Time, m.State(), m.Data)
}
