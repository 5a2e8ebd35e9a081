package runlog

import (
	"context"
	"errors"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

// flushTime outlasts NATS's default of two minutes between flushes to disk.
const flushTime = 3 * time.Minute

// Schedule is when runs are compacted, counted from their end.
type Schedule struct {
	// The copy is made at Copy. The log keeps the run for Overlap after that, so that no power cut loses both.
	Copy, Overlap time.Duration
	// After Latest a run is left to age out of the log: a copy would keep it for a whole retention more.
	Latest time.Duration
}

// Schedule follows from the store's settings. It is false while nothing is to be compacted.
func (l *Log) Schedule() (Schedule, bool) {
	s := l.layout.Settings()
	overlap := min(s.CompactAfter/2, flushTime)
	return Schedule{s.CompactAfter - overlap, overlap, s.CompactAfter + max(s.LongestRun, time.Hour)}, s.CompactAfter < s.Retention && !l.layout.Mixed()
}

// Compact takes the step of a run's compaction that is due, and returns the time of the next, or zero
// if there is none. Any step may be cut short or repeated, also by several processes at once.
func (l *Log) Compact(ctx context.Context, r format.Ref, at Schedule) (next time.Time, err error) {
	// The archive is read first, so that a copy is fenced by all that has happened since the log was.
	copied, msg, err := l.archived(ctx, jet.Once, r)
	if err != nil {
		return next, err
	}
	last, err := l.record(ctx, jet.Once, r, jet.Query{Last: r.Subject})
	switch {
	case err != nil || last == nil || last.State.Kind == format.KindCancel:
		return next, err
	case last.End == nil:
		return time.Now().Add(at.Copy), nil
	case copied != nil && copied.Last.Seq == last.Seq && copied.Last.State.Same(&last.State):
		if next = msg.Time.Add(at.Overlap); time.Now().Before(next) {
			return next, nil
		}
		return time.Time{}, l.purge(ctx, copied)
	case time.Since(last.Time) < at.Copy:
		return last.Time.Add(at.Copy), nil
	case time.Since(last.Time) > at.Latest:
		return next, nil
	}
	run, err := l.logged(ctx, r, last)
	if run == nil {
		return next, err
	}
	c := copier{Log: l, run: run, by: format.WriterID()}
	if msg != nil {
		c.after = msg.Seq
	}
	err = c.copy(ctx)
	return time.Now().Add(at.Overlap), err
}

// purge makes one try at each step: after a pause, the sequences may be others'.
func (l *Log) purge(ctx context.Context, run *format.Snapshot) error {
	r := run.Ref
	if run.Last.State.N > fewRecords {
		if _, err := l.conn.Purge(ctx, jet.Once, format.SegmentStream(r.Shard), r.SegmentSubject(), 0); err != nil {
			return err
		}
	}
	err := l.remove(ctx, jet.Once, r.Stream(), r.Subject, run.Last.Seq+1, run.Account(), run.Weight())
	if err == nil {
		l.metrics.compacted.Inc()
	}
	return err
}

// copier writes one run to the archive. Each message is fenced by the one before.
type copier struct {
	*Log
	run    *format.Snapshot
	by     string
	after  uint64
	sheet  format.Sheet
	pieces []format.Piece
	size   int64 // of the messages so far
}

var errTooManyPieces = errors.New("the run is too large for the archive")

func (c *copier) copy(ctx context.Context) (err error) {
	r, summary := c.run.Ref, []byte(nil)
	if err = c.copyRecords(ctx); err == nil {
		if summary = c.codec.Summary(c.run, c.pieces); len(summary) > format.MaxPart {
			err = errTooManyPieces
		}
	}
	if err == nil {
		// A delete purges the log and then the archive. So either this finds the run gone, or the
		// delete takes the pieces, and with them the summary or the fence that the summary needs.
		var end *format.Stored
		if end, err = c.record(ctx, jet.Once, r, jet.Query{Seq: c.run.Last.Seq}); err == nil && (end == nil || !end.State.Same(&c.run.Last.State)) {
			err = r.NotFound()
		}
	}
	if err == nil {
		if err = c.put(ctx, format.KindSummary, 0, summary); err == nil {
			c.layout.Count(c.run.Account(), c.size)
		}
		return err
	}
	for _, p := range c.pieces { // what is left ages out
		_ = c.conn.Remove(ctx, jet.Once, format.ArchiveStream(r.Shard), jet.Query{Seq: p.Seq, Large: true}, func(msg *jet.Message) bool {
			return msg.State() == c.state(format.KindPiece, p.LastN)
		})
	}
	return err
}

func (c *copier) copyRecords(ctx context.Context) error {
	end := c.run.Last
	for at := startOf(c.run); at.n < end.State.N; {
		p := &page{end: at}
		if at.n+1 == end.State.N && !p.add(end) {
			return errLost
		}
		if len(p.records) == 0 {
			var err error
			if p, err = c.readPage(ctx, c.run, at, end); err != nil {
				return err
			}
		}
		for _, rec := range p.records {
			if !c.sheet.Fits(rec) {
				if err := c.putPiece(ctx); err != nil {
					return err
				}
			}
			c.sheet.Add(rec)
		}
		at = p.end
	}
	return c.putPiece(ctx)
}

func (c *copier) putPiece(ctx context.Context) error {
	last := c.sheet.Last
	err := c.put(ctx, format.KindPiece, last.State.N, c.codec.AppendSheet(nil, &c.sheet))
	if c.sheet = (format.Sheet{}); err == nil {
		c.pieces = append(c.pieces, format.Piece{Seq: c.after, LastN: last.State.N, LastSeq: last.Seq})
	}
	return err
}

func (c *copier) put(ctx context.Context, kind format.Kind, n uint64, data []byte) (err error) {
	stream := format.ArchiveStream(c.run.Ref.Shard)
	if err := c.layout.Spend(ctx, stream, layout.CopiesBelow, len(data)); err != nil {
		return err
	}
	c.size += int64(len(data) + format.MessageOverhead)
	c.after, _, err = c.conn.PutAfter(ctx, jet.Briefly, jet.Fenced{
		Stream: stream, Subject: c.run.Ref.ArchiveSubject(), After: c.after, Data: data,
	}, jet.Always(c.state(kind, n)))
	return err
}

func (c *copier) state(kind format.Kind, n uint64) string {
	st := format.State{Kind: kind, N: n, By: c.by}
	if kind == format.KindSummary {
		st.Size = uint64(c.size)
	}
	return st.String()
}
