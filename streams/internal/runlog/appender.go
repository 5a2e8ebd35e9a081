package runlog

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// appender is the one way that records follow a run's start. It knows the
// run's head, and each append holds only if that is still the head.
type appender struct {
	log    *Log
	run    *format.Snapshot
	policy jet.Policy
	by     string
	packer packer
	busy   atomic.Bool // lent to a push
}

func (l *Log) newAppender(run *format.Snapshot, p jet.Policy) *appender {
	return &appender{log: l, run: run, policy: p, by: format.WriterID(), packer: packer{log: l}}
}

func (a *appender) next(k format.Kind) format.State { return a.run.Last.State.Next(k) }

func (a *appender) append(ctx context.Context, st format.State, payload []byte) error {
	l, r := a.log, a.run.Ref
	st.By, st.Segment = a.by, max(st.Segment, a.packer.latest.Load())
	header, began := st.String(), time.Now()
	seq, err := l.conn.PutAfter(ctx, a.policy, r.Stream(), r.Subject, a.run.Last.Seq, header, payload)
	if err != nil {
		// This record may yet land. The next must not be taken for it.
		a.by = format.WriterID()
		return err
	}
	rec := format.NewStored(seq, time.Now(), st, nil)
	l.metrics.append.Observe(rec.Time.Sub(began).Seconds())
	a.run = a.run.AsOf(rec)
	if st.Kind != format.KindEnd {
		a.packer.add(a.run, header, payload)
	}
	return nil
}

// appendEvents stores a batch as one record, or as several if it is one large event.
func (a *appender) appendEvents(ctx context.Context, b *batch) error {
	payload, parts := b.packed, uint64(0)
	for ; len(payload) > format.MaxPiece; payload, parts = payload[format.MaxPiece:], parts+1 {
		st := a.next(format.KindPart)
		st.Parts = parts
		if err := a.append(ctx, st, payload[:format.MaxPiece]); err != nil {
			return err
		}
	}
	st := a.next(format.KindEvents)
	first := st.Events == 0
	st.Count, st.Parts = b.count, parts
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

// appendEnd stores the end, even in a full stream.
func (a *appender) appendEnd(ctx context.Context, end format.End) error {
	if a.run.End != nil {
		return endedError(*a.run.End)
	}
	a.packer.finish(ctx)
	end = format.Bounded(end)
	err := a.append(ctx, a.next(format.KindEnd), format.MustJSON(end))
	for try := 0; errors.Is(err, jet.ErrFull) && try < 20; try++ {
		if err = a.log.layout.LendRoom(ctx, a.run.Ref.Stream()); err == nil {
			err = jet.Sleep(ctx, jet.Backoff(try))
		}
		if err == nil {
			err = a.append(ctx, a.next(format.KindEnd), format.MustJSON(end))
		}
	}
	if err != nil {
		return err
	}
	a.run.Last.End = &end
	a.run = a.run.AsOf(a.run.Last)
	a.log.ended(a.run)
	return nil
}
