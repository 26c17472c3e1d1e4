// Package disk is the local file system as a gfsd sees it. It is an interface
// so that tests can put failures and power loss under the real code.
package disk

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// FS is a local file system. Nothing is durable until it is synced: a file's
// content by File.Sync, its name by SyncDir, both by SyncAll.
type FS interface {
	// Open opens a file to read and write, creating it if asked to.
	Open(path string, create bool) (File, error)
	Remove(path string) error
	Rename(from, to string) error
	SyncDir(path string) error
	SyncAll(path string) error
	// Boot changes whenever unsynced writes may have been lost.
	Boot() string
}

// File is an open file, safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
	// Punch makes a range read as zeros, and frees it where the file system can.
	Punch(offset, length int64) error
	Sync() error
	// Size returns the length, and the bytes that are allocated. It fails with
	// fs.ErrNotExist once the file has lost its name.
	Size() (length, allocated int64, err error)
	// Fd returns a descriptor to read from, if the file is read through the page cache.
	Fd() (fd uintptr, cached bool)
}

// OS is the real thing.
type OS struct{}

// Open implements FS.
func (OS) Open(path string, create bool) (File, error) {
	f, err := openFile(path, create, 0)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func openFile(path string, create bool, flags int) (osFile, error) {
	if flags |= unix.O_RDWR | unix.O_CLOEXEC; create {
		flags |= unix.O_CREAT
	}
	// os.OpenFile would spend five more system calls on trying to poll the file.
	for {
		fd, err := unix.Open(path, flags, 0o600)
		if err == nil {
			return osFile{os.NewFile(uintptr(fd), path), fd, new(sync.Mutex)}, nil
		}
		if !errors.Is(err, unix.EINTR) {
			return osFile{}, &os.PathError{Op: "open", Path: path, Err: err}
		}
	}
}

// Remove implements FS.
func (OS) Remove(path string) error { return os.Remove(path) }

// Rename implements FS.
func (OS) Rename(from, to string) error { return os.Rename(from, to) }

// SyncDir implements FS.
func (OS) SyncDir(path string) error { return withDir(path, (*os.File).Sync) }

// SyncAll implements FS.
func (OS) SyncAll(path string) error {
	return withDir(path, func(dir *os.File) error { return os.NewSyscallError("syncfs", unix.Syncfs(int(dir.Fd()))) })
}

func withDir(path string, use func(*os.File) error) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(dir)
}

// Boot implements FS. It is empty if the kernel does not say.
func (OS) Boot() string {
	b, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(b))
}

type osFile struct {
	*os.File
	fd      int
	writing *sync.Mutex
}

// WriteAt queues here, as the kernel takes one buffered write to a file at a
// time anyway, and each that waits there spins and ties up a thread.
func (f osFile) WriteAt(p []byte, offset int64) (int, error) {
	f.writing.Lock()
	defer f.writing.Unlock()
	return f.File.WriteAt(p, offset)
}

func (f osFile) Fd() (uintptr, bool) { return uintptr(f.fd), true }

func (f osFile) Sync() error { return os.NewSyscallError("fdatasync", unix.Fdatasync(f.fd)) }

func (f osFile) Size() (length, allocated int64, err error) {
	var st unix.Stat_t
	if err = unix.Fstat(f.fd, &st); err == nil && st.Nlink == 0 {
		err = unix.ENOENT
	}
	return st.Size, st.Blocks * 512, os.NewSyscallError("fstat", err)
}

func (f osFile) Punch(offset, length int64) error {
	err := unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	if !errors.Is(err, unix.EOPNOTSUPP) {
		return os.NewSyscallError("fallocate", err)
	}
	size, _, err := f.Size()
	zeros := make([]byte, min(length, 1<<20))
	for end := min(offset+length, size); err == nil && offset < end; offset += int64(len(zeros)) {
		_, err = f.WriteAt(zeros[:min(end-offset, int64(len(zeros)))], offset)
	}
	return err
}

// Replace gives path the content data, durably and all at once, with mode 0600.
func Replace(fs FS, path string, data []byte) error {
	next := path + ".new"
	f, err := fs.Open(next, true)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, 0)
	if err = errors.Join(err, f.Truncate(int64(len(data))), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := fs.Rename(next, path); err != nil {
		return err
	}
	return fs.SyncDir(filepath.Dir(path))
}

// Lock makes dir if need be, and keeps other servers out of it until the
// result is closed or the process ends.
func Lock(dir string) (io.Closer, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("directory %s is in use by another server; stop that one, or choose another directory", dir)
		}
		return nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	return lock{f}, nil
}

type lock struct{ dir *os.File }

// Close unlocks first, as a child of this process has the descriptor too until it execs.
func (l lock) Close() error {
	return errors.Join(os.NewSyscallError("flock", unix.Flock(int(l.dir.Fd()), unix.LOCK_UN)), l.dir.Close())
}

// Space describes the file system that holds a directory.
type Space struct {
	Total, Free int64
	// Device is the same for all directories of one file system on one host.
	Device uint64
}

// SpaceOf measures the file system that holds dir.
func SpaceOf(dir string) (Space, error) {
	var fs unix.Statfs_t
	var st unix.Stat_t
	if err := errors.Join(unix.Statfs(dir, &fs), unix.Stat(dir, &st)); err != nil {
		return Space{}, fmt.Errorf("measure %s: %w", dir, err)
	}
	return Space{Total: int64(fs.Blocks) * fs.Frsize, Free: int64(fs.Bavail) * fs.Frsize, Device: st.Dev}, nil
}
