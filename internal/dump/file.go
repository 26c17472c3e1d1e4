package dump

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/furrowfs/furrow/internal/disk"
)

// A file that is being written is named by a dot, its name to be, a number and partial.
const partial = ".partial"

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
	const longest = 200
	name := filepath.Base(path)
	f, err := os.CreateTemp(filepath.Dir(path), "."+name[:min(len(name), longest)]+".*"+partial)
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

// Tidy deletes what a killed Save has left in dir, of files whose names begin with prefix.
func Tidy(dir, prefix string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), "."+prefix) && strings.HasSuffix(entry.Name(), partial) {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
}
