package namespace

import (
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Rename is renameat2. The reply's attr is the inode that moved; the others
// start with the one that was replaced or exchanged, if any.
func (o *Op) Rename(q *pb.RenameRequest, isOpen IsOpen) (*pb.ChangeReply, error) {
	if q.NoReplace && q.Exchange {
		return nil, syscall.EINVAL
	}
	from, err := o.find(q.FromDir, q.FromName)
	if err != nil {
		return nil, err
	}
	to, err := o.find(q.ToDir, q.ToName)
	if err != nil {
		return nil, err
	}
	moved, other := from.child, to.child
	switch {
	case moved == nil, q.Exchange && other == nil:
		return nil, syscall.ENOENT
	case q.NoReplace && other != nil:
		return nil, syscall.EEXIST
	case moved == other:
		return changeReply(moved), nil
	}
	if err := o.mayRename(from, to, q.Exchange); err != nil {
		return nil, err
	}
	putMoved := o.lift(from)
	if q.Exchange {
		o.lift(to)(from)
	} else if other != nil {
		o.unlink(to, isOpen)
	}
	putMoved(to)
	return changeReply(moved, other, from.dir, to.dir), nil
}

// lift empties a slot, and returns what gives its inode the new name. A first name
// stays the first, as a file inherits its policy through that.
func (o *Op) lift(from *slot) (put func(to *slot)) {
	names := from.child.Parents
	first := len(names) > 0 && names[0].Dir == from.dir.Attr.Ino && names[0].Cookie == from.cookie
	n := o.empty(from)
	return func(to *slot) {
		if o.fill(to, n); first && n.Names() > 1 {
			o.MakeFirst(n, &pb.Parent{Dir: to.dir.Attr.Ino, Cookie: to.cookie})
		}
	}
}

func (o *Op) mayRename(from, to *slot, exchange bool) error {
	moved, other, across := from.child, to.child, from.dir != to.dir
	switch {
	case across && o.contains(moved, to.dir), across && exchange && o.contains(other, from.dir):
		return syscall.EINVAL
	case across && other != nil && o.contains(other, from.dir):
		return syscall.ENOTEMPTY
	}
	err := o.mayRemove(from.dir, moved)
	switch {
	case err != nil:
	case other == nil:
		err = o.mayFill(to)
	case exchange:
		err = o.mayRemove(to.dir, other)
	default:
		err = o.mayReplace(to, moved.IsDir())
	}
	// A directory that changes parent has its ".." rewritten.
	if err == nil && across && moved.IsDir() {
		err = o.may(moved, acl.Write)
	}
	if err == nil && across && exchange && other.IsDir() {
		err = o.may(other, acl.Write)
	}
	switch {
	case err != nil:
		return err
	case from.dir.Tree != to.dir.Tree, o.crossesCloud(moved, from.dir, to.dir), exchange && o.crossesCloud(other, to.dir, from.dir):
		return syscall.EXDEV
	case !exchange && other != nil && other.Entries > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}

// contains reports whether n is dir or above it. The transaction comes to depend
// on every directory on the way, so two renames cannot close a loop together.
func (o *Op) contains(n, dir *record.Inode) bool {
	for n.IsDir() && dir != nil {
		if dir == n {
			return true
		}
		if dir.Ino() == id.Root {
			break
		}
		dir, _ = o.Inode(dir.Parent())
	}
	return false
}
