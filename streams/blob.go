package streams

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// maxInline keeps the start record small: every read of a run fetches it.
const maxInline = 2048

// blob is sealed bytes, held in place or as pieces in the blob stream. Pieces
// are fetched by sequence, which needs no consumer and is answered by the leader.
type blob struct {
	Inline []byte   `json:"inline,omitempty"`
	Pieces []uint64 `json:"pieces,omitempty"`
}

// writeBlob seals plain, and stores it apart if it is longer than inline.
func (s *Store) writeBlob(ctx context.Context, p patience, r ref, plain []byte, inline int) (blob, error) {
	if len(plain) == 0 {
		return blob{}, nil
	}
	sealed := s.keys.seal(r, plain)
	if len(sealed) <= inline {
		return blob{Inline: sealed}, nil
	}
	var b blob
	for piece := range slices.Chunk(sealed, maxPiece) {
		seq, err := s.put(ctx, p, r.blobSubject(), piece)
		if err != nil {
			s.dropBlob(b)
			return blob{}, err
		}
		b.Pieces = append(b.Pieces, seq)
	}
	return b, nil
}

func (s *Store) readBlob(ctx context.Context, p patience, r ref, b blob) ([]byte, error) {
	sealed := b.Inline
	for _, seq := range b.Pieces {
		msg, err := s.find(ctx, p, blobStream, seq)
		if err != nil {
			return nil, err
		}
		if msg == nil {
			return nil, fmt.Errorf("%w: the request or checkpoint of run %q is no longer stored", ErrExpired, r.id)
		}
		sealed = append(sealed, msg.Data...)
	}
	if len(sealed) == 0 {
		return nil, nil
	}
	return s.keys.open(r, sealed)
}

func (s *Store) removeBlob(ctx context.Context, b blob) (err error) {
	for _, seq := range b.Pieces {
		err = errors.Join(err, s.remove(ctx, patient, blobStream, seq))
	}
	return err
}

// dropBlob removes a blob that nothing refers to. If that fails, it ages out.
func (s *Store) dropBlob(b blob) {
	if len(b.Pieces) > 0 {
		s.spawn(func() { _ = s.removeBlob(s.ctx, b) })
	}
}
