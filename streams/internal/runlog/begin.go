package runlog

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// cancelMemory is how long a cancel waits for its run.
const cancelMemory = time.Minute

// Begin stores the start record of a run, after last if the subject has a record already.
func (l *Log) Begin(ctx context.Context, r format.Ref, start *format.StartRecord, last *format.Stored) (*format.Snapshot, error) {
	var after uint64
	if last != nil {
		after = last.Seq
		var cancel format.EarlyCancel
		if last.State.Kind == format.KindCancel && json.Unmarshal(last.Payload, &cancel) == nil && time.Since(last.Time) < cancelMemory && format.Sees(format.Scope{User: cancel.User}, start.Owner) {
			start.Cancelled = cmp.Or(cancel.Reason, format.Requested)
		}
	}
	now, st := time.Now(), format.State{Kind: format.KindStart, N: 1, By: format.WriterID()}
	if start.Backend == "" && start.Task == "" {
		st.Attempt, st.Started = 1, uint64(now.UnixMilli())
	}
	seq, err := l.conn.PutAfter(ctx, jet.Briefly, r.Stream(), r.Subject, after, st.String(), format.MustJSON(start))
	if err != nil {
		return nil, err
	}
	l.metrics.started.Inc()
	l.conn.Log.Debug("run started", "run", r.ID, "tenant", r.Tenant)
	return format.NewSnapshot(r, start, now, format.NewStored(seq, now, st, nil)), nil
}

// CancelEarly returns the run if it exists, and otherwise leaves a cancel on its
// subject. Both that and a start are fenced, so one of them is surely first.
func (l *Log) CancelEarly(ctx context.Context, scope format.Scope, r format.Ref, reason format.Reason) (*format.Snapshot, error) {
	for {
		run, last, err := l.Load(ctx, scope, r)
		if !errors.Is(err, format.ErrNotFound) || last != nil && last.State.Kind != format.KindCancel {
			return run, err
		}
		if err := l.layout.Admit(ctx, r.Stream()); err != nil {
			return nil, err
		}
		var after uint64
		if last != nil {
			after = last.Seq
		}
		st := format.State{Kind: format.KindCancel, By: format.WriterID()}
		_, err = l.conn.PutAfter(ctx, jet.Briefly, r.Stream(), r.Subject, after, st.String(), format.MustJSON(format.EarlyCancel{User: scope.User, Reason: reason}))
		if !errors.Is(err, jet.ErrFenced) {
			return nil, err
		}
	}
}
