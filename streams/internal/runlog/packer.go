package runlog

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

const (
	// Records are compressed in blocks of about this size.
	blockSize = 8 << 10
	// A draft is stored when it holds its share of what all may, within minDraft and
	// maxDraft bytes; after draftAge if it has busyDraft records; after maxDraftAge;
	// when a reader asks; and at the end of the run.
	maxDrafts   = 128 << 20
	minDraft    = 4 << 10
	maxDraft    = 256 << 10
	draftAge    = 30 * time.Second
	busyDraft   = 64
	maxDraftAge = 2 * time.Minute
	// A record this large is as cheap to read from the log.
	maxPackedRecord = 16 << 10
)

// draft is copies of consecutive records of one run.
type draft struct {
	run         *format.Snapshot
	began       time.Time
	first, last uint64   // record numbers; zero when it is empty
	blocks      [][]byte // compressed
	size        int      // of the blocks
	open        []byte   // the records after them
	counted     int64    // in packers.bytes
}

// worthwhile is false for records that a reader would rather fetch one by one.
func (t *draft) worthwhile() bool { return t.last > fewRecords && t.last-t.first >= fewRecords/4 }

func (t *draft) closeBlock(l *Log) {
	block := l.compress.Block(t.open, t.last)
	t.blocks, t.size, t.open = append(t.blocks, block), t.size+len(block), t.open[:0]
}

func (t *draft) segment(l *Log) *nats.Msg {
	t.closeBlock(l)
	header := format.State{Kind: "segment", Start: t.run.Last.State.Start, Term: t.run.Last.State.Term, N: t.last, Size: t.last - t.first + 1}
	return &nats.Msg{Subject: t.run.Ref.SegmentSubject(), Header: nats.Header{jet.Header: {header.String()}}, Data: slices.Concat(t.blocks...)}
}

// packer collects the records that one writer stores. It never delays an append, but for the end.
type packer struct {
	log    *Log
	latest atomic.Uint64 // the sequence of the last segment stored

	mu      sync.Mutex
	draft   draft
	timer   *time.Timer
	unhook  func()        // set while readers can ask for the draft
	storing chan struct{} // closed when the last segment is stored or given up
}

func (z *packer) add(run *format.Snapshot, header string, payload []byte) {
	z.mu.Lock()
	defer z.mu.Unlock()
	t, rec := &z.draft, run.Last
	if t.last > 0 && (rec.State.N != t.last+1 || rec.State.Term != t.run.Last.State.Term || len(payload) > maxPackedRecord) {
		z.flush()
	}
	if len(payload) > maxPackedRecord {
		return
	}
	if t.last == 0 {
		t.run, t.first, t.began = run, rec.State.N, rec.Time
		if z.timer == nil {
			z.timer = time.AfterFunc(draftAge, z.age)
		}
		z.timer.Reset(draftAge)
	}
	if len(t.open) > 0 && len(t.open)+len(header)+len(payload) > blockSize {
		t.closeBlock(z.log)
	}
	t.open, t.last = format.AppendCopy(t.open, rec, header, payload), rec.State.N
	if z.unhook == nil && t.worthwhile() {
		z.offer()
	}
	zs, held := &z.log.packers, int64(t.size+cap(t.open))
	crowded := zs.bytes.Add(held-t.counted) > zs.most
	if t.counted = held; crowded || t.size+len(t.open) >= zs.share() && t.worthwhile() {
		z.flush()
	}
}

// offer lets readers ask for the draft, and has the log store it on closing.
func (z *packer) offer() {
	l := z.log
	stop, err := l.conn.Listen(z.draft.run.Ref.PackSubject(), func(ask *nats.Msg) { l.conn.Go(func() { z.answer(ask) }) })
	if err != nil {
		return
	}
	l.packers.add(z)
	z.unhook = func() {
		l.packers.remove(z)
		stop()
	}
}

// answer stores the draft for a reader that has much to catch up on.
func (z *packer) answer(ask *nats.Msg) {
	z.mu.Lock()
	if z.draft.worthwhile() {
		z.flush()
	}
	storing := z.storing
	z.mu.Unlock()
	if storing != nil {
		<-storing
	}
	_ = ask.Respond(nil) // the reader has the log
}

func (z *packer) age() {
	z.mu.Lock()
	defer z.mu.Unlock()
	t := &z.draft
	if t.last == 0 {
		z.retire()
		return
	}
	if t.last-t.first >= busyDraft || time.Since(t.began) >= maxDraftAge {
		z.flush()
	}
	z.timer.Reset(draftAge)
}

// finish stores what is left and waits for it, so no segment follows the run's end or its deletion.
func (z *packer) finish(ctx context.Context) {
	z.mu.Lock()
	z.flush()
	z.retire()
	storing := z.storing
	z.mu.Unlock()
	if storing != nil {
		select {
		case <-storing:
		case <-ctx.Done():
		}
	}
}

// discard drops the draft of a run that this writer has lost.
func (z *packer) discard() {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.retire()
}

func (z *packer) retire() {
	if z.timer != nil {
		z.timer.Stop()
	}
	if z.unhook != nil {
		z.unhook()
	}
	z.unhook = nil
	z.take()
}

func (z *packer) take() (t draft) {
	t, z.draft = z.draft, draft{}
	z.log.packers.bytes.Add(-t.counted)
	return t
}

func (z *packer) flush() {
	l, t := z.log, z.take()
	if !t.worthwhile() {
		return
	}
	before, done := z.storing, make(chan struct{})
	// One try, by a deadline counted from now: drafts cannot pile up behind a segment stream that is away.
	ctx, cancel := context.WithTimeout(l.conn.Context(), jet.TryTimeout)
	spawned := l.conn.Go(func() {
		defer close(done)
		defer cancel()
		if before != nil {
			<-before
		}
		if t.run.Pushed() { // another gateway may have deleted it since
			if _, err := l.refresh(ctx, jet.Once, t.run); err != nil {
				return
			}
		}
		segment := t.segment(l)
		if l.layout.Spend(ctx, format.SegmentStream(t.run.Ref.Shard), layout.StartsBelow, len(segment.Data)) != nil {
			return
		}
		if seq, err := l.conn.Publish(ctx, segment); err == nil {
			z.latest.Store(seq)
			l.metrics.segments.Inc()
		}
	})
	if spawned {
		z.storing = done
	} else {
		cancel()
	}
}

// packers are those of a store that have a draft on offer.
type packers struct {
	mu    sync.Mutex
	all   map[*packer]struct{}
	count atomic.Int64
	// bytes is what all drafts hold, on offer or not.
	bytes atomic.Int64
	most  int64
}

func (zs *packers) add(z *packer) {
	zs.mu.Lock()
	defer zs.mu.Unlock()
	zs.all[z] = struct{}{}
	zs.count.Add(1)
}

func (zs *packers) remove(z *packer) {
	zs.mu.Lock()
	defer zs.mu.Unlock()
	delete(zs.all, z)
	zs.count.Add(-1)
}

func (zs *packers) share() int {
	return int(min(max(zs.most/2/max(zs.count.Load(), 1), minDraft), maxDraft))
}

// finish stores every draft that it can before ctx ends.
func (zs *packers) finish(ctx context.Context) {
	zs.mu.Lock()
	all := slices.Collect(maps.Keys(zs.all))
	zs.mu.Unlock()
	var group errgroup.Group
	group.SetLimit(32)
	for _, z := range all {
		group.Go(func() error {
			if ctx.Err() == nil {
				z.finish(ctx)
			}
			z.discard()
			return nil
		})
	}
	_ = group.Wait()
}
