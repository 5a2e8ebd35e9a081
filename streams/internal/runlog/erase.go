package runlog

import (
	"context"
	"errors"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// remove purges a subject, and takes size off an account unless someone else came first.
func (l *Log) remove(ctx context.Context, p jet.Policy, stream, subject string, before uint64, who format.Account, size int64) error {
	purged, err := l.conn.Purge(ctx, p, stream, subject, before)
	if purged {
		l.layout.Count(who, -size)
	}
	return err
}

// Erase removes what is stored under an id. run is what that holds, or nil if it can no longer be read.
// The log and the archived copy go last, so a delete that fails halfway can be repeated. [copier.copy] relies on their order.
func (l *Log) Erase(ctx context.Context, r format.Ref, run *format.Snapshot) error {
	if held, ok := l.borrow(r); ok {
		held.packer.discard()
		l.pushed.Remove(r.Key)
	}
	var (
		who                   format.Account
		before                uint64
		blobs, logged, copied int64
	)
	if run != nil {
		who, before, logged = run.Account(), run.Last.Seq+1, run.Weight()
		if !run.RequestDropped() {
			blobs = run.Start.Request.Stored
		}
		if run.Status == format.Failed {
			_, checkpoint, _ := l.checkpoint(ctx, jet.Once, run) // else it stays counted until it would have expired
			blobs += checkpoint.Stored
		}
		var summary format.State
		if found, msg, _ := l.archived(ctx, jet.Once, r); found != nil && summary.Parse(msg.State()) == nil {
			copied = int64(summary.Size)
		}
	}
	err := errors.Join(
		l.remove(ctx, jet.Briefly, format.BlobStream, r.BlobSubject(), 0, who, blobs),
		l.remove(ctx, jet.Briefly, format.SegmentStream(r.Shard), r.SegmentSubject(), 0, who, 0))
	if err == nil {
		err = l.remove(ctx, jet.Briefly, r.Stream(), r.Subject, before, who, logged)
	}
	if err != nil || !l.layout.Settings().HasArchive() {
		return err
	}
	return l.remove(ctx, jet.Briefly, format.ArchiveStream(r.Shard), r.ArchiveSubject(), 0, who, copied)
}
