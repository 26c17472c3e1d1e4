package namespace

import (
	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/id"
)

// VisiblePath returns a file's path if the caller could have found it by listing
// directories, and otherwise nil.
func (o *Op) VisiblePath(ino id.Ino) []byte {
	n := o.PeekInode(ino)
	// The path is that of the first name, which must itself lie in the subtree.
	if n != nil && o.top != 0 && !o.inside(n.Parent()) {
		return nil
	}
	for n != nil {
		if n = o.PeekInode(n.Parent()); n == nil || !o.allowed(n, acl.Read|acl.Execute) {
			break
		}
		if n.Ino() == id.Root {
			return o.Path(ino)
		}
	}
	return nil
}
