package admin

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nats-io/jsm.go"
	"github.com/nats-io/jsm.go/api"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

const (
	manifestFile = "manifest.json"
	maxJSONFile  = 64 << 20
)

// manifest is written last, so a directory that has one holds a whole backup.
type manifest struct {
	Created time.Time `json:"created"`
	Streams []archive `json:"streams"`
}

// archive is one stream's snapshot, in a directory of the stream's name.
type archive struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// snapshotFiles lists a snapshot's description and its data.
func snapshotFiles(dir string) ([]string, error) {
	data, err := jsm.SnapshotDataPath(dir)
	return []string{filepath.Join(dir, jsm.SnapshotMetaFile), data}, err
}

// measure sums a snapshot's files.
func measure(dir, name string) (archive, error) {
	paths, err := snapshotFiles(filepath.Join(dir, name))
	if err != nil {
		return archive{}, err
	}
	sum, size := sha256.New(), int64(0)
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			return archive{}, err
		}
		n, err := io.Copy(sum, file)
		if err = errors.Join(err, file.Close()); err != nil {
			return archive{}, err
		}
		size += n
	}
	return archive{name, size, hex.EncodeToString(sum.Sum(nil))}, nil
}

// write flushes the snapshots to disk, and then the manifest that vouches for them.
func (m manifest) write(dir string) error {
	for _, a := range m.Streams {
		paths, err := snapshotFiles(filepath.Join(dir, a.Name))
		if err != nil {
			return err
		}
		if err := flush(paths...); err != nil {
			return err
		}
	}
	encoded, err := json.MarshalIndent(m, "", "  ")
	if err != nil {
		return err
	}
	path := filepath.Join(dir, manifestFile)
	if err := os.WriteFile(path, append(encoded, '\n'), 0o600); err != nil {
		return err
	}
	return flush(path)
}

func flush(paths ...string) error {
	for _, path := range paths {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		if err := errors.Join(file.Sync(), file.Close()); err != nil {
			return err
		}
	}
	return nil
}

// verify checks a whole backup and returns the settings of its streams.
func verify(dir string) (manifest, []api.StreamConfig, error) {
	var m manifest
	if err := readJSON(filepath.Join(dir, manifestFile), &m); errors.Is(err, fs.ErrNotExist) {
		return m, nil, fmt.Errorf("%s has no %s: it is not a backup, or the backup did not finish", dir, manifestFile)
	} else if err != nil {
		return m, nil, err
	}
	var configs []api.StreamConfig
	for _, want := range m.Streams {
		if !strings.HasPrefix(want.Name, format.StreamPrefix) || !jsm.IsValidName(want.Name) {
			return m, nil, fmt.Errorf("the backup lists %q, which is not a rejoin stream", want.Name)
		}
		got, err := measure(dir, want.Name)
		if err != nil {
			return m, nil, fmt.Errorf("the backup of %s is incomplete: %w", want.Name, err)
		}
		if got != want {
			return m, nil, fmt.Errorf("the backup of %s is damaged: its checksum has changed", want.Name)
		}
		var snapshot struct{ Config api.StreamConfig }
		if err := readJSON(filepath.Join(dir, want.Name, jsm.SnapshotMetaFile), &snapshot); err != nil {
			return m, nil, err
		}
		if err := layout.CheckFormat(want.Name, snapshot.Config.Metadata); err != nil {
			return m, nil, err
		}
		configs = append(configs, snapshot.Config)
	}
	if absent := missing(configs); len(absent) > 0 {
		return m, nil, fmt.Errorf("the backup lacks %s", strings.Join(absent, ", "))
	}
	return m, configs, nil
}

func readJSON(path string, v any) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if err := json.NewDecoder(io.LimitReader(file, maxJSONFile)).Decode(v); err != nil {
		return fmt.Errorf("%s is damaged: %w", path, err)
	}
	return nil
}
