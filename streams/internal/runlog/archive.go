package runlog

// An ended run is copied to the archive, and only then purged from the log. So whoever
// looks in the log first and in the archive second finds it. If both have a run, the log's counts.

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// archived reads the last message on a run's subject in the archive, and the run if that is a summary. Either may be nil.
func (l *Log) archived(ctx context.Context, p jet.Policy, r format.Ref) (*format.Snapshot, *jet.Message, error) {
	if !l.layout.Settings().HasArchive() {
		return nil, nil, nil
	}
	msg, err := l.conn.Get(ctx, p, format.ArchiveStream(r.Shard), jet.Query{Last: r.ArchiveSubject()})
	if msg == nil || !strings.HasPrefix(msg.State(), string(format.KindSummary)) {
		return nil, msg, err
	}
	run, err := l.codec.Summarised(r, msg.Data)
	return run, msg, err
}

// moved reads from the archive a run that was in the log. It is nil if it is not there.
func (l *Log) moved(ctx context.Context, p jet.Policy, run *format.Snapshot) (*format.Snapshot, error) {
	found, _, err := l.archived(ctx, p, run.Ref)
	if found == nil || found.First.Start != run.First.Start || !found.First.Same(run.First) {
		return nil, err
	}
	return found, nil
}

// piece reads the first of a run's pieces that is wanted.
func (l *Log) piece(ctx context.Context, r format.Ref, pieces []format.Piece, wanted func(format.Piece) bool) ([]*format.Stored, error) {
	i := slices.IndexFunc(pieces, wanted)
	if i < 0 {
		return nil, nil
	}
	stream := format.ArchiveStream(r.Shard)
	msg, err := l.conn.Fetch(ctx, jet.Briefly, stream, pieces[i].Seq, func(msg *jet.Message) bool { return msg.Subject == r.ArchiveSubject() })
	if err != nil {
		return nil, err
	}
	if msg == nil {
		return nil, l.pieceGone(ctx, r, pieces[i])
	}
	records, err := l.codec.Records(msg.Data)
	if err != nil {
		return nil, fmt.Errorf("the archived copy of run %q is damaged: %w", r.ID, err)
	}
	return records, nil
}

// anywhere is [Log.record] for a query by sequence, in the log or else in the archive.
func (l *Log) anywhere(ctx context.Context, p jet.Policy, run *format.Snapshot, q jet.Query) (rec *format.Stored, err error) {
	if run.Pieces == nil {
		if rec, err = l.record(ctx, p, run.Ref, q); err != nil || rec != nil && rec.State.Start == run.Last.State.Start {
			return rec, err
		}
		if run, err = l.moved(ctx, p, run); run == nil {
			return nil, err
		}
	}
	records, err := l.piece(ctx, run.Ref, run.Pieces, func(p format.Piece) bool { return p.LastSeq >= q.Seq })
	for _, rec := range records {
		if rec.Seq == q.Seq || rec.Seq > q.Seq && q.Next != "" {
			return rec, nil
		}
	}
	return nil, err
}

// readArchive fills a page, up to record target, from the piece that continues it.
func (l *Log) readArchive(ctx context.Context, run *format.Snapshot, p *page, target uint64) error {
	records, err := l.piece(ctx, run.Ref, p.end.pieces, func(piece format.Piece) bool { return piece.LastN > p.end.n })
	for _, rec := range records {
		if rec.State.N > p.end.n && (rec.State.N > target || !p.add(rec)) {
			break
		}
	}
	if err == nil && len(p.records) == 0 {
		return errLost
	}
	return err
}
