package streams

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"
)

// Reader reads one run from a cursor. It is for one goroutine.
type Reader struct {
	// Run is the run as it stood when the reader was opened. That much is its history.
	Run *Run

	store    *Store
	from     position
	rest     *Record // what the cursor left of its record
	voids    []void
	follower *follower // nil if the run had ended
}

// Batch is the records that a reader has ready. With none, time has passed.
type Batch struct {
	// Records is valid until the next batch.
	Records []*Record
	// Live is set once, on an empty batch, when the history of an unfinished run is done.
	Live bool
}

// Read opens a run for reading strictly after a cursor. Close the reader when done.
func (s *Store) Read(ctx context.Context, scope Scope, id string, after Cursor) (*Reader, error) {
	if err := checkID("run id", id); err != nil {
		return nil, err
	}
	r, where := &Reader{store: s}, s.ref(scope.Tenant, id)
	// Following starts before the head is read, so nothing falls between the two.
	var err error
	if r.follower, err = s.tails.follow(where); err != nil {
		return nil, err
	}
	err = s.confirmed(ctx, where.stream(), func() (err error) {
		if r.Run, err = r.follower.tail.head.load(ctx, s, where); err != nil {
			return err
		}
		if !scope.sees(r.Run.Owner) {
			return where.notFound()
		}
		return r.seek(ctx, after)
	})
	if err != nil {
		r.Close()
		return nil, err
	}
	if r.Run.End != nil {
		r.Close()
	}
	if !after.IsZero() {
		s.metrics.resumes.Inc()
	}
	return r, nil
}

func (r *Reader) seek(ctx context.Context, after Cursor) (err error) {
	s, run := r.store, r.Run
	if r.voids, err = s.voids(ctx, patient, run); err != nil {
		return err
	}
	r.from = position{seq: run.last.state.start, n: 1}
	if after.IsZero() {
		return nil
	}
	var rec *Record
	if after.seq == run.last.seq {
		rec = run.last
	} else if after.seq > r.from.seq && after.seq < run.last.seq {
		if rec, err = s.record(ctx, patient, run.ref, query{Seq: after.seq}); err != nil {
			return err
		}
	}
	hasID := rec != nil && (rec.HasEvents() || rec.End != nil || rec.Rewind != nil)
	if !hasID || rec.ID().Before(after) {
		return fmt.Errorf("%w: run %q has no event %s; send an id that this run gave you, or none to read from the start", ErrBadCursor, run.ID, after)
	}
	if r.from = r.from.after(rec); after.Before(rec.ID()) {
		r.rest = rec.with(rec.payload, after.sub+1)
	}
	s.metrics.resumeLag.Observe(float64(run.last.state.events-rec.state.events) + float64(rec.ID().sub-after.sub))
	return nil
}

// voids lists what the run's rewinds have taken back.
func (s *Store) voids(ctx context.Context, p patience, run *Run) ([]void, error) {
	if run.last.state.rewind == 0 {
		return nil, nil
	}
	rec, err := s.referred(ctx, p, run, run.last.state.rewind)
	if err != nil {
		return nil, err
	}
	var rewind rewindRecord
	err = json.Unmarshal(rec.payload, &rewind)
	return append(rewind.Earlier, void{rec.Rewind.seq, rec.seq}), err
}

// Void reports whether a rewind in the reader's history took the event back.
func (r *Reader) Void(id Cursor) bool {
	return slices.ContainsFunc(r.voids, func(v void) bool { return v[0] < id.seq && id.seq < v[1] })
}

// Spent reports whether the run has ended with no event after the cursor.
func (r *Reader) Spent(after Cursor) bool {
	return r.Run.End != nil && !after.Before(r.Run.last.state.last)
}

// History yields the records that were stored when the reader was opened. It can be called again.
func (r *Reader) History(ctx context.Context) iter.Seq2[*Record, error] {
	return func(yield func(*Record, error) bool) {
		w := walk{Reader: r, ctx: ctx, at: r.from, yield: func(b Batch) bool {
			return !slices.ContainsFunc(b.Records, func(rec *Record) bool { return !yield(rec, nil) })
		}}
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
		w := walk{Reader: r, ctx: ctx, at: r.from, following: true, yield: func(b Batch) bool { return yield(b, nil) }}
		err := w.history()
		if err == nil && r.follower != nil {
			err = w.live(tick)
		}
		if err != nil && !errors.Is(err, errDone) {
			yield(Batch{}, err)
		}
	}
}

// Close releases the reader's subscription.
func (r *Reader) Close() {
	if r.follower != nil {
		r.store.tails.leave(r.follower)
		r.follower = nil
	}
}
