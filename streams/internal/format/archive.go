package format

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"
)

// The kinds of message in the archive. A run is there once its summary follows its pieces.
const (
	KindPiece   Kind = "piece"
	KindSummary Kind = "summary"
)

const (
	// pieceSize is what a piece holds before it is compressed, unless it is one larger record.
	// Any look-up of a run that is being copied may fetch one.
	pieceSize    = 160 << 10
	pieceRecords = 2048
	maxSheet     = 2 * MaxPiece
)

// Piece is the place of some consecutive records in the archive.
type Piece struct {
	Seq uint64
	// The number of its last record, and the sequence that this had in the log.
	LastN, LastSeq uint64
}

// Sheet collects records for the archive. Their sequences and headers are kept
// apart from their payloads, and a header that follows from the one before is left out.
type Sheet struct {
	Last            *Stored // nil while it is empty
	heads, payloads []byte
	count           int
}

// Fits reports whether a piece has room for one more record.
func (s *Sheet) Fits(rec *Stored) bool {
	return s.Last == nil || s.count < pieceRecords && len(s.heads)+len(s.payloads)+len(rec.Payload) <= pieceSize
}

// Add adds a record, which must come later in the log than the last.
func (s *Sheet) Add(rec *Stored) {
	var plain *Stored
	if s.Last == nil {
		s.heads = binary.AppendUvarint(s.heads, rec.Seq)
	} else {
		s.heads = binary.AppendUvarint(s.heads, rec.Seq-s.Last.Seq)
		plain = plainlyAfter(s.Last, rec.Seq, rec.State.Count, rec.Payload)
	}
	if plain != nil && plain.State == rec.State && len(plain.Payload) == len(rec.Payload) {
		s.heads = binary.AppendUvarint(s.heads, MaxRecordEvents+rec.State.Count)
		s.heads = binary.AppendVarint(s.heads, rec.Time.UnixMilli()-s.Last.Time.UnixMilli())
	} else {
		header := rec.State.String()
		s.heads = binary.AppendUvarint(append(s.heads, 0), uint64(rec.Time.UnixNano()))
		s.heads = append(binary.AppendUvarint(s.heads, uint64(len(header))), header...)
		s.heads = binary.AppendUvarint(s.heads, uint64(len(rec.Payload)))
	}
	s.Last, s.payloads, s.count = rec, append(s.payloads, rec.Payload...), s.count+1
}

// plainlyAfter is the record that adds the first count events of packed to a run, and changes nothing else. It is nil if there are not so many.
func plainlyAfter(before *Stored, seq, count uint64, packed []byte) *Stored {
	if count == 0 || count > MaxRecordEvents {
		return nil
	}
	st, rest := before.State.Next(KindEvents), packed
	var event Event
	for range count {
		var ok bool
		if rest, ok = Unpack(rest, &event); !ok {
			return nil
		}
		st.Size += EventSize(event)
	}
	if st.Count, st.Events = count, st.Events+count; st.BackendID != "" {
		st.Since += count
	}
	size := len(packed) - len(rest)
	return NewStored(seq, before.Time, st, packed[:size:size])
}

// Codec compresses sheets. It is safe for concurrent use, and takes memory only once it is used.
type Codec struct {
	encoder func() (*zstd.Encoder, error)
	decoder func() (*zstd.Decoder, error)
}

func NewCodec() Codec {
	return Codec{
		sync.OnceValues(func() (*zstd.Encoder, error) {
			return zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(MaxPiece), zstd.WithLowerEncoderMem(true))
		}),
		sync.OnceValues(func() (*zstd.Decoder, error) { return zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxSheet)) }),
	}
}

// AppendSheet appends a sheet, compressed.
func (c Codec) AppendSheet(dst []byte, s *Sheet) []byte {
	plain := binary.AppendUvarint(make([]byte, 0, binary.MaxVarintLen64+len(s.heads)+len(s.payloads)), uint64(len(s.heads)))
	encoder, _ := c.encoder() // its options are valid
	return encoder.EncodeAll(append(append(plain, s.heads...), s.payloads...), dst)
}

// Records undoes AppendSheet.
func (c Codec) Records(compressed []byte) (records []*Stored, err error) {
	decoder, _ := c.decoder() // its options are valid
	var body fields
	body.rest, body.err = decoder.DecodeAll(compressed, nil)
	heads := fields{rest: body.bytes(), err: body.err}
	for before := new(Stored); heads.err == nil && len(heads.rest) > 0; {
		var rec *Stored
		if seq, count := before.Seq+heads.number(), heads.number(); count > MaxRecordEvents {
			zigzag := heads.number()
			if rec = plainlyAfter(before, seq, count-MaxRecordEvents, body.rest); rec != nil {
				rec.Time = time.UnixMilli(before.Time.UnixMilli() + (int64(zigzag>>1) ^ -int64(zigzag&1))).UTC()
			}
		} else if count > 0 {
			rec = plainlyAfter(before, seq, count, body.rest)
		} else if at, header, size := heads.number(), heads.bytes(), heads.number(); heads.err == nil && size <= uint64(len(body.rest)) {
			rec, heads.err = ParseRecord(seq, time.Unix(0, int64(at)).UTC(), string(header), body.rest[:size:size])
		}
		if rec == nil {
			return nil, errors.Join(errors.New("a record is cut short"), heads.err)
		}
		before, records, body.rest = rec, append(records, rec), body.rest[len(rec.Payload):]
	}
	return records, heads.err
}

// Summary is all that a look-up needs of an ended run: where its pieces are, its start and its end.
func (c Codec) Summary(run *Snapshot, pieces []Piece) []byte {
	out := binary.AppendUvarint(nil, uint64(len(pieces)))
	for _, p := range pieces {
		out = binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(out, p.Seq), p.LastN), p.LastSeq)
	}
	start := *run.Start
	if run.RequestDropped() {
		start.Request = Blob{}
	}
	var s Sheet
	s.Add(NewStored(run.First.Start, run.CreatedAt, *run.First, MustJSON(start)))
	s.Add(run.Last)
	return c.AppendSheet(out, &s)
}

// Summarised undoes Summary.
func (c Codec) Summarised(r Ref, summary []byte) (*Snapshot, error) {
	in := fields{rest: summary}
	pieces := make([]Piece, min(in.number(), uint64(len(summary))))
	for i := range pieces {
		pieces[i] = Piece{in.number(), in.number(), in.number()}
	}
	records, err := c.Records(in.rest)
	start := new(StartRecord)
	if err == nil && (in.err != nil || len(pieces) == 0 || len(records) != 2 || records[1].End == nil) {
		err = errors.New("it is cut short")
	}
	if err == nil {
		err = json.Unmarshal(records[0].Payload, start)
	}
	if err != nil {
		return nil, fmt.Errorf("the summary of run %q is damaged: %w", r.ID, err)
	}
	run := NewSnapshot(r, start, records[0], records[1])
	run.Pieces = pieces
	return run, nil
}
