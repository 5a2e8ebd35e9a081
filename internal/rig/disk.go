package rig

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Flushed is a copy of some of a server's folders. Putting it back, once the
// server is killed, is a power cut in which those folders lose what came later.
type Flushed map[string]string // from each folder to its copy

// Copy adds a folder as it is now, keeping the copy under dir.
func (f Flushed) Copy(folder, dir string) error {
	to, err := os.MkdirTemp(dir, "flushed-")
	if err != nil {
		return err
	}
	f[folder] = to
	if err = os.CopyFS(to, os.DirFS(folder)); errors.Is(err, fs.ErrNotExist) { // a file was renamed meanwhile
		return errors.Join(os.RemoveAll(to), f.copyIfThere(folder, dir))
	}
	return err
}

func (f Flushed) copyIfThere(folder, dir string) error {
	if _, err := os.Stat(folder); err != nil {
		return err
	}
	return f.Copy(folder, dir)
}

// PutBack replaces each folder by its copy.
func (f Flushed) PutBack() error {
	for folder, copied := range f {
		if err := errors.Join(os.RemoveAll(folder), os.Rename(copied, folder)); err != nil {
			return err
		}
	}
	return nil
}

// StreamFolder is where a server with this storage folder keeps a stream of its default account.
func StreamFolder(store, stream string) string {
	return filepath.Join(store, "jetstream", "$G", "streams", stream)
}
