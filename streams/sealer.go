package streams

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
	maxSealedRecord = 16 << 10
)

// stretch is copies of consecutive records of one run.
type stretch struct {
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
func (t *stretch) worthwhile() bool { return t.last > fewRecords && t.last-t.first >= fewRecords/4 }

// message holds the stretch from the block that has record n+1.
func (t *stretch) message(s *Store, n uint64) *nats.Msg {
	first, parts := t.first, make([][]byte, 0, len(t.blocks)+1)
	for _, b := range t.blocks {
		if b.last <= n {
			first = b.last + 1
		} else {
			parts = append(parts, b.data)
		}
	}
	if len(t.open) > 0 {
		parts = append(parts, s.compress.Block(t.open, t.last))
	}
	return segmentMessage(t.run, first, t.last, slices.Concat(parts...))
}

// sealer collects the records that one writer stores. It never delays an append, but for the end.
type sealer struct {
	store  *Store
	latest atomic.Uint64 // the sequence of the last segment stored

	mu      sync.Mutex
	stretch stretch
	timer   *time.Timer
	unhook  func()        // set while readers can ask for the stretch
	sealing chan struct{} // closed when the last segment is stored or given up
}

func (z *sealer) add(run *format.Snapshot, header string, payload []byte) {
	z.mu.Lock()
	defer z.mu.Unlock()
	t, rec := &z.stretch, run.Last
	if t.last > 0 && (rec.State.N != t.last+1 || len(payload) > maxSealedRecord) {
		z.seal()
	}
	if len(payload) > maxSealedRecord {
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
		b := block{t.last, z.store.compress.Block(t.open, t.last)}
		t.blocks, t.size, t.open = append(t.blocks, b), t.size+len(b.data), t.open[:0]
	}
	t.open, t.last = format.AppendCopy(t.open, rec, header, payload), rec.State.N
	if z.unhook == nil && t.worthwhile() {
		z.offer()
	}
	if t.size+len(t.open) >= z.store.sealers.share() && t.worthwhile() {
		z.seal()
	}
}

// offer lets readers ask for the stretch, and has the store seal it on closing.
func (z *sealer) offer() {
	s := z.store
	stop, err := s.conn.Listen(z.stretch.run.Ref.UnsealedSubject(), func(ask *nats.Msg) { s.conn.Go(func() { z.answer(ask) }) })
	if err != nil {
		return
	}
	s.sealers.add(z)
	z.unhook = func() {
		s.sealers.remove(z)
		stop()
	}
}

// answer sends what follows the record whose number is asked.
func (z *sealer) answer(ask *nats.Msg) {
	reply := new(nats.Msg)
	z.mu.Lock()
	if n, err := strconv.ParseUint(string(ask.Data), 10, 64); err == nil && n < z.stretch.last {
		reply = z.stretch.message(z.store, n)
	}
	z.mu.Unlock()
	_ = ask.RespondMsg(reply) // the reader has the log
}

func (z *sealer) age() {
	z.mu.Lock()
	defer z.mu.Unlock()
	t := &z.stretch
	if t.last == 0 {
		z.retire()
		return
	}
	if t.last-t.first >= busyStretch || time.Since(t.began) >= maxStretchAge {
		z.seal()
	}
	z.timer.Reset(stretchAge)
}

// finish seals what is left and waits for it, so no segment follows the run's end or its deletion.
func (z *sealer) finish(ctx context.Context) {
	z.mu.Lock()
	z.seal()
	z.retire()
	sealing := z.sealing
	z.mu.Unlock()
	if sealing != nil {
		select {
		case <-sealing:
		case <-ctx.Done():
		}
	}
}

// discard drops the stretch of a run that this writer has lost.
func (z *sealer) discard() {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.retire()
}

func (z *sealer) retire() {
	if z.timer != nil {
		z.timer.Stop()
	}
	if z.unhook != nil {
		z.unhook()
	}
	z.stretch, z.unhook = stretch{}, nil
}

func (z *sealer) seal() {
	s, t := z.store, z.stretch
	if z.stretch = (stretch{}); !t.worthwhile() {
		return
	}
	before, done := z.sealing, make(chan struct{})
	// One try, by a deadline counted from now: stretches cannot pile up behind a segment stream that is away.
	ctx, cancel := context.WithTimeout(s.conn.Context(), jet.TryTimeout)
	spawned := s.conn.Go(func() {
		defer close(done)
		defer cancel()
		if before != nil {
			<-before
		}
		if t.run.Pushed() { // another gateway may have deleted it since
			if _, err := s.refresh(ctx, jet.Once, t.run); err != nil {
				return
			}
		}
		if seq, err := s.conn.Publish(ctx, t.message(s, 0)); err == nil {
			z.latest.Store(seq)
			s.metrics.segments.Inc()
		}
	})
	if spawned {
		z.sealing = done
	} else {
		cancel()
	}
}

// sealers are those of a store that have a stretch on offer.
type sealers struct {
	mu    sync.Mutex
	all   map[*sealer]struct{}
	count atomic.Int64
}

func (zs *sealers) add(z *sealer) {
	zs.mu.Lock()
	defer zs.mu.Unlock()
	zs.all[z] = struct{}{}
	zs.count.Add(1)
}

func (zs *sealers) remove(z *sealer) {
	zs.mu.Lock()
	defer zs.mu.Unlock()
	delete(zs.all, z)
	zs.count.Add(-1)
}

func (zs *sealers) share() int {
	return min(max(unsealedBudget/int(max(zs.count.Load(), 1)), minStretch), maxStretch)
}

// finish seals every stretch that it can before ctx ends.
func (zs *sealers) finish(ctx context.Context) {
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
