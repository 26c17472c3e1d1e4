package namespace

import (
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// SetAttr is chown, chmod, truncate and utimensat, all or nothing. writing says
// that the caller has the file open for writing. A new size is only recorded:
// the chunks are the caller's to cut.
func (o *Op) SetAttr(q *pb.SetAttrRequest, writing bool) (*record.Inode, error) {
	n, err := o.Inode(id.Ino(q.Ino))
	if err == nil && !writing {
		err = o.Reach(n)
	}
	if err == nil && q.Size != nil {
		err = o.resize(n, *q.Size, writing)
	}
	if err == nil && (q.Uid != nil || q.Gid != nil) {
		err = o.chown(n, q.Uid, q.Gid)
	}
	if err == nil && q.DropSetId && !n.IsDir() {
		if o.dropSetID(n) && !writing && !o.owns(n) {
			err = syscall.EPERM
		}
	}
	if err == nil && q.Mode != nil {
		err = o.chmod(n, *q.Mode)
	}
	if err == nil {
		err = o.setTimes(n, q, writing)
	}
	if err == nil {
		o.changed(n)
	}
	return n, err
}

func (o *Op) resize(n *record.Inode, size int64, writing bool) error {
	switch {
	case n.IsDir():
		return syscall.EISDIR
	case !n.IsRegular(), size < 0:
		return syscall.EINVAL
	case !writing && !o.allowed(n, acl.Write):
		return syscall.EACCES
	case size > MaxSize:
		return syscall.EFBIG
	}
	n.Attr.Size = size
	n.Attr.DataVersion++
	o.modified(n)
	o.Written(n)
	return nil
}

// Privileged reports whether a write may have privileges to take from the file.
func Privileged(n *record.Inode) bool { return n.Attr.Mode&setID != 0 || n.Attr.HasXattrs }

// Written takes from a file the privileges that a write by the caller costs it.
func (o *Op) Written(n *record.Inode) {
	if !o.isRoot() {
		o.dropSetID(n)
	}
	o.dropCapabilities(n)
}

// dropSetID reports whether there was anything to drop. Without group execute,
// set-group-id confers nothing, and a member of the group leaves it alone.
func (o *Op) dropSetID(n *record.Inode) bool {
	a, drop := n.Attr, uint32(syscall.S_ISUID)
	if a.Mode&syscall.S_ISGID != 0 && (a.Mode&0o010 != 0 || !o.keepsSetGID(a.Gid)) {
		drop = setID
	}
	had := a.Mode&drop != 0
	a.Mode &^= drop
	return had
}

func (o *Op) chown(n *record.Inode, uid, gid *uint32) error {
	a := n.Attr
	if !o.isRoot() && (o.uid != a.Uid || uid != nil && *uid != a.Uid || gid != nil && *gid != a.Gid && !o.inGroup(*gid)) {
		return syscall.EPERM
	}
	if !n.IsDir() {
		o.dropSetID(n)
		o.dropCapabilities(n)
	}
	if uid != nil {
		a.Uid = *uid
	}
	if gid != nil {
		a.Gid = *gid
	}
	return nil
}

func (o *Op) chmod(n *record.Inode, mode uint32) error {
	switch {
	case n.Type() == syscall.S_IFLNK:
		return syscall.EOPNOTSUPP
	case !o.owns(n):
		return syscall.EPERM
	case mode&syscall.S_ISGID != 0 && !o.keepsSetGID(n.Attr.Gid):
		mode &^= syscall.S_ISGID
	}
	n.Attr.Mode = n.Type() | mode&permissions
	if list, _ := acl.Parse(n.AccessAcl); list != nil {
		list.SetMode(mode)
		n.AccessAcl = list.Bytes()
	}
	return nil
}

func (o *Op) setTimes(n *record.Inode, q *pb.SetAttrRequest, writing bool) error {
	switch {
	case o.owns(n):
	case q.Atime != nil || q.Mtime != nil:
		return syscall.EPERM
	case (q.AtimeNow || q.MtimeNow) && !writing && !o.allowed(n, acl.Write):
		return syscall.EACCES
	}
	set := func(field, to *int64, now bool) {
		if now {
			*field = o.Now
		} else if to != nil {
			*field = *to
		}
	}
	set(&n.Attr.Atime, q.Atime, q.AtimeNow)
	set(&n.Attr.Mtime, q.Mtime, q.MtimeNow)
	return nil
}
