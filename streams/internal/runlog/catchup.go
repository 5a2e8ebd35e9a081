package runlog

import (
	"context"
	"errors"
	"fmt"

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
	start        uint64         // of its run
	seq, n, term uint64         // of the last record that it has
	segment      uint64         // no segment up to this sequence has anything new for it
	pieces       []format.Piece // once it knows that the run is in the archive
}

func startOf(run *format.Snapshot) position {
	return position{start: run.First.Start, seq: run.First.Start, n: 1, term: run.First.Term, pieces: run.Pieces}
}

func (p position) after(rec *format.Stored) position {
	return position{p.start, rec.Seq, rec.State.N, rec.State.Term, max(p.segment, rec.State.Segment), p.pieces}
}

// precedes reports whether rec is the run's next record.
func (p position) precedes(rec *format.Stored) bool {
	return rec.State.Start == p.start && rec.State.Follows(p.n, p.term)
}

// errLost is for a reader that has records which the run no longer has.
var errLost = fmt.Errorf("%w: events that this reader has are no longer stored, as after a power cut or a restore; read from the start", format.ErrBadCursor)

// page is the stored records that follow a position, with no gap.
type page struct {
	records []*format.Stored
	end     position
	size    int
}

// add takes rec if it is the next record of the run, and reports whether it was.
func (p *page) add(rec *format.Stored) bool {
	if !p.end.precedes(rec) {
		return false
	}
	p.records, p.end, p.size = append(p.records, rec), p.end.after(rec), p.size+len(rec.Payload)
	return true
}

// catchUp reads at least one of the records between a position and
// goal. Readers at the same place share one reading.
func (l *Log) catchUp(ctx context.Context, run *format.Snapshot, from position, goal *format.Stored) (*page, error) {
	key := fmt.Sprint(run.Ref.Shard, from.seq, from.term, goal.Seq, goal.State.Term)
	select {
	case result := <-l.pages.DoChan(key, func() (any, error) { return l.readPage(l.conn.Context(), run, from, goal) }):
		p, _ := result.Val.(*page)
		return p, result.Err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (l *Log) readPage(ctx context.Context, run *format.Snapshot, from position, goal *format.Stored) (*page, error) {
	p, target := &page{end: from}, goal.State.N-1
	if from.pieces != nil {
		return p, l.readArchive(ctx, run, p, target)
	}
	if target-from.n > fewRecords/4 && target > fewRecords {
		if target = l.readSegments(ctx, run, p, goal); len(p.records) > 0 {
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
	err := l.confirmed(ctx, run.Ref, func() error {
		for p.end.n < min(target, from.n+4*fewRecords) && p.size < maxPageBytes {
			rec, err := l.record(ctx, jet.Once, run.Ref, jet.Query{Seq: p.end.seq + 1, Next: run.Ref.Subject})
			if err == nil && rec != nil && p.add(rec) {
				continue
			}
			if len(p.records) > 0 {
				return nil
			}
			if err != nil {
				return err
			}
			return l.missing(ctx, run, p, target, rec)
		}
		return nil
	})
	return p, err
}

// missing fills an empty page from the archive, or explains why next, which may be nil, is not what followed.
func (l *Log) missing(ctx context.Context, run *format.Snapshot, p *page, target uint64, next *format.Stored) error {
	head, err := l.refresh(ctx, jet.Once, run)
	if err != nil {
		return err
	}
	if p.end.pieces = head.Pieces; head.Pieces != nil {
		return l.readArchive(ctx, run, p, target)
	}
	if err = l.gone(ctx, run.Ref, run.Last.State.Start); errors.Is(err, errUnreadable) && (next != nil || head.Last.Seq <= p.end.seq) {
		return errLost // the run is whole, but no longer the one that the reader began
	}
	return err
}

// consume fills a page from a consumer. That lasts for this one page, so a stalled reader holds none.
func (l *Log) consume(ctx context.Context, run *format.Snapshot, p *page, target uint64) error {
	ctx, cancel := context.WithTimeout(ctx, 2*jet.TryTimeout)
	defer cancel()
	l.metrics.catchUps.Inc()
	config := jetstream.ConsumerConfig{Name: "catchup", FilterSubject: run.Ref.Subject, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: p.end.seq + 1}
	return l.withConsumer(ctx, run.Ref.Stream(), config, func(consumer jetstream.Consumer) error { return p.fill(ctx, consumer, target) })
}

func (p *page) fill(ctx context.Context, consumer jetstream.Consumer, target uint64) error {
	if consumer.CachedInfo().NumPending == 0 {
		return errors.New("the log has nothing more of the run")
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
		if !p.add(rec) {
			return fmt.Errorf("the consumer skipped record %d", p.end.n+1)
		}
	}
	return nil
}
