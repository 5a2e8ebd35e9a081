package streams

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// appender is the one way that records follow a run's start. It knows the
// run's head, and each append holds only if that is still the head.
type appender struct {
	store    *Store
	run      *Run
	patience patience
	by       string
	sealer   sealer
	busy     atomic.Bool // lent to a push
}

func (s *Store) newAppender(run *Run, p patience) *appender {
	return &appender{store: s, run: run, patience: p, by: writerID(), sealer: sealer{store: s}}
}

func (a *appender) next(k kind) state { return a.run.last.state.next(k) }

func (a *appender) append(ctx context.Context, st state, payload []byte) error {
	s, r := a.store, a.run.ref
	st.by, st.segment = a.by, max(st.segment, a.sealer.latest.Load())
	header, began := st.String(), time.Now()
	seq, err := s.putAfter(ctx, a.patience, r.stream(), r.subject, a.run.last.seq, header, payload)
	if err != nil {
		// This record may yet land. The next must not be taken for it.
		a.by = writerID()
		return err
	}
	rec := &Record{seq: seq, time: time.Now(), state: st}
	rec.state.at(seq)
	s.metrics.append.Observe(rec.time.Sub(began).Seconds())
	a.run = a.run.asOf(rec)
	if st.kind != kindEnd {
		a.sealer.add(a.run, header, payload)
	}
	return nil
}

// appendEvents stores a batch as one record, or as several if it is one large event.
func (a *appender) appendEvents(ctx context.Context, b *batch) error {
	payload, parts := b.packed, uint64(0)
	for ; len(payload) > maxPiece; payload, parts = payload[maxPiece:], parts+1 {
		st := a.next(kindPart)
		st.parts = parts
		if err := a.append(ctx, st, payload[:maxPiece]); err != nil {
			return err
		}
	}
	st := a.next(kindEvents)
	first := st.events == 0
	st.count, st.parts = b.count, parts
	st.events, st.size, st.since = st.events+b.count, st.size+b.size, st.since+b.count
	if b.token != "" {
		st.token, st.since = b.token, b.since
	}
	if err := a.append(ctx, st, payload); err != nil {
		return err
	}
	a.store.metrics.appended.Add(float64(b.count))
	if first {
		a.store.metrics.firstEvent.Observe(time.Since(a.run.CreatedAt).Seconds())
	}
	return nil
}

// appendEnd stores the end, even in a full stream.
func (a *appender) appendEnd(ctx context.Context, end End) error {
	if a.run.End != nil {
		return endedError(*a.run.End)
	}
	a.sealer.finish(ctx)
	end = end.bounded()
	err := a.append(ctx, a.next(kindEnd), mustJSON(end))
	for try := 0; errors.Is(err, ErrFull) && try < 20; try++ {
		if err = a.store.lendRoom(ctx, a.run.ref.stream()); err == nil {
			err = sleep(ctx, backoff(try))
		}
		if err == nil {
			err = a.append(ctx, a.next(kindEnd), mustJSON(end))
		}
	}
	if err != nil {
		return err
	}
	a.run.last.End = &end
	a.run = a.run.asOf(a.run.last)
	a.store.ended(a.run)
	return nil
}
