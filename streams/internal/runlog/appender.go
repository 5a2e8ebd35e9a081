package runlog

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

// appender is the one way that records follow a run's start. It knows the
// run's head, and each append holds only if that is still the head.
type appender struct {
	log    *Log
	run    *format.Snapshot
	policy jet.Policy
	by     string
	packer packer
	busy   atomic.Bool // in use by a push
}

func (l *Log) newAppender(run *format.Snapshot, p jet.Policy) *appender {
	return &appender{log: l, run: run, policy: p, by: format.WriterID(), packer: packer{log: l}}
}

func (a *appender) next(k format.Kind) format.State { return a.run.Last.State.Next(k) }

// append stores the next record. Only those that a run can have many of count against the budget.
func (a *appender) append(ctx context.Context, next format.State, payload []byte) error {
	l, r := a.log, a.run.Ref
	if k := next.Kind; k == format.KindEvents || k == format.KindPart || k == format.KindHead || k == format.KindCheckpoint {
		if err := l.layout.Admit(ctx, r.Stream(), layout.Events(), a.run.Account(), len(payload)); err != nil {
			return err
		}
	}
	next.By, next.Segment = a.by, max(next.Segment, a.packer.latest.Load())
	var st format.State
	var sent string
	began, tail := time.Now(), l.tails.expect(r)
	seq, header, err := l.conn.PutAfter(ctx, a.policy, jet.Fenced{
		Stream: r.Stream(), Subject: r.Subject, After: a.run.Last.Seq, Data: payload,
	}, func(try context.Context) (string, error) {
		term, err := l.layout.Term(try, r.Stream())
		if err == nil && term.ID != a.run.Last.State.Term {
			err = l.checkHead(ctx, a.run)
		}
		st = next
		st.EnterTerm(term.ID, term.Reset)
		sent = st.String()
		return sent, err
	})
	if err == nil && header != sent { // an earlier try was stored, in an earlier term
		st = format.State{}
		err = st.Parse(header)
	}
	if err != nil {
		// This record may yet land. The next must not be taken for it.
		a.by = format.WriterID()
		tail.appended(nil, "", nil)
		return err
	}
	rec := format.NewStored(seq, time.Now(), st, nil)
	tail.appended(rec, header, payload)
	l.metrics.append.Observe(rec.Time.Sub(began).Seconds())
	// No later record tells of a head's size, so that stays counted until the run expires.
	added := st.Weight() - a.run.Last.State.Weight() + int64(st.Lead)
	if st.Kind == format.KindHead {
		added += int64(len(payload))
	}
	l.layout.Count(a.run.Account(), added)
	a.run = a.run.AsOf(rec)
	if st.Kind != format.KindEnd {
		a.packer.add(a.run, header, payload)
	}
	return nil
}

// appendEvents stores a batch as one record, or as several if it is one large event.
// A head joins only a small record, since each raw view fetches it, and only if every process can read that.
func (a *appender) appendEvents(ctx context.Context, b *batch) error {
	payload, parts, lead := b.packed, uint64(0), uint64(0)
	switch {
	case b.head == nil:
	case b.count > 0 && len(b.head)+len(payload) < maxPackedRecord && !a.log.layout.Mixed():
		payload, lead = slices.Concat(b.head, []byte{'\n'}, payload), uint64(len(b.head)+1)
	default:
		if err := a.append(ctx, a.next(format.KindHead), b.head); err != nil || b.count == 0 {
			return err
		}
	}
	for ; len(payload) > format.MaxPart; payload, parts = payload[format.MaxPart:], parts+1 {
		st := a.next(format.KindPart)
		if st.Parts = parts; parts == 0 {
			st.Whole, st.Lines = uint64(len(payload)), uint64(format.Lines(payload))
		}
		if err := a.append(ctx, st, payload[:format.MaxPart]); err != nil {
			return err
		}
	}
	st := a.next(format.KindEvents)
	first := st.Events == 0
	st.Count, st.Parts, st.Lead = b.count, parts, lead
	st.Events, st.Size, st.Since = st.Events+b.count, st.Size+b.size, st.Since+b.count
	if b.token != "" {
		st.BackendID, st.Since = b.token, b.since
	}
	if err := a.append(ctx, st, payload); err != nil {
		return err
	}
	a.log.metrics.appended.Add(float64(b.count))
	if first {
		a.log.metrics.firstEvent.Observe(time.Since(a.run.CreatedAt).Seconds())
	}
	return nil
}

// appendEnd stores the end, however full the store is.
func (a *appender) appendEnd(ctx context.Context, end format.End) error {
	if a.run.End != nil {
		return endedError(*a.run.End)
	}
	a.packer.finish(ctx)
	end = format.Bounded(end)
	if err := a.append(ctx, a.next(format.KindEnd), format.MustJSON(end)); err != nil {
		return err
	}
	a.run.Last.End = &end
	a.run = a.run.AsOf(a.run.Last)
	a.log.ended(a.run)
	return nil
}
