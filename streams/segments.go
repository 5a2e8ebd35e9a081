package streams

// A filtered read of the log scans every other run's records in between. So
// writers also store segments: compressed copies of stretches of their run.
// The log stays the truth; a missing segment costs time, never data.

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats.go"
)

const (
	// A stretch is sealed at maxStretch bytes; after stretchAge if it has
	// busyStretch records; after maxStretchAge; and at the end of the run.
	maxStretch    = 384 << 10
	stretchAge    = 5 * time.Second
	busyStretch   = 64
	maxStretchAge = time.Minute
	// A record this large is as cheap to read from the log.
	maxSealedRecord = 16 << 10
)

// sealer collects the records that one writer stores. It never delays an append, but for the end.
type sealer struct {
	store  *Store
	latest atomic.Uint64 // the sequence of the last segment stored

	mu      sync.Mutex
	run     *Run
	stretch []byte
	first   uint64 // the number of the stretch's first record
	count   uint64
	began   time.Time
	timer   *time.Timer
	sealing chan struct{} // closed when the last segment is stored or given up
}

func (z *sealer) add(run *Run, header string, payload []byte) {
	z.mu.Lock()
	defer z.mu.Unlock()
	rec := run.last
	if z.count > 0 && (rec.state.n != z.first+z.count || len(payload) > maxSealedRecord) {
		z.seal()
	}
	if len(payload) > maxSealedRecord {
		return
	}
	if z.count == 0 {
		z.run, z.first, z.began = run, rec.state.n, rec.time
		z.timer = time.AfterFunc(stretchAge, z.age)
	}
	z.count++
	z.stretch = binary.AppendUvarint(z.stretch, rec.seq)
	z.stretch = binary.AppendUvarint(z.stretch, uint64(rec.time.UnixMilli()))
	z.stretch = append(binary.AppendUvarint(z.stretch, uint64(len(header))), header...)
	z.stretch = append(binary.AppendUvarint(z.stretch, uint64(len(payload))), payload...)
	if len(z.stretch) >= maxStretch {
		z.seal()
	}
}

func (z *sealer) age() {
	z.mu.Lock()
	defer z.mu.Unlock()
	switch {
	case z.count == 0:
	case z.count >= busyStretch || time.Since(z.began) >= maxStretchAge:
		z.seal()
	default:
		z.timer.Reset(stretchAge)
	}
}

// finish seals what is left and waits for it, so no segment follows the run's end or its deletion.
func (z *sealer) finish(ctx context.Context) {
	z.mu.Lock()
	z.seal()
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
	z.reset()
}

func (z *sealer) reset() {
	if z.timer != nil {
		z.timer.Stop()
	}
	z.stretch, z.count = nil, 0
}

func (z *sealer) seal() {
	run, stretch, first, count := z.run, z.stretch, z.first, z.count
	z.reset()
	if count <= fewRecords/4 || first+count <= fewRecords {
		return
	}
	s, before, done := z.store, z.sealing, make(chan struct{})
	// One try, by a deadline counted from now: stretches cannot pile up behind a segment stream that is away.
	ctx, cancel := context.WithTimeout(s.ctx, tryTimeout)
	spawned := s.spawn(func() {
		defer close(done)
		defer cancel()
		if before != nil {
			<-before
		}
		if run.pushed() { // another gateway may have deleted it since
			if _, err := s.refresh(ctx, once, run); err != nil {
				return
			}
		}
		header := state{kind: "segment", start: run.last.state.start, n: first + count - 1, size: count}
		seq, err := s.publish(ctx, &nats.Msg{
			Subject: run.ref.segmentSubject(), Header: nats.Header{stateHeader: {header.String()}}, Data: s2.Encode(nil, stretch),
		})
		if err == nil {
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

// readSegment fills a page from the segment that continues it, if there is one.
// It returns how far the log must be read otherwise.
func (s *Store) readSegment(ctx context.Context, run *Run, p *page, target uint64) uint64 {
	for {
		msg, err := s.get(ctx, once, segmentStream(run.ref.shard), query{Seq: p.end.segment + 1, Next: run.ref.segmentSubject()})
		if err != nil || msg == nil {
			return target
		}
		var header state // n is its last record, and size how many it has
		if header.parse(msg.state()) == nil && header.start == run.last.state.start && header.n > p.end.n {
			if before := header.n - header.size; before > p.end.n {
				return min(target, before)
			}
			if err := p.addSegment(run, msg.Data, target); err != nil {
				s.log.Warn("skipping a damaged segment", "run", run.ID, "sequence", msg.Seq, "error", err)
			} else if p.end.n < header.n {
				return target
			}
		}
		if p.end.segment = max(p.end.segment, msg.Seq); len(p.records) > 0 {
			return target
		}
	}
}

func (p *page) addSegment(run *Run, compressed []byte, target uint64) error {
	if size, err := s2.DecodedLen(compressed); err != nil || size > 2*maxPiece {
		return errors.New("bad length")
	}
	rest, err := s2.Decode(nil, compressed)
	number := func() uint64 {
		value, n := binary.Uvarint(rest)
		if n <= 0 {
			err, n = errors.New("bad number"), 0
		}
		rest = rest[n:]
		return value
	}
	field := func() (value []byte) {
		size := number()
		if size > uint64(len(rest)) {
			err, size = errors.New("bad field"), 0
		}
		value, rest = rest[:size:size], rest[size:]
		return value
	}
	for err == nil && len(rest) > 0 && p.end.n < target {
		seq, at, header, payload := number(), number(), field(), field()
		if err != nil || seq <= p.end.seq {
			continue
		}
		var rec *Record
		if rec, err = parseRecord(seq, time.UnixMilli(int64(at)), string(header), payload); err == nil && !p.add(run, rec) {
			err = errors.New("a record is missing")
		}
	}
	return err
}
