package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/jsm.go"

	"github.com/rejoin-stream/rejoin/streams"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

// stallTimeout ends a snapshot whose server has stopped sending.
const stallTimeout = time.Minute

// Progress is how far the copy of one stream has come.
type Progress struct {
	Stream       string
	Number, Of   int     // this stream's place among them all, from 1
	Share        float64 // from 0 to 1, an estimate until Done
	Done         bool
	ArchiveBytes int64 // set when Done
}

// reporter passes on progress one call at a time, and none after the last.
type reporter struct {
	mu     sync.Mutex
	state  Progress
	report func(Progress)
}

func (r *reporter) advance(done, total uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.state.Done {
		r.state.Share = min(float64(done)/float64(max(total, 1)), 1)
		r.report(r.state)
	}
}

func (r *reporter) finish(a archive) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.state.Share, r.state.Done, r.state.ArchiveBytes = 1, true, a.Size
	r.report(r.state)
}

// Backup copies every stream into dir, which must be new or empty. Runs may go
// on meanwhile: the backup has at least what was stored when it began.
func Backup(ctx context.Context, from streams.Connection, dir string, report func(Progress)) error {
	if entries, err := os.ReadDir(dir); len(entries) > 0 {
		return fmt.Errorf("%s is not empty; name a new directory", dir)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	ctx, s, err := connect(ctx, from)
	if err != nil {
		return err
	}
	defer s.conn.Close()

	found, silent, err := s.streams()
	if err != nil {
		return err
	}
	if len(found)+len(silent) == 0 {
		return errNoStreams
	}
	if absent := missing(configsOf(found)); len(absent) > 0 {
		return fmt.Errorf("cannot read %s; `rejoin doctor` says why", strings.Join(absent, ", "))
	}
	slices.SortStableFunc(found, func(a, b *jsm.Stream) int { return copyOrder(a.Name()) - copyOrder(b.Name()) })

	m := manifest{Created: time.Now().UTC()}
	for i, stream := range found {
		progress := &reporter{state: Progress{Stream: stream.Name(), Number: i + 1, Of: len(found)}, report: report}
		a, err := snapshot(ctx, stream, dir, progress)
		if err != nil {
			return fmt.Errorf("backing up %s: %w", stream.Name(), err)
		}
		m.Streams = append(m.Streams, a)
		progress.finish(a)
	}
	return m.write(dir)
}

// copyOrder makes snapshots of different moments fit together. Jobs go first,
// because a job is removed only after its run's end and notice are stored; a run that
// starts meanwhile gets a new job after the restore. Segments go before the logs that
// they copy, and what a log refers to comes after it, as does the archive, where its runs go.
func copyOrder(name string) int {
	switch name {
	case format.JobStream:
		return 0
	case format.BlobStream, format.IndexStream, format.ThreadStream:
		return 3
	}
	if strings.HasPrefix(name, format.ArchivePrefix) {
		return 3
	}
	if strings.HasPrefix(name, "REJOIN_RUNS_") {
		return 2
	}
	return 1
}

func snapshot(ctx context.Context, stream *jsm.Stream, dir string, progress *reporter) (archive, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	stalled := time.AfterFunc(stallTimeout, func() { stop(errors.New("NATS stopped sending")) })
	defer stalled.Stop()

	var chunks atomic.Uint32
	options := []jsm.SnapshotOption{jsm.SnapshotNotify(func(p jsm.SnapshotProgress) {
		if n := p.ChunksReceived(); chunks.Swap(n) != n {
			stalled.Reset(stallTimeout)
		}
		progress.advance(p.UncompressedBytesReceived(), p.BytesExpected())
	})}
	// An interest stream keeps only what a consumer awaits. Other consumers are
	// readers' and producers', who make their own.
	if stream.Name() == format.NoticeStream {
		options = append(options, jsm.SnapshotConsumers())
	}
	if _, err := stream.SnapshotToDirectory(ctx, filepath.Join(dir, stream.Name()), options...); err != nil {
		return archive{}, cmp.Or(context.Cause(ctx), err)
	}
	return measure(dir, stream.Name())
}
