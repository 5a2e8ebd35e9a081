package runlog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Reader reads one run from a cursor. It is for one goroutine.
type Reader struct {
	// Run is the run as it stood when the reader was opened. That much is its history.
	Run *format.Run

	run      *format.Snapshot
	log      *Log
	who      fair.Party
	kept     fair.Hold // for the records that it was opened with
	from     position
	rest     *format.Stored // what the cursor left of its record
	voids    []format.Void
	follower *follower // nil if the run had ended
}

// Batch is the records that a reader has ready. With none, time has passed.
type Batch struct {
	// Records is valid until the next batch.
	Records []*format.Record
	// Live is set once, on an empty batch, when the history of an unfinished run is done.
	Live bool
	// Shared says that other readers get the same records, so that [Record.Frames] saves work.
	Shared bool
}

// Read opens a run for reading strictly after a cursor. Close the reader when done.
func (l *Log) Read(ctx context.Context, scope format.Scope, id string, after format.Cursor) (*Reader, error) {
	if err := format.CheckID("run id", id); err != nil {
		return nil, err
	}
	r, where := &Reader{log: l, who: fair.Party(scope)}, l.Ref(scope.Tenant, id)
	// Following starts before the head is read, so nothing falls between the two.
	var err error
	if r.follower, err = l.tails.follow(scope, where); err != nil {
		return nil, err
	}
	err = l.confirmed(ctx, where, func() (err error) {
		if r.run, err = r.follower.tail.head.load(ctx, l, where); err != nil {
			return err
		}
		if !format.Sees(scope, r.run.Owner) {
			return where.NotFound()
		}
		return r.seek(ctx, after)
	})
	if err == nil {
		err = r.keep(ctx)
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	if r.Run = r.run.Public(); r.run.End != nil {
		r.unfollow()
	}
	if !after.IsZero() {
		l.metrics.resumes.Inc()
	}
	return r, nil
}

// ReadBegun reads the run that begin makes, from its start and with no look-up, since it follows from before. It is nil if begin makes none.
func (l *Log) ReadBegun(scope format.Scope, where format.Ref, begin func() *format.Snapshot) *Reader {
	f, err := l.tails.follow(scope, where)
	r := &Reader{log: l, who: fair.Party(scope), follower: f, run: begin()}
	if err != nil || r.run == nil || r.run.End != nil {
		r.Close()
		return nil
	}
	r.Run, r.from = r.run.Public(), startOf(r.run)
	return r
}

func (r *Reader) keep(ctx context.Context) error {
	size := len(r.run.Last.Payload) + len(r.run.Metadata)
	if r.rest != nil {
		size += len(r.rest.Payload)
	}
	if size <= uncounted {
		return nil
	}
	r.kept = r.log.memory.Hold(r.who)
	return await(ctx, &r.kept, int64(recordCopies*size), roomWait)
}

func (r *Reader) seek(ctx context.Context, after format.Cursor) (err error) {
	l, run := r.log, r.run
	if r.voids, err = l.voids(ctx, jet.Briefly, run); err != nil {
		return err
	}
	r.from = startOf(run)
	if after.IsZero() {
		return nil
	}
	var rec *format.Stored
	if format.SeqOf(after) == run.Last.Seq {
		rec = run.Last
	} else if format.SeqOf(after) > r.from.seq && format.SeqOf(after) < run.Last.Seq {
		if rec, err = l.anywhere(ctx, jet.Briefly, run, jet.Query{Seq: format.SeqOf(after)}); err == nil && rec == nil {
			// Either the cursor is wrong, and then a later record is there, or NATS cannot read.
			if rec, err = l.anywhere(ctx, jet.Briefly, run, jet.Query{Seq: format.SeqOf(after), Next: run.Ref.Subject}); err == nil && rec == nil {
				err = l.gone(ctx, run.Ref, run.Last.State.Start)
			}
		}
		if err != nil {
			return err
		}
	}
	if rec == nil || !rec.Has(after) {
		return fmt.Errorf("%w: run %q has no event %s; send an id that this run gave you, or none to read from the start", format.ErrBadCursor, run.ID, after)
	}
	if r.from = r.from.after(rec); after.Before(rec.ID()) {
		r.rest = rec.With(rec.Payload, format.IndexOf(after)+1)
	}
	l.metrics.resumeLag.Observe(float64(run.Last.State.Events-rec.State.Events) + float64(format.IndexOf(rec.ID())-format.IndexOf(after)))
	return nil
}

// voids lists what the run's rewinds have taken back.
func (l *Log) voids(ctx context.Context, p jet.Policy, run *format.Snapshot) ([]format.Void, error) {
	if run.Last.State.Rewind == 0 {
		return nil, nil
	}
	rec, err := l.referred(ctx, p, run, run.Last.State.Rewind)
	if err != nil {
		return nil, err
	}
	var rewind format.RewindRecord
	err = json.Unmarshal(rec.Payload, &rewind)
	return append(rewind.Earlier, format.Void{format.SeqOf(*rec.Rewind), rec.Seq}), err
}

// Void reports whether a rewind in the reader's history took the event back.
func (r *Reader) Void(id format.Cursor) bool {
	return slices.ContainsFunc(r.voids, func(v format.Void) bool { return v[0] < format.SeqOf(id) && format.SeqOf(id) < v[1] })
}

// Spent reports whether the run has ended with no event after the cursor.
func (r *Reader) Spent(after format.Cursor) bool {
	return r.run.End != nil && !after.Before(r.run.Last.State.Last)
}

// History yields the records that were stored when the reader was opened. It can be called again.
func (r *Reader) History(ctx context.Context) iter.Seq2[*format.Record, error] {
	return func(yield func(*format.Record, error) bool) {
		w := walk{Reader: r, ctx: ctx, at: r.from, memory: r.log.memory.Hold(r.who), yield: func(b Batch) bool {
			return !slices.ContainsFunc(b.Records, func(rec *format.Record) bool { return !yield(rec, nil) })
		}}
		defer w.memory.Release()
		if err := w.history(); err != nil && !errors.Is(err, errDone) {
			yield(nil, err)
		}
	}
}

// Follow yields the history and then the run as it is written, up to its end:
// each record once and in order. It waits out any absence of NATS. While there
// is nothing to yield, it yields an empty batch about every tick.
func (r *Reader) Follow(ctx context.Context, tick time.Duration) iter.Seq2[Batch, error] {
	return func(yield func(Batch, error) bool) {
		w := walk{Reader: r, ctx: ctx, at: r.from, memory: r.log.memory.Hold(r.who), following: true, yield: func(b Batch) bool { return yield(b, nil) }}
		defer w.memory.Release()
		err := w.history()
		if err == nil && r.follower != nil {
			err = w.live(tick)
		}
		if err != nil && !errors.Is(err, errDone) {
			yield(Batch{}, err)
		}
	}
}

// Close releases the reader's subscription and memory.
func (r *Reader) Close() {
	r.kept.Release()
	r.unfollow()
}

func (r *Reader) unfollow() {
	if r.follower != nil {
		r.log.tails.leave(r.follower)
		r.follower = nil
	}
}
