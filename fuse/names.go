package fuse

import (
	"cmp"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/fuse/internal/device"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// interrupt is closed when the caller gets a signal; see request for why only
// waits for locks look at it.
type interrupt = <-chan struct{}

// fileSystem implements go-fuse's raw interface.
type fileSystem struct {
	gofuse.RawFileSystem
	engine   *engine.Engine
	device   *device.Device
	directIO bool
	log      *slog.Logger
	// lastLogged is the latest error, which is not logged twice in a row within a minute.
	lastLogged atomic.Value

	requests requests
	inodes   inodes
	files    handles[*file]
	listings handles[*listing]
}

func newFileSystem(e *engine.Engine, o Options) *fileSystem {
	return &fileSystem{
		RawFileSystem: gofuse.NewDefaultRawFileSystem(), engine: e, directIO: o.DirectIO, log: o.Engine.Log,
		inodes: inodes{start: time.Now(), all: map[id.Ino]*inode{id.Root: {}}, retrying: map[thread]*retry{}},
	}
}

func (f *fileSystem) entry(out *gofuse.EntryOut, dir uint64, name string, a engine.Attr, err error) gofuse.Status {
	if err == nil {
		out.NodeId = a.Ino
		out.SetEntryTimeout(f.inodes.entered(id.Ino(dir), name, a))
		out.SetAttrTimeout(a.Life)
		fillAttr(&out.Attr, a)
	}
	return f.status(err)
}

// Lookup never has the kernel cache a name's absence: an open must find a file
// that another client has just made.
func (f *fileSystem) Lookup(_ interrupt, h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	r := f.requests.begin(h)
	defer r.end()
	s := step{who: thread(h.Pid), link: link{id.Ino(h.NodeId), name}, lookup: true}
	f.inodes.with(s.dir, func(n *inode) { n.asked++ })
	found, err := f.engine.LookupAhead(r, r.who(), s.dir, f.inodes.trail(s), name)
	f.inodes.answered(s, id.Ino(found.GetIno()), err)
	return f.entry(out, h.NodeId, name, found, err)
}

func (f *fileSystem) Forget(node, lookups uint64) { f.inodes.forget(id.Ino(node), lookups) }

func (f *fileSystem) make(h *gofuse.InHeader, name string, q *pb.MakeRequest, out *gofuse.EntryOut) gofuse.Status {
	r := f.requests.begin(h)
	defer r.end()
	q.Dir, q.Name = h.NodeId, []byte(name)
	a, err := f.engine.Make(r, r.who(), q)
	return f.entry(out, h.NodeId, name, a, err)
}

func (f *fileSystem) Mkdir(_ interrupt, in *gofuse.MkdirIn, name string, out *gofuse.EntryOut) gofuse.Status {
	return f.make(&in.InHeader, name, &pb.MakeRequest{Mode: syscall.S_IFDIR | in.Mode&^syscall.S_IFMT, Umask: in.Umask}, out)
}

func (f *fileSystem) Mknod(_ interrupt, in *gofuse.MknodIn, name string, out *gofuse.EntryOut) gofuse.Status {
	mode := in.Mode | cmp.Or(in.Mode&syscall.S_IFMT, syscall.S_IFREG)
	return f.make(&in.InHeader, name, &pb.MakeRequest{Mode: mode, Umask: in.Umask, Rdev: in.Rdev}, out)
}

func (f *fileSystem) Symlink(_ interrupt, h *gofuse.InHeader, target, name string, out *gofuse.EntryOut) gofuse.Status {
	return f.make(h, name, &pb.MakeRequest{Mode: syscall.S_IFLNK, Target: []byte(target)}, out)
}

func (f *fileSystem) Readlink(_ interrupt, h *gofuse.InHeader) ([]byte, gofuse.Status) {
	r := f.requests.begin(h)
	defer r.end()
	target, err := f.engine.Readlink(r, id.Ino(h.NodeId))
	return target, f.status(err)
}

func (f *fileSystem) Link(_ interrupt, in *gofuse.LinkIn, name string, out *gofuse.EntryOut) gofuse.Status {
	r := f.requests.begin(&in.InHeader)
	defer r.end()
	a, err := f.engine.Link(r, r.who(), id.Ino(in.Oldnodeid), id.Ino(in.NodeId), []byte(name))
	return f.entry(out, in.NodeId, name, a, err)
}

func (f *fileSystem) remove(h *gofuse.InHeader, name string, directory bool) gofuse.Status {
	r := f.requests.begin(h)
	defer r.end()
	removed, err := f.engine.Remove(r, r.who(), id.Ino(h.NodeId), []byte(name), directory)
	f.inodes.moved(removed, id.Ino(h.NodeId), name, 0, "")
	return f.status(err)
}

func (f *fileSystem) Unlink(_ interrupt, h *gofuse.InHeader, name string) gofuse.Status {
	return f.remove(h, name, false)
}

func (f *fileSystem) Rmdir(_ interrupt, h *gofuse.InHeader, name string) gofuse.Status {
	return f.remove(h, name, true)
}

func (f *fileSystem) Rename(_ interrupt, in *gofuse.RenameIn, fromName, toName string) gofuse.Status {
	if in.Flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE) != 0 {
		return gofuse.EINVAL
	}
	r := f.requests.begin(&in.InHeader)
	defer r.end()
	q := &pb.RenameRequest{
		FromDir: in.NodeId, FromName: []byte(fromName), ToDir: in.Newdir, ToName: []byte(toName),
		NoReplace: in.Flags&unix.RENAME_NOREPLACE != 0, Exchange: in.Flags&unix.RENAME_EXCHANGE != 0,
	}
	moved, other, err := f.engine.Rename(r, r.who(), q)
	if from, to := id.Ino(in.NodeId), id.Ino(in.Newdir); err == nil {
		if f.inodes.moved(moved, from, fromName, to, toName); !q.Exchange {
			from = 0
		}
		f.inodes.moved(other, to, toName, from, fromName)
	}
	return f.status(err)
}
