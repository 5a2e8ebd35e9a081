package runlog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// MaxInline keeps the start record small: every read of a run fetches it.
const MaxInline = 2048

// WriteBlob seals plain, and stores it apart if it is longer than inline.
func (l *Log) WriteBlob(ctx context.Context, p jet.Policy, r format.Ref, plain []byte, inline int) (format.Blob, error) {
	if len(plain) == 0 {
		return format.Blob{}, nil
	}
	sealed := l.keys.Seal(r, plain)
	if len(sealed) <= inline {
		return format.Blob{Inline: sealed}, nil
	}
	var b format.Blob
	for piece := range slices.Chunk(sealed, format.MaxPiece) {
		seq, err := l.conn.Put(ctx, p, r.BlobSubject(), piece)
		if err != nil {
			l.DropBlob(b)
			return format.Blob{}, err
		}
		b.Pieces = append(b.Pieces, seq)
	}
	return b, nil
}

func (l *Log) readBlob(ctx context.Context, p jet.Policy, r format.Ref, b format.Blob) ([]byte, error) {
	sealed := b.Inline
	for _, seq := range b.Pieces {
		msg, err := l.conn.Find(ctx, p, format.BlobStream, seq)
		if err != nil {
			return nil, err
		}
		if msg == nil {
			return nil, fmt.Errorf("%w: the request or checkpoint of run %q is no longer stored", format.ErrExpired, r.ID)
		}
		sealed = append(sealed, msg.Data...)
	}
	if len(sealed) == 0 {
		return nil, nil
	}
	return l.keys.Open(r, sealed)
}

func (l *Log) removeBlob(ctx context.Context, b format.Blob) (err error) {
	for _, seq := range b.Pieces {
		err = errors.Join(err, l.conn.Remove(ctx, jet.Briefly, format.BlobStream, seq))
	}
	return err
}

// DropBlob removes a blob that nothing refers to. If that fails, it ages out.
func (l *Log) DropBlob(b format.Blob) {
	if len(b.Pieces) > 0 {
		l.conn.Go(func() { _ = l.removeBlob(l.conn.Context(), b) })
	}
}
