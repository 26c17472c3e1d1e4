package fuse

import (
	"context"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/furrowfs/furrow/internal/locks"
)

var lockTypes = map[uint32]locks.Type{syscall.F_UNLCK: locks.Unlock, syscall.F_RDLCK: locks.Shared, syscall.F_WRLCK: locks.Exclusive}

func lockOf(in *gofuse.LkIn) locks.Lock {
	return locks.Lock{
		Owner: locks.Owner{ID: in.Owner, Flock: in.LkFlags&gofuse.LK_FLOCK != 0}, Type: lockTypes[in.Lk.Typ],
		First: int64(in.Lk.Start), Last: int64(min(in.Lk.End, locks.End)), PID: in.Lk.Pid,
	}
}

func (f *fileSystem) GetLk(_ interrupt, in *gofuse.LkIn, out *gofuse.LkOut) gofuse.Status {
	r := f.requests.begin(&in.InHeader)
	defer r.end()
	conflict, err := f.files.get(in.Fh).TestLock(r, lockOf(in))
	if out.Lk.Typ = syscall.F_UNLCK; conflict != nil {
		out.Lk = gofuse.FileLock{Start: uint64(conflict.First), End: uint64(conflict.Last), Typ: syscall.F_WRLCK, Pid: conflict.Pid}
		if conflict.Type == locks.Shared {
			out.Lk.Typ = syscall.F_RDLCK
		}
	}
	return f.status(err)
}

func (f *fileSystem) SetLk(_ interrupt, in *gofuse.LkIn) gofuse.Status { return f.lock(in, nil) }

// SetLkw honours signals: while it waits, it has changed nothing.
func (f *fileSystem) SetLkw(signalled interrupt, in *gofuse.LkIn) gofuse.Status {
	patience, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		select {
		case <-signalled:
			cancel()
		case <-patience.Done():
		}
	}()
	return f.lock(in, patience)
}

func (f *fileSystem) lock(in *gofuse.LkIn, patience context.Context) gofuse.Status {
	r := f.requests.begin(&in.InHeader)
	defer r.end()
	file, l := f.files.get(in.Fh), lockOf(in)
	if err := file.Lock(r, patience, l); err != nil || l.Type == locks.Unlock {
		return f.status(err)
	}
	// The new holder must not read what the kernel cached before the last one
	// wrote. Dropping pages waits for reads and writes of them, but a caller that
	// is taking a lock has none under way.
	a, err := f.engine.Stat(r, file.Ino())
	if err != nil {
		f.device.DropPages(in.NodeId)
	} else if attrs, pages := f.inodes.outdated(a); pages {
		f.device.DropPages(in.NodeId)
		f.inodes.dropped(a.ID(), a.DataVersion)
	} else if attrs {
		f.invalidateAttrs(a.ID())
	}
	return gofuse.OK
}
