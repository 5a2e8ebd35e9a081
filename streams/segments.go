package streams

// A filtered read of the log scans every other run's records in between. So a
// writer keeps compressed copies of its records, and seals each stretch of them
// into a segment. A reader takes what it can from segments, and then from the
// stretch that the writer still holds. The log stays the truth: a missing copy
// costs time, never data.

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// unsealedTimeout is how long a writer has to send its stretch before the log is read instead.
const unsealedTimeout = 250 * time.Millisecond

// segmentMessage holds the blocks of a run's records from number first to last.
func segmentMessage(run *Run, first, last uint64, blocks []byte) *nats.Msg {
	header := state{kind: "segment", start: run.last.state.start, n: last, size: last - first + 1}
	return &nats.Msg{Subject: run.ref.segmentSubject(), Header: nats.Header{stateHeader: {header.String()}}, Data: blocks}
}

// appendCopy adds a record to a block that is not yet compressed.
func appendCopy(block []byte, rec *Record, header string, payload []byte) []byte {
	block = binary.AppendUvarint(block, rec.seq)
	block = binary.AppendUvarint(block, uint64(rec.time.UnixMilli()))
	block = append(binary.AppendUvarint(block, uint64(len(header))), header...)
	return append(binary.AppendUvarint(block, uint64(len(payload))), payload...)
}

// compressBlock puts before the block its last record's number, so that a reader can skip it unopened.
func (s *Store) compressBlock(block []byte, last uint64) []byte {
	scratch, _ := s.scratch.Get().(*[]byte)
	if scratch == nil {
		scratch = new([]byte)
	}
	defer s.scratch.Put(scratch)
	*scratch = s2.Encode((*scratch)[:cap(*scratch)], block)
	out := binary.AppendUvarint(make([]byte, 0, len(*scratch)+8), last)
	return append(binary.AppendUvarint(out, uint64(len(*scratch))), *scratch...)
}

// readCopies fills a page from the segment or the unsealed stretch that
// continues it, if there is one. It returns how far the log must be read otherwise.
func (s *Store) readCopies(ctx context.Context, run *Run, p *page, target uint64) uint64 {
	select {
	case s.copyReads <- struct{}{}:
		defer func() { <-s.copyReads }()
	case <-ctx.Done():
		return target
	}
	for {
		// A direct get spares the base64, and a stale answer does no harm here.
		next := mustJSON(query{Seq: p.end.segment + 1, Next: run.ref.segmentSubject()})
		msg := s.askForCopy(ctx, tryTimeout, "$JS.API.DIRECT.GET."+segmentStream(run.ref.shard), next)
		seq, err := strconv.ParseUint(msg.Header.Get(jetstream.SequenceHeader), 10, 64)
		if err != nil {
			break
		}
		if before, used := s.addCopy(run, p, msg, target); !used {
			return min(target, before)
		}
		if p.end.segment = max(p.end.segment, seq); len(p.records) > 0 {
			return target
		}
	}
	if run.End == nil || run.pushed() { // a pushed run may be ended by another gateway than its writer
		msg := s.askForCopy(ctx, unsealedTimeout, run.ref.unsealedSubject(), strconv.AppendUint(nil, p.end.n, 10))
		if before, used := s.addCopy(run, p, msg, target); !used {
			return min(target, before)
		}
	}
	return target
}

// askForCopy returns an empty message if there is no answer.
func (s *Store) askForCopy(ctx context.Context, timeout time.Duration, subject string, request []byte) *nats.Msg {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	msg, err := s.nc.RequestWithContext(ctx, subject, request)
	if err != nil {
		return new(nats.Msg)
	}
	return msg
}

// addCopy adds what it can of a segment to the page. Unless the segment is
// used up, the page must come as far as record before to get more from it.
func (s *Store) addCopy(run *Run, p *page, msg *nats.Msg, target uint64) (before uint64, used bool) {
	var header state // n is its last record, and size how many it has
	if header.parse(msg.Header.Get(stateHeader)) != nil || header.start != run.last.state.start || header.n <= p.end.n {
		return 0, true
	}
	if before = header.n - header.size; before > p.end.n {
		return before, false
	}
	if err := p.addBlocks(run, msg.Data, target); err != nil {
		s.log.Warn("skipping a damaged segment", "run", run.ID, "tenant", run.Tenant, "error", err)
		return 0, true
	}
	return p.end.n, p.end.n >= header.n
}

func (p *page) addBlocks(run *Run, blocks []byte, target uint64) error {
	in := fields{rest: blocks}
	for in.err == nil && len(in.rest) > 0 && p.end.n < target && p.size < maxPageBytes {
		if last, block := in.number(), in.bytes(); in.err == nil && last > p.end.n {
			in.err = p.addBlock(run, block, target)
		}
	}
	return in.err
}

func (p *page) addBlock(run *Run, compressed []byte, target uint64) error {
	if size, err := s2.DecodedLen(compressed); err != nil || size > maxPiece {
		return errors.New("a block has a bad length")
	}
	var in fields
	in.rest, in.err = s2.Decode(nil, compressed)
	for in.err == nil && len(in.rest) > 0 && p.end.n < target {
		seq, at, header, payload := in.number(), in.number(), in.bytes(), in.bytes()
		if in.err != nil || seq <= p.end.seq {
			continue
		}
		var rec *Record
		if rec, in.err = parseRecord(seq, time.UnixMilli(int64(at)), string(header), payload); in.err == nil && !p.add(run, rec) {
			in.err = fmt.Errorf("record %d is missing", p.end.n+1)
		}
	}
	return in.err
}

// fields reads varints, and bytes behind their length. An error stays.
type fields struct {
	rest []byte
	err  error
}

func (f *fields) number() uint64 {
	value, n := binary.Uvarint(f.rest)
	if n <= 0 {
		f.err, n = errors.New("a number is cut short"), 0
	}
	f.rest = f.rest[n:]
	return value
}

func (f *fields) bytes() (value []byte) {
	size := f.number()
	if size > uint64(len(f.rest)) {
		f.err, size = errors.New("a field is cut short"), 0
	}
	value, f.rest = f.rest[:size:size], f.rest[size:]
	return value
}
