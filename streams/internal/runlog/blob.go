package runlog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

// MaxInline keeps the start record small: every read of a run fetches it.
const MaxInline = 2048

// WriteBlob seals plain, and stores it apart if it is longer than inline.
func (l *Log) WriteBlob(ctx context.Context, p jet.Policy, r format.Ref, who format.Account, plain []byte, inline int) (format.Blob, error) {
	if len(plain) == 0 {
		return format.Blob{}, nil
	}
	b := format.Blob{Key: l.keys[0].ID, Size: int64(len(plain)), S2: len(plain) > MaxInline && !l.layout.Mixed()}
	room := l.scratch.Get()
	if len(plain) <= 4*format.MaxPiece { // a larger one would outstay the budget that it is counted in
		defer l.scratch.Put(room)
	}
	*room = l.keys.Seal(*room, r, plain, b.S2)
	sealed := *room
	if len(sealed) <= inline && !b.S2 {
		b.Inline = slices.Clone(sealed)
		return b, nil
	}
	if err := l.layout.Admit(ctx, format.BlobStream, layout.Events(), who, len(sealed)); err != nil {
		return format.Blob{}, err
	}
	b.Mark = format.WriterID()
	l.layout.Count(who, int64(len(sealed)))
	for piece := range slices.Chunk(sealed, format.MaxPiece) {
		seq, err := l.conn.Put(ctx, p, r.BlobSubject(), b.Mark, piece)
		if err != nil {
			l.layout.Count(who, b.Stored-int64(len(sealed)))
			l.DropBlob(r, who, b)
			return format.Blob{}, err
		}
		b.Pieces, b.Stored = append(b.Pieces, seq), b.Stored+int64(len(piece))
	}
	return b, nil
}

// pieceOf matches the messages that are pieces of a run's blob.
func pieceOf(r format.Ref, b format.Blob) func(*jet.Message) bool {
	return func(msg *jet.Message) bool { return msg.Subject == r.BlobSubject() && msg.State() == b.Mark }
}

func (l *Log) readBlob(ctx context.Context, p jet.Policy, r format.Ref, b format.Blob) ([]byte, error) {
	sealed := b.Inline
	for _, seq := range b.Pieces {
		msg, err := l.conn.Fetch(ctx, p, format.BlobStream, seq, pieceOf(r, b))
		if err != nil {
			return nil, err
		}
		if msg == nil {
			return nil, fmt.Errorf("%w: the request or checkpoint of run %q is no longer stored", format.ErrExpired, r.ID)
		}
		if len(b.Pieces) == 1 {
			sealed = msg.Data
		} else {
			sealed = append(slices.Grow(sealed, max(int(b.Stored)-len(sealed), 0)), msg.Data...)
		}
	}
	if len(sealed) == 0 {
		return nil, nil
	}
	return l.keys.Open(r, sealed, b.S2)
}

// CanOpen reports whether this process has the secrets of all that doing the run needs.
// What is missing for other reasons is left for the doing to find.
func (l *Log) CanOpen(ctx context.Context, run *format.Snapshot) (bool, error) {
	opens := func(of *format.Snapshot, b format.Blob) bool {
		if b.Key != "" {
			return l.keys.Has(b.Key)
		}
		_, err := l.readBlob(ctx, jet.Briefly, of.Ref, b)
		return !errors.Is(err, format.ErrOtherSecret)
	}
	holder, err := run, error(nil)
	if from := run.Origin(); from != nil && from.ID != run.ID {
		holder, _, err = l.Load(ctx, format.Scope{Tenant: run.Tenant}, l.Ref(run.Tenant, from.ID))
	}
	var checkpoint format.Blob
	if err == nil {
		_, checkpoint, err = l.checkpoint(ctx, jet.Briefly, holder)
	}
	if errors.Is(err, jet.ErrUnavailable) {
		return false, err
	}
	return opens(run, run.Start.Request) && (err != nil || opens(holder, checkpoint)), nil
}

// removeBlob makes one try. A later one might follow a power cut, which has made the blob needed again.
func (l *Log) removeBlob(ctx context.Context, r format.Ref, who format.Account, b format.Blob) (err error) {
	for _, seq := range b.Pieces {
		size := 0
		err = errors.Join(err, l.conn.Remove(ctx, jet.Once, format.BlobStream, jet.Query{Seq: seq, Large: true}, func(msg *jet.Message) bool {
			if pieceOf(r, b)(msg) {
				size = len(msg.Data)
			}
			return size > 0
		}))
		l.layout.Count(who, -int64(size))
	}
	return err
}

// DropBlob removes a blob that nothing refers to. If that fails, it ages out.
func (l *Log) DropBlob(r format.Ref, who format.Account, b format.Blob) {
	if len(b.Pieces) > 0 {
		l.conn.Go(func() { _ = l.removeBlob(l.conn.Context(), r, who, b) })
	}
}
