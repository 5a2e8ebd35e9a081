package runlog

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

// A cancel waits for its run for cancelMemory, and one id has those of up to maxCancels users.
const cancelMemory, maxCancels = time.Minute, 64

// Begin stores the start record of a run, after last if the subject has a record already.
// If a caller chose the id, which another run may have had, free is when it was seen to be free. guard may refuse each try.
func (l *Log) Begin(ctx context.Context, r format.Ref, start *format.StartRecord, last *format.Stored, free time.Time, guard func(context.Context) error) (*format.Snapshot, error) {
	var after uint64
	if last != nil {
		after = last.Seq
	}
	for _, cancel := range cancelsIn(last) {
		if format.Sees(format.Scope{User: cancel.User}, start.Owner) {
			start.Cancelled = cmp.Or(cancel.Reason, format.Requested)
		}
	}
	now, st := time.Now(), format.State{Kind: format.KindStart, N: 1, By: format.WriterID()}
	if start.Backend == "" && start.Task == "" {
		st.Attempt, st.Started = 1, uint64(now.UnixMilli())
	}
	seq, header, err := l.conn.PutAfter(ctx, jet.Briefly, jet.Fenced{
		Stream: r.Stream(), Subject: r.Subject, After: after, Data: format.MustJSON(start),
	}, func(ctx context.Context) (string, error) {
		if err := guard(ctx); err != nil {
			return "", err
		}
		if err := l.checkTwin(ctx, r, free); err != nil {
			return "", err
		}
		term, err := l.layout.Term(ctx, r.Stream())
		if st.Term = term.ID; (!free.IsZero() || start.Thread != "") && term.MayRepeat() {
			st.Era = term.ID
		}
		return st.String(), err
	})
	if err != nil {
		return nil, err
	}
	first, err := format.ParseRecord(seq, now, header, nil)
	if err != nil {
		return nil, err
	}
	l.metrics.started.Inc()
	l.conn.Log.Debug("run started", "run", r.ID, "tenant", r.Tenant)
	run := format.NewSnapshot(r, start, first, first)
	l.layout.Count(run.Account(), run.Weight())
	return run, nil
}

// checkTwin stands in for the fence, which an empty subject lacks once a twin's run may have come and gone.
func (l *Log) checkTwin(ctx context.Context, r format.Ref, free time.Time) error {
	if free.IsZero() || time.Since(free) <= l.layout.Settings().CompactAfter/2 {
		return nil
	}
	twin, _, err := l.archived(ctx, jet.Once, r)
	if twin != nil && twin.EndedAt.After(free) {
		return jet.ErrFenced
	}
	return err
}

// CancelEarly returns the run if it exists, and otherwise leaves a cancel on its
// subject. Both that and a start are fenced, so one of them is surely first.
func (l *Log) CancelEarly(ctx context.Context, scope format.Scope, r format.Ref, reason format.Reason) (*format.Snapshot, error) {
	for {
		run, last, err := l.Load(ctx, scope, r)
		if !errors.Is(err, format.ErrNotFound) || last != nil && last.State.Kind != format.KindCancel {
			return run, err
		}
		others := slices.DeleteFunc(cancelsIn(last), func(c format.EarlyCancel) bool { return c.User == scope.User })
		if len(others) >= maxCancels {
			return nil, fmt.Errorf("%w: %d other users have just cancelled run %q", format.ErrIDTaken, len(others), r.ID)
		}
		cancel := format.MustJSON(format.EarlyCancel{User: scope.User, Reason: reason, Earlier: others})
		who := format.Account{Tenant: scope.Tenant, User: scope.User, Since: time.Now()}
		if err := l.layout.Admit(ctx, r.Stream(), layout.Starts(), who, len(cancel)); err != nil {
			return nil, err
		}
		l.layout.Count(who, int64(len(cancel)+format.MessageOverhead))
		var after uint64
		if last != nil {
			after = last.Seq
		}
		st := format.State{Kind: format.KindCancel, By: format.WriterID()}
		_, _, err = l.conn.PutAfter(ctx, jet.Briefly, jet.Fenced{
			Stream: r.Stream(), Subject: r.Subject, After: after, Data: cancel,
		}, jet.Always(st.String()))
		if !errors.Is(err, jet.ErrFenced) {
			return nil, err
		}
	}
}

// cancelsIn lists the cancels that still hold, of a subject that ends in this record.
func cancelsIn(last *format.Stored) []format.EarlyCancel {
	var cancel format.EarlyCancel
	if last == nil || last.State.Kind != format.KindCancel || json.Unmarshal(last.Payload, &cancel) != nil {
		return nil
	}
	all := append(cancel.Earlier, format.EarlyCancel{User: cancel.User, Reason: cancel.Reason, At: last.Time})
	return slices.DeleteFunc(all, func(c format.EarlyCancel) bool { return time.Since(c.At) >= cancelMemory })
}
