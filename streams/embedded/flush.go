package embedded

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// flusher writes the streams' blocks through to the disk. The server can do so
// itself, but holds a stream's appends up for as long as the disk takes.
type flusher struct {
	streams string          // the directory that has one for each stream
	flushed map[string]mark // by the directory of a stream's blocks
}

// mark is a stream's newest block as it was last flushed. The server appends
// only to that one, and flushes any other that it rewrites.
type mark struct {
	index    uint64
	size     int64
	modified time.Time
}

func newFlusher(dir string) *flusher {
	return &flusher{streams: filepath.Join(dir, "jetstream", "$G", "streams"), flushed: map[string]mark{}}
}

func (f *flusher) run(ctx context.Context, every time.Duration, log *slog.Logger) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
		if _, err := f.flush(); err != nil {
			log.Error("cannot flush the data directory; a power cut may lose recent events", "error", err)
		}
	}
}

// flush returns the number of blocks that had changed.
func (f *flusher) flush() (changed int, failures error) {
	streams, err := os.ReadDir(f.streams)
	failures = unlessGone(err)
	for _, stream := range streams {
		n, err := f.flushStream(filepath.Join(f.streams, stream.Name(), "msgs"))
		changed, failures = changed+n, errors.Join(failures, unlessGone(err))
	}
	return changed, failures
}

func (f *flusher) flushStream(dir string) (changed int, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		delete(f.flushed, dir)
		return 0, err
	}
	last, newest := f.flushed[dir], mark{}
	for _, entry := range entries {
		digits, isBlock := strings.CutSuffix(entry.Name(), ".blk")
		index, err := strconv.ParseUint(digits, 10, 64)
		if !isBlock || err != nil || index < last.index {
			continue
		}
		info, err := entry.Info()
		if err != nil {
			continue // removed since it was listed
		}
		now := mark{index, info.Size(), info.ModTime()}
		if now != last {
			if err := unlessGone(syncPath(filepath.Join(dir, entry.Name()), os.O_WRONLY)); err != nil {
				return changed, err
			}
			changed++
		}
		if index >= newest.index {
			newest = now
		}
	}
	// If the stream was made anew, the mark is now zero, and the next round covers it.
	if f.flushed[dir] = newest; newest.index != last.index {
		_ = syncPath(dir, os.O_RDONLY) // for the new file's name; not every system can
	}
	return changed, nil
}

func syncPath(path string, access int) error {
	file, err := os.OpenFile(path, access, 0)
	if err != nil {
		return err
	}
	return cmp.Or(file.Sync(), file.Close())
}

func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
