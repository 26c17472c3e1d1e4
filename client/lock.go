package client

import (
	"context"
	"errors"
	"syscall"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/locks"
)

// LockMode says whom a lock keeps out.
type LockMode int

// The modes. A file must be open for reading to take the first, and for writing to take the second.
const (
	// LockShared keeps out exclusive locks.
	LockShared LockMode = iota + 1
	// LockExclusive keeps out all others.
	LockExclusive
)

var lockTypes = map[LockMode]locks.Type{LockShared: locks.Shared, LockExclusive: locks.Exclusive}

// Lock waits for an advisory lock on length bytes at offset; a length of zero
// reaches to any end. The lock belongs to this open file, as with F_OFD_SETLKW,
// and holds against fcntl locks on every mount. After it, reads see what was
// written before a lock was last given up.
//
// A client that is out of touch for longer than its lease loses its locks, and
// the files that had them fail with EIO from then on.
func (f *File) Lock(mode LockMode, offset, length int64) error {
	return f.lock(mode, offset, length, f.ctx)
}

// TryLock is Lock, but reports false in place of waiting.
func (f *File) TryLock(mode LockMode, offset, length int64) (bool, error) {
	err := f.lock(mode, offset, length, nil)
	if errors.Is(err, syscall.EAGAIN) {
		return false, nil
	}
	return err == nil, err
}

// Unlock gives up the locks on a range, after publishing the writes made under them.
// If those fail, it is [File.Sync] or [File.Close] that says so.
func (f *File) Unlock(offset, length int64) error {
	return f.setLock("unlock", locks.Unlock, offset, length, nil)
}

func (f *File) lock(mode LockMode, offset, length int64, patience context.Context) error {
	kind, known := lockTypes[mode]
	switch access := f.flag & syscall.O_ACCMODE; {
	case !known:
		return pathError("lock", f.name, syscall.EINVAL)
	case mode == LockExclusive && access == syscall.O_RDONLY, mode == LockShared && access == syscall.O_WRONLY:
		return pathError("lock", f.name, syscall.EBADF)
	}
	return f.setLock("lock", kind, offset, length, patience)
}

func (f *File) setLock(op string, kind locks.Type, offset, length int64, patience context.Context) error {
	return f.do(op, func(file *engine.File) error {
		l := locks.Lock{Owner: file.Owner(), Type: kind, First: offset, Last: offset + length - 1}
		if length == 0 {
			l.Last = locks.End
		}
		if length < 0 || !l.Valid() {
			return syscall.EINVAL
		}
		err := file.Lock(f.ctx, patience, l)
		if errors.Is(err, syscall.EINTR) {
			return f.ctx.Err()
		}
		return err
	})
}
