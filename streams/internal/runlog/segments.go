package runlog

// A filtered read of the log scans every other run's records in between. So a
// writer keeps compressed copies of its records, and seals each stretch of them
// into a segment. A reader takes what it can from segments, and then from the
// stretch that the writer still holds. The log stays the truth: a missing copy
// costs time, never data.

import (
	"context"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// unsealedTimeout is how long a writer has to send its stretch before the log is read instead.
const unsealedTimeout = 250 * time.Millisecond

// segmentMessage holds the blocks of a run's records from number first to last.
func segmentMessage(run *format.Snapshot, first, last uint64, blocks []byte) *nats.Msg {
	header := format.State{Kind: "segment", Start: run.Last.State.Start, N: last, Size: last - first + 1}
	return &nats.Msg{Subject: run.Ref.SegmentSubject(), Header: nats.Header{jet.Header: {header.String()}}, Data: blocks}
}

// readCopies fills a page from the segment or the unsealed stretch that
// continues it, if there is one. It returns how far the log must be read otherwise.
func (l *Log) readCopies(ctx context.Context, run *format.Snapshot, p *page, target uint64) uint64 {
	select {
	case l.copyReads <- struct{}{}:
		defer func() { <-l.copyReads }()
	case <-ctx.Done():
		return target
	}
	for {
		// A direct get spares the base64, and a stale answer does no harm here.
		next := format.MustJSON(jet.Query{Seq: p.end.segment + 1, Next: run.Ref.SegmentSubject()})
		msg := l.askForCopy(ctx, jet.TryTimeout, "$JS.API.DIRECT.GET."+format.SegmentStream(run.Ref.Shard), next)
		seq, err := strconv.ParseUint(msg.Header.Get(jetstream.SequenceHeader), 10, 64)
		if err != nil {
			break
		}
		if before, used := l.addCopy(run, p, msg, target); !used {
			return min(target, before)
		}
		if p.end.segment = max(p.end.segment, seq); len(p.records) > 0 {
			return target
		}
	}
	if run.End == nil || run.Pushed() { // a pushed run may be ended by another gateway than its writer
		msg := l.askForCopy(ctx, unsealedTimeout, run.Ref.UnsealedSubject(), strconv.AppendUint(nil, p.end.n, 10))
		if before, used := l.addCopy(run, p, msg, target); !used {
			return min(target, before)
		}
	}
	return target
}

// askForCopy returns an empty message if there is no answer.
func (l *Log) askForCopy(ctx context.Context, timeout time.Duration, subject string, request []byte) *nats.Msg {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	msg, err := l.conn.NC.RequestWithContext(ctx, subject, request)
	if err != nil {
		return new(nats.Msg)
	}
	return msg
}

// addCopy adds what it can of a segment to the page. Unless the segment is
// used up, the page must come as far as record before to get more from it.
func (l *Log) addCopy(run *format.Snapshot, p *page, msg *nats.Msg, target uint64) (before uint64, used bool) {
	var header format.State // n is its last record, and size how many it has
	if header.Parse(msg.Header.Get(jet.Header)) != nil || header.Start != run.Last.State.Start || header.N <= p.end.n {
		return 0, true
	}
	if before = header.N - header.Size; before > p.end.n {
		return before, false
	}
	for rec, err := range format.UnpackSegment(msg.Data, p.end.n) {
		if err != nil || !p.add(run, rec) {
			l.conn.Log.Warn("skipping a damaged segment", "run", run.ID, "tenant", run.Tenant, "error", err)
			return 0, true
		}
		if p.end.n >= target || p.size >= maxPageBytes {
			break
		}
	}
	return p.end.n, p.end.n >= header.N
}
