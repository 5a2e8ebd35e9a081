package embedded

import (
	"cmp"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// flusher writes the streams' blocks through to the disk. The server can do so
// itself, but holds a stream's appends up for as long as the disk takes.
type flusher struct {
	streams string                     // the directory that has one for each stream
	flushed map[string]map[string]mark // by the directory of a stream's blocks, and then by file
}

// mark is a block as it was last flushed. The server appends only to the newest, but
// it compacts any of them into a new file, which it does not flush either.
type mark struct {
	size     int64
	modified time.Time
}

func newFlusher(dir string) *flusher {
	return &flusher{streams: filepath.Join(dir, "jetstream", "$G", "streams"), flushed: map[string]map[string]mark{}}
}

func (f *flusher) flushOrLog(log *slog.Logger) {
	if _, err := f.flush(); err != nil {
		log.Error("cannot flush the data directory; a power cut may lose recent events", "error", err)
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
	last, now := f.flushed[dir], make(map[string]mark, len(entries))
	for _, entry := range entries {
		name := entry.Name()
		if !strings.HasSuffix(name, ".blk") {
			continue
		}
		info, err := entry.Info()
		if err != nil {
			continue // removed since it was listed
		}
		if now[name] = (mark{info.Size(), info.ModTime()}); now[name] != last[name] {
			if err := unlessGone(syncPath(filepath.Join(dir, name), os.O_WRONLY)); err != nil {
				return changed, err
			}
			changed++
		}
	}
	if f.flushed[dir] = now; changed > 0 || len(now) != len(last) {
		_ = syncPath(dir, os.O_RDONLY) // for the names of new, replaced and removed files; not every system can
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
