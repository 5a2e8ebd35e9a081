package runlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// NATS says "no message" when there is none, but also when a stale leader answers or a file cannot be read.

var errUnreadable = fmt.Errorf("%w: it has the run but cannot read it now", jet.ErrUnavailable)

// gone explains why a record is missing from the run that started at a sequence.
func (l *Log) gone(ctx context.Context, r format.Ref, start uint64) error {
	last, err := l.record(ctx, jet.Briefly, r, jet.Query{Last: r.Subject})
	if err != nil {
		return err
	}
	// NATS answers "no message" for one that it cannot read, but it counts from memory.
	switch count, err := l.conn.Count(ctx, jet.Briefly, r.Stream(), r.Subject); {
	case err != nil:
		return err
	case count == 0, last != nil && last.State.Start != start: // an early cancel or another run may have its id by now
		return r.NotFound()
	case last == nil || count >= last.State.N && l.reaches(ctx, r.Stream(), start):
		return errUnreadable
	}
	return expired(r)
}

// pieceGone is gone for a piece in the archive.
func (l *Log) pieceGone(ctx context.Context, r format.Ref, p format.Piece) error {
	stream := format.ArchiveStream(r.Shard)
	switch count, err := l.conn.Count(ctx, jet.Briefly, stream, r.ArchiveSubject()); {
	case err != nil:
		return err
	case count == 0:
		return r.NotFound()
	case l.reaches(ctx, stream, p.Seq):
		if msg, err := l.conn.Get(ctx, jet.Briefly, stream, jet.Query{Seq: p.Seq, Next: r.ArchiveSubject(), Large: true}); err == nil && msg != nil && msg.Seq > p.Seq {
			return r.NotFound() // it was deleted, and another run has had its id
		}
		return errUnreadable
	}
	return expired(r)
}

func expired(r format.Ref) error {
	return fmt.Errorf("%w: the beginning of run %q is past the retention; start a new run", format.ErrExpired, r.ID)
}

// reaches reports whether a stream still reaches back to a sequence.
func (l *Log) reaches(ctx context.Context, stream string, seq uint64) bool {
	info, err := l.conn.StreamInfo(ctx, stream, "")
	return err != nil || info.State.FirstSeq <= seq
}

// confirmed calls read until it gives something other than a no, or a no that stands.
func (l *Log) confirmed(ctx context.Context, r format.Ref, read func() error) error {
	for recheck := l.conn.Recheck(r.Stream()); ; {
		switch err := read(); {
		case errors.Is(err, format.ErrNotFound):
			if recheck.Likely() {
				return cmp.Or(l.Unreadable(ctx, r), err)
			}
		case errors.Is(err, format.ErrExpired), errors.Is(err, format.ErrBadCursor), errors.Is(err, format.ErrEventGap), errors.Is(err, errUnreadable):
			if recheck.Stands() {
				return err
			}
		default:
			return err
		}
		if err := recheck.Wait(ctx, jet.Briefly); err != nil {
			return err
		}
	}
}

// checkHead fences a writer whose last record was lost in an earlier term. Its append would not be
// refused once another writer has come to the same sequence, which it may do at any moment. So the record must be seen.
func (l *Log) checkHead(ctx context.Context, run *format.Snapshot) error {
	r := run.Ref
	msg, err := l.conn.Find(ctx, jet.Once, r.Stream(), jet.Query{Seq: run.Last.Seq})
	if msg == nil && err == nil {
		msg, err = l.conn.Get(ctx, jet.Once, r.Stream(), jet.Query{Last: r.Subject})
	}
	if err != nil {
		return err
	}
	if msg == nil {
		count, err := l.conn.Count(ctx, jet.Once, r.Stream(), r.Subject)
		if err != nil || count > 0 {
			return cmp.Or(err, errUnreadable)
		}
	}
	var found format.State
	if msg == nil || msg.Subject != r.Subject || found.Parse(msg.State()) != nil || !found.Same(&run.Last.State) {
		return jet.ErrFenced
	}
	return nil
}

// Unreadable fails if NATS counts records of the run, yet gives none, as when it is out of file descriptors.
func (l *Log) Unreadable(ctx context.Context, r format.Ref) error {
	if err := l.hides(ctx, r.Stream(), r.Subject); err != nil || !l.layout.Settings().HasArchive() {
		return err
	}
	return l.hides(ctx, format.ArchiveStream(r.Shard), r.ArchiveSubject())
}

// hides asks twice, since the subject may be purged between two questions.
func (l *Log) hides(ctx context.Context, stream, subject string) error {
	for range 2 {
		if count, err := l.conn.Count(ctx, jet.Briefly, stream, subject); err != nil || count == 0 {
			return err
		}
		if last, err := l.conn.Get(ctx, jet.Briefly, stream, jet.Query{Last: subject}); err != nil || last != nil {
			return err
		}
	}
	return errUnreadable
}
