package runlog

import (
	"context"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// A filtered read of the log scans every other run's records in between. So a
// writer packs compressed copies of its records into segments, and a reader takes
// what it can from those. The log stays the truth: a missing copy costs time, never data.

// packTimeout is how long a writer has to store a segment on request, before the log is read instead.
const packTimeout = 250 * time.Millisecond

// readSegments fills a page from the segment that continues it, if there is one
// or the run's writer can make one. It returns how far the log must be read otherwise.
func (l *Log) readSegments(ctx context.Context, run *format.Snapshot, p *page, goal *format.Stored) uint64 {
	target := goal.State.N - 1
	stream := format.SegmentStream(run.Ref.Shard)
	canAsk := (run.End == nil || run.Pushed()) && target-p.end.n > fewRecords // another gateway than its writer may have ended a pushed run
	for {
		next := jet.Query{Seq: p.end.segment + 1, Next: run.Ref.SegmentSubject(), Large: true}
		msg := l.conn.GetDirect(ctx, stream, next)
		if msg == nil && canAsk {
			msg, canAsk = l.askForSegment(ctx, run, stream, next), false
		}
		if msg == nil {
			return target
		}
		if before, used := l.addSegment(ctx, run, p, msg, goal); !used {
			return min(target, before)
		}
		if p.end.segment = max(p.end.segment, msg.Seq); len(p.records) > 0 {
			return target
		}
	}
}

// askForSegment has the run's writer store what it holds, and reads that.
func (l *Log) askForSegment(ctx context.Context, run *format.Snapshot, stream string, next jet.Query) *jet.Message {
	asking, cancel := context.WithTimeout(ctx, packTimeout)
	defer cancel()
	if !l.conn.Answers(asking, run.Ref.PackSubject(), nil) {
		return nil
	}
	msg := l.conn.GetDirect(ctx, stream, next)
	if msg == nil { // only the leader is sure to have it yet
		msg, _ = l.conn.Get(ctx, jet.Once, stream, next)
	}
	return msg
}

// addSegment adds what it can of a segment to the page. Unless the segment is
// used up, the page must come as far as record before to get more from it.
func (l *Log) addSegment(ctx context.Context, run *format.Snapshot, p *page, msg *jet.Message, goal *format.Stored) (before uint64, used bool) {
	var header format.State // n is its last record, and size how many it has
	if header.Parse(msg.State()) != nil || header.Start != run.Last.State.Start || header.N <= p.end.n {
		return 0, true
	}
	if before = header.N - header.Size; before > p.end.n {
		return before, false
	}
	with := *p
	for rec, err := range format.UnpackSegment(msg.Data, p.end.n) {
		if err != nil {
			l.conn.Log.Warn("skipping a damaged segment", "run", run.ID, "tenant", run.Tenant, "error", err)
		}
		if err != nil || !with.add(rec) {
			return 0, true
		}
		if with.end.n+1 >= goal.State.N || with.size >= maxPageBytes {
			break
		}
	}
	// A segment of an earlier term may hold records that the log has lost. If the log has the last, it has them all.
	if header.Term != goal.State.Term && len(with.records) > 0 {
		last, _ := l.record(ctx, jet.Once, run.Ref, jet.Query{Seq: with.end.seq})
		if last == nil || !last.State.Same(&with.records[len(with.records)-1].State) {
			return 0, true
		}
	}
	*p = with
	return p.end.n, p.end.n >= header.N
}
