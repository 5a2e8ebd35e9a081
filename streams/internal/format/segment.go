package format

import (
	"encoding/binary"
	"errors"
	"iter"
	"sync"
	"time"
	"unsafe"

	"github.com/klauspost/compress/s2"
)

// AppendCopy adds a record to a block of a segment that is not yet compressed.
func AppendCopy(block []byte, rec *Stored, header string, payload []byte) []byte {
	block = binary.AppendUvarint(block, rec.Seq)
	block = binary.AppendUvarint(block, uint64(rec.Time.UnixMilli()))
	block = append(binary.AppendUvarint(block, uint64(len(header))), header...)
	return append(binary.AppendUvarint(block, uint64(len(payload))), payload...)
}

// Scratch is a pool of buffers, which lets go of them as memory is collected. It is safe for concurrent use.
type Scratch struct{ pool sync.Pool }

func (s *Scratch) Get() *[]byte {
	if buffer, ok := s.pool.Get().(*[]byte); ok {
		return buffer
	}
	return new([]byte)
}

func (s *Scratch) Put(buffer *[]byte) { s.pool.Put(buffer) }

// Compressor compresses blocks. It is safe for concurrent use.
type Compressor struct{ scratch Scratch }

// Block puts before the block its last record's number, so that a reader can skip it unopened.
func (c *Compressor) Block(block []byte, last uint64) []byte {
	scratch := c.scratch.Get()
	defer c.scratch.Put(scratch)
	*scratch = s2.Encode((*scratch)[:cap(*scratch)], block)
	out := binary.AppendUvarint(make([]byte, 0, len(*scratch)+8), last)
	return append(binary.AppendUvarint(out, uint64(len(*scratch))), *scratch...)
}

// UnpackSegment yields the records of a segment that come after number n.
func UnpackSegment(segment []byte, n uint64) iter.Seq2[*Stored, error] {
	return func(yield func(*Stored, error) bool) {
		blocks := fields{rest: segment}
		for blocks.err == nil && len(blocks.rest) > 0 {
			last, compressed := blocks.number(), blocks.bytes()
			if blocks.err != nil || last <= n {
				continue
			}
			in := decompress(compressed)
			for in.err == nil && len(in.rest) > 0 {
				seq, at, header, payload := in.number(), in.number(), in.bytes(), in.bytes()
				var rec *Stored
				if in.err == nil {
					text := unsafe.String(unsafe.SliceData(header), len(header)) //nolint:gosec // Nothing writes to a block once it is decompressed.
					rec, in.err = ParseRecord(seq, time.UnixMilli(int64(at)), text, payload)
				}
				if in.err == nil && rec.State.N > n && !yield(rec, nil) {
					return
				}
			}
			blocks.err = in.err
		}
		if blocks.err != nil {
			yield(nil, blocks.err)
		}
	}
}

func decompress(block []byte) (in fields) {
	if size, err := s2.DecodedLen(block); err != nil || size > MaxPiece {
		return fields{err: errors.New("a block has a bad length")}
	}
	in.rest, in.err = s2.Decode(nil, block)
	return in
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
