package fuse

import (
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

const maxName = 255

func fillAttr(out *gofuse.Attr, a engine.Attr) {
	*out = gofuse.Attr{
		Ino: a.Ino, Size: uint64(a.Size), Blocks: uint64(a.Blocks) * (sums.BlockSize / 512), Mode: a.Mode, Nlink: a.Nlink,
		Owner: gofuse.Owner{Uid: a.Uid, Gid: a.Gid}, Rdev: a.Rdev, Blksize: engine.BlockSize,
	}
	out.Atime, out.Atimensec = splitTime(a.Atime)
	out.Mtime, out.Mtimensec = splitTime(a.Mtime)
	out.Ctime, out.Ctimensec = splitTime(a.Ctime)
}

func splitTime(nanos int64) (uint64, uint32) {
	t := time.Unix(0, nanos)
	return uint64(t.Unix()), uint32(t.Nanosecond())
}

func (f *fileSystem) attr(out *gofuse.AttrOut, a engine.Attr, err error) gofuse.Status {
	if err == nil {
		f.inodes.with(a.ID(), func(n *inode) { n.change, n.size = a.Change, a.Size })
		out.SetTimeout(a.Life)
		fillAttr(&out.Attr, a)
	}
	return f.status(err)
}

func (f *fileSystem) GetAttr(_ interrupt, in *gofuse.GetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	r := f.requests.begin(&in.InHeader)
	defer r.end()
	a, err := f.engine.Stat(r, id.Ino(in.NodeId))
	return f.attr(out, a, err)
}

func (f *fileSystem) SetAttr(_ interrupt, in *gofuse.SetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	r := f.requests.begin(&in.InHeader)
	defer r.end()
	has := func(bit uint32) bool { return in.Valid&bit != 0 }
	q := &pb.SetAttrRequest{AtimeNow: has(gofuse.FATTR_ATIME_NOW), MtimeNow: has(gofuse.FATTR_MTIME_NOW)}
	if has(gofuse.FATTR_MODE) {
		q.Mode = new(in.Mode)
	}
	if has(gofuse.FATTR_UID) {
		q.Uid = new(in.Uid)
	}
	if has(gofuse.FATTR_GID) {
		q.Gid = new(in.Gid)
	}
	if has(gofuse.FATTR_SIZE) {
		q.Size = new(int64(in.Size))
	}
	if has(gofuse.FATTR_ATIME) && !q.AtimeNow {
		q.Atime = engine.Stamp(int64(in.Atime), int(in.Atimensec))
	}
	if has(gofuse.FATTR_MTIME) && !q.MtimeNow {
		q.Mtime = engine.Stamp(int64(in.Mtime), int(in.Mtimensec))
	}
	// A request for nothing is chown(-1, -1), or the kernel preparing a write.
	q.DropSetId = in.Valid&^(gofuse.FATTR_FH|gofuse.FATTR_LOCKOWNER|gofuse.FATTR_KILL_SUIDGID) == 0
	var through *engine.File
	if has(gofuse.FATTR_FH) {
		if file, ok := f.files.find(in.Fh); ok && file.Ino() == id.Ino(in.NodeId) {
			through = file.File
		}
	}
	a, err := f.engine.SetAttr(r, r.who(), id.Ino(in.NodeId), through, q)
	return f.attr(out, a, err)
}

func (f *fileSystem) StatFs(_ interrupt, h *gofuse.InHeader, out *gofuse.StatfsOut) gofuse.Status {
	// Files have no fixed number; some programs take zero for a full disk.
	const plenty = 1 << 40
	r := f.requests.begin(h)
	defer r.end()
	space, err := f.engine.StatFS(r, id.Ino(h.NodeId))
	if err != nil {
		return f.status(err)
	}
	free := space.FreeBytes / sums.BlockSize
	*out = gofuse.StatfsOut{
		Blocks: space.TotalBytes / sums.BlockSize, Bfree: free, Bavail: free, Bsize: sums.BlockSize, Frsize: sums.BlockSize,
		Files: plenty, Ffree: plenty, NameLen: maxName,
	}
	if space.TotalFiles > 0 {
		out.Files, out.Ffree = space.TotalFiles, space.FreeFiles
	}
	return gofuse.OK
}

// sized answers a call whose buffer may be too small, or only asks for the size.
func (f *fileSystem) sized(dest, value []byte, err error) (uint32, gofuse.Status) {
	if err == nil && copy(dest, value) < len(value) {
		err = syscall.ERANGE
	}
	return uint32(len(value)), f.status(err)
}

func (f *fileSystem) GetXAttr(_ interrupt, h *gofuse.InHeader, name string, dest []byte) (uint32, gofuse.Status) {
	r := f.requests.begin(h)
	defer r.end()
	value, err := f.engine.GetXattr(r, r.who(), id.Ino(h.NodeId), name)
	return f.sized(dest, value, err)
}

func (f *fileSystem) ListXAttr(_ interrupt, h *gofuse.InHeader, dest []byte) (uint32, gofuse.Status) {
	r := f.requests.begin(h)
	defer r.end()
	names, err := f.engine.ListXattrs(r, r.who(), id.Ino(h.NodeId))
	var list []byte
	for _, name := range names {
		list = append(append(list, name...), 0)
	}
	return f.sized(dest, list, err)
}

func (f *fileSystem) SetXAttr(_ interrupt, in *gofuse.SetXAttrIn, name string, value []byte) gofuse.Status {
	r := f.requests.begin(&in.InHeader)
	defer r.end()
	return f.status(f.engine.SetXattr(r, r.who(), &pb.XattrRequest{
		Ino: in.NodeId, Name: []byte(name), Value: value,
		MustCreate: in.Flags&unix.XATTR_CREATE != 0, MustReplace: in.Flags&unix.XATTR_REPLACE != 0,
	}))
}

func (f *fileSystem) RemoveXAttr(_ interrupt, h *gofuse.InHeader, name string) gofuse.Status {
	r := f.requests.begin(h)
	defer r.end()
	return f.status(f.engine.SetXattr(r, r.who(), &pb.XattrRequest{Ino: h.NodeId, Name: []byte(name), Remove: true}))
}
