// Package namespace is the POSIX logic of names, attributes and permissions,
// written once over record.Tx. Errors and their order are Linux's.
package namespace

import (
	"cmp"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Limits.
const (
	MaxName   = 255
	MaxTarget = 4095
	// MaxLinks keeps the records that list an inode's names small.
	MaxLinks = 32000
	// MaxSize is the largest file.
	MaxSize = 1 << 62
)

// Op is one operation by one caller.
type Op struct {
	*record.Tx
	uid, gid uint32
	groups   []uint32
	// confined is set for a user credential, behind which no kernel has checked anything.
	confined      bool
	groupsOmitted bool
	// unsure is set once an answer has depended on omitted groups.
	unsure bool
	limits
	// Holds, if set, reports whether the caller has a file open. Under a subtree,
	// only that shows whose a file without a name is.
	Holds IsOpen
}

// As runs do on behalf of whoever a request's header and credential name.
func As(tx *record.Tx, claims *pb.Claims, h *pb.Header, do func(*Op) error) error {
	o := &Op{Tx: tx, uid: h.GetUid(), gid: h.GetGid(), groups: h.GetGroups(), groupsOmitted: h.GetGroupsOmitted()}
	if claims.GetRole() == pb.Role_ROLE_USER {
		o = &Op{Tx: tx, uid: claims.GetUid(), gid: claims.GetGid(), groups: claims.GetGroups(), confined: true}
	}
	o.limit(claims)
	err := do(o)
	if o.unsure {
		return fault.Of(fault.NeedGroups, "the caller's groups are needed")
	}
	if err == nil && tx.ChangesReadOnly() {
		return syscall.EROFS
	}
	if err != nil {
		return err
	}
	return o.overstepped()
}

func (o *Op) isRoot() bool { return o.uid == 0 }

func (o *Op) owns(n *record.Inode) bool { return o.isRoot() || o.uid == n.Attr.Uid }

func (o *Op) inGroup(gid uint32) bool {
	if gid == o.gid {
		return true
	}
	o.unsure = o.unsure || o.groupsOmitted
	return slices.Contains(o.groups, gid)
}

// keepsSetGID reports whether the caller may have the set-group-id bit for gid.
func (o *Op) keepsSetGID(gid uint32) bool { return o.isRoot() || o.inGroup(gid) }

func (o *Op) allowed(n *record.Inode, want acl.Perm) bool {
	mode := n.Attr.Mode
	has := func(shift int) bool { return acl.Perm(mode>>shift)&want == want }
	switch {
	case o.isRoot():
		return want&acl.Execute == 0 || n.IsDir() || mode&0o111 != 0
	case o.uid == n.Attr.Uid:
		return has(6)
	case n.AccessAcl != nil && mode&0o070 != 0:
		list, _ := acl.Parse(n.AccessAcl)
		return list.Extended() && list.Allows(want, o.uid, n.Attr.Gid, o.inGroup)
	case has(3) != has(0) && o.inGroup(n.Attr.Gid):
		return has(3)
	}
	return has(0)
}

func (o *Op) may(n *record.Inode, want acl.Perm) error {
	if !o.allowed(n, want) {
		return syscall.EACCES
	}
	return nil
}

// directory loads a directory that the caller may search.
func (o *Op) directory(ino uint64) (*record.Inode, error) {
	dir, err := o.Inode(id.Ino(ino))
	switch {
	case err != nil:
		return nil, syscall.ENOENT
	case !dir.IsDir():
		return nil, syscall.ENOTDIR
	}
	return dir, cmp.Or(o.Reach(dir), o.may(dir, acl.Execute))
}

// Reach refuses an inode that a confined caller has named by number, but has no
// path to. For other callers a kernel has walked one. Nobody reaches out of a subtree.
func (o *Op) Reach(n *record.Inode) error {
	if !o.sees(n) {
		return unseen(n)
	}
	if !o.confined || n.Ino() == id.Root || o.AnyParent(n, func(p *pb.Parent) bool { return o.searchable(id.Ino(p.Dir)) }) {
		return nil
	}
	return syscall.EACCES
}

func (o *Op) searchable(dir id.Ino) bool {
	for n := o.PeekInode(dir); n != nil && o.allowed(n, acl.Execute); n = o.PeekInode(n.Parent()) {
		if n.Ino() == id.Root {
			return true
		}
	}
	return false
}

// named loads an inode that a request names by number.
func (o *Op) named(ino uint64) (*record.Inode, error) {
	n, err := o.Inode(id.Ino(ino))
	if err != nil {
		return nil, err
	}
	return n, o.Reach(n)
}

// mayRemove checks that victim's name may leave dir.
func (o *Op) mayRemove(dir, victim *record.Inode) error {
	if err := o.may(dir, acl.Write|acl.Execute); err != nil {
		return err
	}
	if dir.Attr.Mode&syscall.S_ISVTX != 0 && !o.owns(dir) && !o.owns(victim) {
		return syscall.EPERM
	}
	return nil
}
