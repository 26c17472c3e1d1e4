// Package faulty is a disk for tests that can lose power and fail. The files are
// real, and play the page cache; it remembers what each unsynced change replaced.
package faulty

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/sums"
)

// sector is the unit that reaches the disk whole or not at all.
const sector = 512

// Disk outlives the power losses that end each FS made from it.
type Disk struct {
	mu   sync.Mutex
	boot int
	// dirty holds the files with unsynced content, and unnamed those whose
	// creation is unsynced, by path.
	dirty   map[string]*history
	unnamed map[string]bool
	// removed holds the content of files whose removal is unsynced.
	removed           map[string][]byte
	syncErr, writeErr error
}

// history is every state since the last sync, the synced one first.
type history struct {
	sizes   []int64
	sectors map[int64][][]byte
}

// New returns a disk that is in order.
func New() *Disk {
	return &Disk{dirty: map[string]*history{}, unnamed: map[string]bool{}, removed: map[string][]byte{}}
}

// FS returns the file system as it is until the next power loss, after which
// every call on it fails.
func (d *Disk) FS() disk.FS {
	d.mu.Lock()
	defer d.mu.Unlock()
	return fs{d, d.boot}
}

// FailSyncs makes syncs fail with err, until it is called with nil.
func (d *Disk) FailSyncs(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.syncErr = err
}

// FailWrites makes writes stop halfway with err, until it is called with nil.
func (d *Disk) FailWrites(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.writeErr = err
}

// LosePower leaves each unsynced sector, size and name in any state that it
// has had since its last sync, each by itself: writes are dropped, torn and
// reordered. It returns how many files were affected.
func (d *Disk) LosePower(luck *rand.Rand) (files int, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.boot++
	for _, path := range slices.Sorted(maps.Keys(d.dirty)) {
		err = errors.Join(err, d.dirty[path].revert(path, luck))
	}
	for _, path := range slices.Sorted(maps.Keys(d.unnamed)) {
		if luck.IntN(2) == 0 {
			err = errors.Join(err, os.Remove(path))
		}
	}
	for _, path := range slices.Sorted(maps.Keys(d.removed)) {
		if _, gone := os.Stat(path); gone != nil && luck.IntN(2) == 0 {
			err = errors.Join(err, os.WriteFile(path, d.removed[path], 0o600))
		}
	}
	files = len(d.dirty)
	clear(d.dirty)
	clear(d.unnamed)
	clear(d.removed)
	return files, err
}

func (h *history) revert(path string, luck *rand.Rand) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	// Some files lose everything, some nothing, most a part.
	kept := []float64{0, 0.5, 0.95, 1}[luck.IntN(4)]
	for _, n := range slices.Sorted(maps.Keys(h.sectors)) {
		if states := h.sectors[n]; err == nil && luck.Float64() >= kept {
			_, err = f.WriteAt(states[luck.IntN(len(states))], n*sector)
		}
	}
	if luck.Float64() >= kept {
		size = h.sizes[luck.IntN(len(h.sizes))]
	}
	return errors.Join(err, f.Truncate(size))
}

type fs struct {
	*Disk
	boot int
}

// do runs one operation, unless the power is gone.
func (f fs) do(operation func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.boot != f.Disk.boot {
		return syscall.EIO
	}
	return operation()
}

func (f fs) Boot() string { return fmt.Sprintf("%p/%d", f.Disk, f.boot) }

func (f fs) Open(path string, create bool) (opened disk.File, err error) {
	err = f.do(func() error {
		_, absent := os.Stat(path)
		actual, err := disk.OS{}.Open(path, create)
		if err != nil {
			return err
		}
		if opened = (&file{actual, f, path}); absent != nil {
			f.unnamed[path] = true
		}
		return nil
	})
	return opened, err
}

func (f fs) Remove(path string) error {
	return f.do(func() error {
		if content, err := os.ReadFile(path); err == nil && !f.unnamed[path] {
			f.removed[path] = content
		}
		delete(f.dirty, path)
		delete(f.unnamed, path)
		return os.Remove(path)
	})
}

func (f fs) Rename(from, to string) error {
	return f.do(func() error {
		if f.dirty[from] != nil {
			return errors.New("renaming a file that is not synced risks an empty one")
		}
		delete(f.unnamed, from)
		f.unnamed[to] = true
		return os.Rename(from, to)
	})
}

func (f fs) SyncDir(dir string) error {
	return f.do(func() error {
		maps.DeleteFunc(f.unnamed, func(path string, _ bool) bool { return filepath.Dir(path) == dir })
		maps.DeleteFunc(f.removed, func(path string, _ []byte) bool { return filepath.Dir(path) == dir })
		return nil
	})
}

func (f fs) SyncAll(string) error {
	return f.do(func() error {
		if f.syncErr == nil {
			clear(f.dirty)
			clear(f.unnamed)
			clear(f.removed)
		}
		return f.syncErr
	})
}

type file struct {
	disk.File
	fs   fs
	path string
}

// remember notes the size, and the sectors in a range, before they change.
// Sectors of zeros that are being zeroed are left out.
func (f *file) remember(offset, length int64, zeroing bool) {
	size, _, err := f.Size()
	if err != nil {
		return // it has been removed
	}
	h := f.fs.dirty[f.path]
	if h == nil {
		h = &history{sectors: map[int64][][]byte{}}
		f.fs.dirty[f.path] = h
	}
	if h.sizes = append(h.sizes, size); zeroing {
		length = min(length, size-offset)
	}
	first := offset / sector
	old := make([]byte, max((offset+length+sector-1)/sector-first, 0)*sector)
	_, _ = f.File.ReadAt(old, first*sector) // zeros past the end
	for n := first; len(old) > 0; n, old = n+1, old[sector:] {
		if !zeroing || !sums.IsZero(old[:sector]) {
			h.sectors[n] = append(h.sectors[n], old[:sector])
		}
	}
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.fs.do(func() error {
		if f.remember(offset, int64(len(p)), false); f.fs.writeErr != nil {
			p = p[:len(p)/2/sums.BlockSize*sums.BlockSize]
		}
		n, err = f.File.WriteAt(p, offset)
		return errors.Join(err, f.fs.writeErr)
	})
	return n, err
}

func (f *file) Truncate(size int64) error {
	return f.fs.do(func() error {
		f.remember(size, 1<<40, true)
		return f.File.Truncate(size)
	})
}

func (f *file) Punch(offset, length int64) error {
	return f.fs.do(func() error {
		f.remember(offset, length, true)
		return f.File.Punch(offset, length)
	})
}

func (f *file) Sync() error {
	return f.fs.do(func() error {
		if _, _, gone := f.Size(); gone == nil && f.fs.syncErr == nil {
			delete(f.fs.dirty, f.path)
		}
		return f.fs.syncErr
	})
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.fs.do(func() (err error) {
		n, err = f.File.ReadAt(p, offset)
		return err
	})
	return n, err
}

// Fd offers no descriptor, as reads through one would outlive the power.
func (*file) Fd() (uintptr, bool) { return 0, false }
