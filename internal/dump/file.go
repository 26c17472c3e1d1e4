package dump

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/furrowfs/furrow/internal/disk"
)

// Partial ends the name of a file that is being written.
const Partial = ".partial"

// Save has write make a file of mode 0600, which gets its name once it is whole and
// on disk. A path that leads to a pipe or a device is simply written to.
func Save(path string, write func(io.Writer) error) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(write(f), f.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".furrow-*"+Partial)
	if failure, ok := errors.AsType[*os.PathError](err); ok {
		failure.Path = path
	}
	if err != nil {
		return err
	}
	if err = write(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return disk.OS{}.SyncDir(filepath.Dir(path))
}
