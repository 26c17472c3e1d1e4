package namespace

import (
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// nobody is who a squashed root is.
const nobody = 65534

// limits is what a credential takes from its holder, whatever the permissions say.
//
// Under a subtree, paths stay as they are. The directories above its top are
// the way to it: each shows only the next one, and none can be changed.
type limits struct {
	readOnly bool
	// top is zero without a subtree.
	top id.Ino
	// way has the next directory down for each one above top; nil, if top is gone.
	way map[id.Ino]*record.Inode
}

func (o *Op) limit(claims *pb.Claims) {
	if claims.GetSquashRoot() {
		squash := func(n uint32) uint32 {
			if n == 0 {
				return nobody
			}
			return n
		}
		o.uid, o.gid = squash(o.uid), squash(o.gid)
		if slices.Contains(o.groups, 0) {
			o.groups = slices.DeleteFunc(slices.Clone(o.groups), func(gid uint32) bool { return gid == 0 })
		}
	}
	if o.readOnly, o.top = claims.GetReadOnly(), id.Ino(claims.GetTop()); o.top == id.Root {
		o.top = 0
	}
	if o.top == 0 {
		return
	}
	o.way = map[id.Ino]*record.Inode{id.Root: nil}
	for n := o.PeekInode(o.top); n != nil && n.Parent() != 0 && o.way[n.Parent()] == nil; n = o.PeekInode(n.Parent()) {
		o.way[n.Parent()] = n
	}
}

func (o *Op) isAbove(n *record.Inode) bool {
	_, above := o.way[n.Ino()]
	return above
}

// hides reports whether a directory's entry for child is kept from the caller.
func (o *Op) hides(dir, child id.Ino) bool {
	next, above := o.way[dir]
	return above && (next == nil || next.Ino() != child)
}

// sees reports whether n has a name in the caller's subtree, or is on the way to it.
func (o *Op) sees(n *record.Inode) bool {
	if o.top != 0 && n.Names() == 0 && o.Holds != nil && o.Holds(n.Ino()) {
		return true
	}
	return o.top == 0 || n.Ino() == o.top || o.isAbove(n) || o.AnyParent(n, func(p *pb.Parent) bool { return o.inside(id.Ino(p.Dir)) })
}

// unseen is the error for an inode outside the subtree: that for one that is gone.
func unseen(n *record.Inode) error {
	if n.IsDir() {
		return syscall.ENOENT
	}
	return syscall.ESTALE
}

func (o *Op) inside(dir id.Ino) bool {
	for dir != o.top {
		n := o.PeekInode(dir)
		if n == nil || o.isAbove(n) {
			return false
		}
		dir = n.Parent()
	}
	return true
}

// seesLink reports whether the caller may learn if a name still means what it did.
func (o *Op) seesLink(link *pb.Link) bool {
	if _, above := o.way[id.Ino(link.Dir)]; above {
		return !o.hides(id.Ino(link.Dir), id.Ino(link.Ino))
	}
	return o.top == 0 || o.inside(id.Ino(link.Dir))
}

// overstepped comes after an operation that has succeeded, and before its commit.
// So no operation can forget it.
func (o *Op) overstepped() error {
	switch {
	case o.readOnly && o.ChangesAny(func(*record.Inode) bool { return true }):
		return syscall.EROFS
	case o.top != 0 && o.ChangesAny(o.isAbove):
		return syscall.EACCES
	}
	return nil
}
