package runlog

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

const (
	// Records are compressed in blocks of about this size.
	blockSize = 8 << 10
	// A stretch is sealed when it holds its share of unsealedBudget, within
	// minStretch and maxStretch bytes; after stretchAge if it has busyStretch
	// records; after maxStretchAge; and at the end of the run.
	unsealedBudget = 128 << 20
	minStretch     = 4 << 10
	maxStretch     = 256 << 10
	stretchAge     = 30 * time.Second
	busyStretch    = 64
	maxStretchAge  = 2 * time.Minute
	// A record this large is as cheap to read from the log.
	maxPackedRecord = 16 << 10
)

// draft is copies of consecutive records of one run.
type draft struct {
	run         *format.Snapshot
	began       time.Time
	first, last uint64 // record numbers; zero when it is empty
	blocks      []block
	size        int    // of the blocks
	open        []byte // the records after them
}

type block struct {
	last uint64
	data []byte
}

// worthwhile is false for records that a reader would rather fetch one by one.
func (t *draft) worthwhile() bool { return t.last > fewRecords && t.last-t.first >= fewRecords/4 }

// message holds the stretch from the block that has record n+1.
func (t *draft) message(l *Log, n uint64) *nats.Msg {
	first, parts := t.first, make([][]byte, 0, len(t.blocks)+1)
	for _, b := range t.blocks {
		if b.last <= n {
			first = b.last + 1
		} else {
			parts = append(parts, b.data)
		}
	}
	if len(t.open) > 0 {
		parts = append(parts, l.compress.Block(t.open, t.last))
	}
	return segmentMessage(t.run, first, t.last, slices.Concat(parts...))
}

// packer collects the records that one writer stores. It never delays an append, but for the end.
type packer struct {
	log    *Log
	latest atomic.Uint64 // the sequence of the last segment stored

	mu      sync.Mutex
	draft   draft
	timer   *time.Timer
	unhook  func()        // set while readers can ask for the stretch
	storing chan struct{} // closed when the last segment is stored or given up
}

func (z *packer) add(run *format.Snapshot, header string, payload []byte) {
	z.mu.Lock()
	defer z.mu.Unlock()
	t, rec := &z.draft, run.Last
	if t.last > 0 && (rec.State.N != t.last+1 || len(payload) > maxPackedRecord) {
		z.flush()
	}
	if len(payload) > maxPackedRecord {
		return
	}
	if t.last == 0 {
		t.run, t.first, t.began = run, rec.State.N, rec.Time
		if z.timer == nil {
			z.timer = time.AfterFunc(stretchAge, z.age)
		}
		z.timer.Reset(stretchAge)
	}
	if len(t.open) > 0 && len(t.open)+len(header)+len(payload) > blockSize {
		b := block{t.last, z.log.compress.Block(t.open, t.last)}
		t.blocks, t.size, t.open = append(t.blocks, b), t.size+len(b.data), t.open[:0]
	}
	t.open, t.last = format.AppendCopy(t.open, rec, header, payload), rec.State.N
	if z.unhook == nil && t.worthwhile() {
		z.offer()
	}
	if t.size+len(t.open) >= z.log.packers.share() && t.worthwhile() {
		z.flush()
	}
}

// offer lets readers ask for the stretch, and has the store seal it on closing.
func (z *packer) offer() {
	l := z.log
	stop, err := l.conn.Listen(z.draft.run.Ref.UnsealedSubject(), func(ask *nats.Msg) { l.conn.Go(func() { z.answer(ask) }) })
	if err != nil {
		return
	}
	l.packers.add(z)
	z.unhook = func() {
		l.packers.remove(z)
		stop()
	}
}

// answer sends what follows the record whose number is asked.
func (z *packer) answer(ask *nats.Msg) {
	reply := new(nats.Msg)
	z.mu.Lock()
	if n, err := strconv.ParseUint(string(ask.Data), 10, 64); err == nil && n < z.draft.last {
		reply = z.draft.message(z.log, n)
	}
	z.mu.Unlock()
	_ = ask.RespondMsg(reply) // the reader has the log
}

func (z *packer) age() {
	z.mu.Lock()
	defer z.mu.Unlock()
	t := &z.draft
	if t.last == 0 {
		z.retire()
		return
	}
	if t.last-t.first >= busyStretch || time.Since(t.began) >= maxStretchAge {
		z.flush()
	}
	z.timer.Reset(stretchAge)
}

// finish seals what is left and waits for it, so no segment follows the run's end or its deletion.
func (z *packer) finish(ctx context.Context) {
	z.mu.Lock()
	z.flush()
	z.retire()
	sealing := z.storing
	z.mu.Unlock()
	if sealing != nil {
		select {
		case <-sealing:
		case <-ctx.Done():
		}
	}
}

// discard drops the stretch of a run that this writer has lost.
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
	z.draft, z.unhook = draft{}, nil
}

func (z *packer) flush() {
	l, t := z.log, z.draft
	if z.draft = (draft{}); !t.worthwhile() {
		return
	}
	before, done := z.storing, make(chan struct{})
	// One try, by a deadline counted from now: stretches cannot pile up behind a segment stream that is away.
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
		if seq, err := l.conn.Publish(ctx, t.message(l, 0)); err == nil {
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

// packers are those of a store that have a stretch on offer.
type packers struct {
	mu    sync.Mutex
	all   map[*packer]struct{}
	count atomic.Int64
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
	return min(max(unsealedBudget/int(max(zs.count.Load(), 1)), minStretch), maxStretch)
}

// finish seals every stretch that it can before ctx ends.
func (zs *packers) finish(ctx context.Context) {
	zs.mu.Lock()
	all := slices.Collect(maps.Keys(zs.all))
	zs.mu.Unlock()
	var group errgroup.Group
	group.SetLimit(maxCopyReads)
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
