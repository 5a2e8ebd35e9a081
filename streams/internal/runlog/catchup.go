package runlog

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// fewRecords are cheaper to fetch one by one than to make a consumer for.
	fewRecords = 16
	// A page ends at the first record past either bound.
	maxPageBytes   = 1 << 20
	maxPageRecords = 2048
)

// position is how far a reader has come.
type position struct {
	seq, n  uint64 // of the last record that it has
	segment uint64 // no segment up to this sequence has anything new for it
}

func (p position) after(rec *format.Stored) position {
	return position{rec.Seq, rec.State.N, max(p.segment, rec.State.Segment)}
}

// page is the stored records that follow a position, with no gap.
type page struct {
	records []*format.Stored
	end     position
	size    int
}

// add takes rec if it is the next record of the run, and reports whether it was.
func (p *page) add(run *format.Snapshot, rec *format.Stored) bool {
	if rec.State.Start != run.Last.State.Start || rec.State.N != p.end.n+1 {
		return false
	}
	p.records, p.end, p.size = append(p.records, rec), p.end.after(rec), p.size+len(rec.Payload)
	return true
}

// catchUp reads at least one of the records from a position up to number
// target. Readers at the same place share one reading.
func (l *Log) catchUp(ctx context.Context, run *format.Snapshot, from position, target uint64) (*page, error) {
	key := fmt.Sprintf("%d %d %d", run.Ref.Shard, from.seq, target)
	select {
	case result := <-l.pages.DoChan(key, func() (any, error) { return l.readPage(l.conn.Context(), run, from, target) }):
		p, _ := result.Val.(*page)
		return p, result.Err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (l *Log) readPage(ctx context.Context, run *format.Snapshot, from position, target uint64) (*page, error) {
	p := &page{end: from}
	if target-from.n > fewRecords/4 && target > fewRecords {
		if target = l.readSegments(ctx, run, p, target); len(p.records) > 0 {
			return p, nil
		}
	}
	if target-from.n > fewRecords {
		// If the consumer fails, the slow way below still works, and it alone can tell what is missing.
		if err := l.consume(ctx, run, p, target); err != nil {
			l.conn.Log.Debug("catching up without a consumer", "run", run.ID, "error", err)
		}
		if len(p.records) > 0 {
			return p, nil
		}
	}
	for p.end.n < min(target, from.n+4*fewRecords) && p.size < maxPageBytes {
		rec, err := l.record(ctx, jet.Once, run.Ref, jet.Query{Seq: p.end.seq + 1, Next: run.Ref.Subject})
		if err == nil && (rec == nil || !p.add(run, rec)) {
			err = l.gone(ctx, run.Ref)
		}
		if err != nil && len(p.records) == 0 {
			return nil, err
		}
		if err != nil {
			break
		}
	}
	return p, nil
}

// consume fills a page from an ordered consumer: ephemeral, unacknowledged and
// checked for gaps as it is read. It lasts for this one page, so a stalled
// reader holds none. nats.go's own would retry on a dead node and outlive us.
func (l *Log) consume(ctx context.Context, run *format.Snapshot, p *page, target uint64) error {
	ctx, cancel := context.WithTimeout(ctx, 2*jet.TryTimeout)
	defer cancel()
	select {
	case l.catchUps <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	l.metrics.catchUps.Inc()
	stream, name := run.Ref.Stream(), "catchup-"+rand.Text()[:16]
	defer l.conn.Go(func() {
		defer func() { <-l.catchUps }()
		ctx, cancel := context.WithTimeout(context.Background(), jet.TryTimeout)
		defer cancel()
		_ = l.conn.JS.DeleteConsumer(ctx, stream, name) // else its inactive threshold removes it
	})
	consumer, err := l.conn.JS.CreateConsumer(ctx, stream, jetstream.ConsumerConfig{
		Name: name, FilterSubject: run.Ref.Subject,
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: p.end.seq + 1,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: 10 * time.Second,
	})
	if err != nil {
		return err
	}
	messages, err := consumer.Messages(jetstream.PullMaxMessagesWithBytesLimit(int(min(target-p.end.n, maxPageRecords)), maxPageBytes))
	if err != nil {
		return err
	}
	defer messages.Stop()
	for p.end.n < target && p.size < maxPageBytes && len(p.records) < maxPageRecords {
		msg, err := messages.Next(jetstream.NextContext(ctx))
		if err != nil {
			return err
		}
		meta, err := msg.Metadata()
		if err != nil {
			return err
		}
		rec, err := format.ParseRecord(meta.Sequence.Stream, meta.Timestamp, msg.Headers().Get(jet.Header), msg.Data())
		if err != nil {
			return err
		}
		if !p.add(run, rec) {
			return fmt.Errorf("the consumer skipped record %d", p.end.n+1)
		}
	}
	return nil
}
