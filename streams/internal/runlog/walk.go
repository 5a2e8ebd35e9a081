package runlog

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// errDone stops a walk: the run has ended, or the caller has had enough.
var errDone = errors.New("done")

// walk is one pass of a reader over its run. Records come from segments, the
// log and the live tail, but all leave through emit, strictly by their numbers.
type walk struct {
	*Reader
	ctx       context.Context
	yield     func(Batch) bool
	following bool
	shared    bool

	at     position
	parts  []byte // of a large event
	large  int64  // the memory for the large event that it has come to
	memory fair.Hold
	out    []*format.Record
}

func (w *walk) history() error {
	if w.rest != nil {
		if w.countReplayed(w.rest); !w.yield(Batch{Records: []*format.Record{&w.rest.Record}}) {
			return errDone
		}
	}
	return w.reach(w.run.Last)
}

// reach yields everything up to and including goal, from the log as far as needed.
func (w *walk) reach(goal *format.Stored) error {
	for try := 0; w.at.n < goal.State.N; try++ {
		switch err := w.step(goal); {
		case err == nil, errors.Is(err, errNoRoom):
			try = -1
		case errors.Is(err, errDone):
			return err
		default:
			if err := w.endure(err, try); err != nil {
				return err
			}
		}
	}
	return nil
}

// step yields the next page towards goal, or goal itself.
func (w *walk) step(goal *format.Stored) error {
	defer w.settle()
	last := w.at.n+1 == goal.State.N
	need := w.large
	if need == 0 && !last {
		need = min(recordCopies*goal.State.Weight(), maxPageCost)
	}
	if err := await(w.ctx, &w.memory, need, roomWait); err != nil {
		return err
	}
	if last {
		if !w.at.precedes(goal) {
			return errLost
		}
		w.countReplayed(goal)
		return w.emit([]*format.Stored{goal})
	}
	p, err := w.log.catchUp(w.ctx, w.run, w.at, goal)
	if err != nil {
		return err
	}
	w.memory.Force(max(w.large, p.cost()))
	w.countReplayed(p.records...)
	if err = w.emit(p.records); err == nil {
		w.at = p.end
	}
	return err
}

// settle lets go of the memory, unless a large event is half read. So no walk waits for more while it has some.
func (w *walk) settle() {
	if w.parts == nil {
		w.memory.Release()
	}
}

func (w *walk) countReplayed(records ...*format.Stored) {
	if !w.following {
		return
	}
	events := 0
	for _, rec := range records {
		events += int(rec.State.Count) - rec.Skip
	}
	w.log.metrics.replayed.Add(float64(events))
}

// endure returns nil, after a pause, if the walk should try again despite err.
func (w *walk) endure(err error, try int) error {
	if w.ctx.Err() != nil {
		return context.Cause(w.ctx)
	}
	if !errors.Is(err, jet.ErrUnavailable) || w.log.conn.Context().Err() != nil || !w.following && try > 8 {
		return err
	}
	if !w.yield(Batch{}) {
		return errDone
	}
	return jet.Sleep(w.ctx, jet.Backoff(try+4))
}

func (w *walk) live(tick time.Duration) error {
	if !w.yield(Batch{Live: true}) {
		return errDone
	}
	// With thousands of readers, a select on the clock and the context too would take several more cache misses for each record.
	f, delivery := w.follower, w.log.metrics.delivery
	defer context.AfterFunc(w.ctx, func() { Signal(f.wake) })()
	defer f.wakeEvery(tick)()
	var queue []*format.Stored
	for {
		if <-f.wake; w.ctx.Err() != nil {
			return context.Cause(w.ctx)
		}
		if f.ticked.Swap(false) && !w.yield(Batch{}) {
			return errDone
		}
		var lagged bool
		queue, lagged, w.shared = f.take(queue)
		err := w.relay(queue, delivery)
		f.done(queue)
		if w.settle(); lagged && err == nil || errors.Is(err, errNoRoom) {
			err = w.resync()
		}
		if err != nil {
			return err
		}
	}
}

// relay yields live records, skipping those that it has and repairing gaps.
func (w *walk) relay(queue []*format.Stored, delivery prometheus.Observer) error {
	for len(queue) > 0 {
		next := 0
		for at := w.at; next < len(queue) && at.precedes(queue[next]); next++ {
			at = at.after(queue[next])
		}
		var err error
		switch rec := queue[0]; {
		case next > 0:
			delivery.Observe(time.Since(rec.Time).Seconds())
			err = w.emit(queue[:next])
		case rec.State.Start != w.at.start || rec.State.Term != w.at.term:
			err = w.resync()
		case rec.State.N <= w.at.n && (rec.Seq > w.at.seq || rec.End != nil):
			err = errLost
		case rec.State.N <= w.at.n:
		default:
			w.log.metrics.gapRepairs.Inc()
			err = w.reach(rec)
		}
		if err != nil {
			return err
		}
		queue = queue[max(next, 1):]
	}
	return nil
}

// resync asks the log for the head and reads up to it.
func (w *walk) resync() error {
	for try := 0; ; try++ {
		var run *format.Snapshot
		err := w.log.confirmed(w.ctx, w.run.Ref, func() (err error) {
			run, err = w.log.refresh(w.ctx, jet.Once, w.run)
			if err == nil && run.Last.State.N <= w.at.n && (run.Last.Seq != w.at.seq || run.Last.State.Term != w.at.term) {
				err = errLost
			}
			return err
		})
		if err == nil {
			return w.reach(run.Last)
		}
		if err := w.endure(err, try); err != nil {
			return err
		}
	}
}

// emit yields consecutive records, with large events made whole.
func (w *walk) emit(records []*format.Stored) error {
	for len(records) > 0 {
		if first := records[0]; opensEvent(first) {
			w.parts, w.large = nil, eventCost(w.run, first)
			if w.memory.Resize(max(w.large, w.memory.Size())) != nil {
				return errNoRoom
			}
			w.parts = make([]byte, 0, min(int64(first.State.Whole), w.run.Limits.MaxEventSize+format.MaxPart))
		}
		n := len(records)
		if next := slices.IndexFunc(records[1:], opensEvent); next >= 0 {
			n = 1 + next
		}
		if err := w.send(records[:n]); err != nil {
			return err
		}
		records = records[n:]
	}
	return nil
}

func (w *walk) send(records []*format.Stored) error {
	out := w.out[:0]
	for _, rec := range records {
		w.at = w.at.after(rec)
		switch {
		case rec.Lead != nil:
			out = append(out, &rec.Lead.Record)
		case rec.State.Kind == format.KindPart:
			w.parts = append(w.parts, rec.Payload...)
			continue
		case rec.State.Parts > 0:
			rec = rec.With(append(w.parts, rec.Payload...), 0)
		}
		w.parts, w.large = nil, 0 // any that are left were cut short by their writer's death
		out = append(out, &rec.Record)
	}
	more := w.yield(Batch{Records: out, Shared: w.shared})
	if clear(out); cap(out) <= 64 {
		w.out = out
	}
	if !more || records[len(records)-1].End != nil {
		return errDone
	}
	return nil
}
