package namespace

import (
	"bytes"
	"cmp"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// lastDotCookie is the cookie of "..".
const lastDotCookie = 2

// slot is a name in a directory, and what it holds.
type slot struct {
	dir  *record.Inode
	name []byte
	// child is nil if the name is free.
	child  *record.Inode
	cookie uint64
}

func checkName(name []byte) error {
	switch {
	case len(name) == 0:
		return syscall.ENOENT
	case len(name) > MaxName:
		return syscall.ENAMETOOLONG
	case bytes.ContainsAny(name, "/\x00"), string(name) == ".", string(name) == "..":
		return syscall.EINVAL
	}
	return nil
}

func (o *Op) find(dirIno uint64, name []byte) (*slot, error) {
	dir, err := o.directory(dirIno)
	if err != nil {
		return nil, err
	}
	if err := checkName(name); err != nil {
		return nil, err
	}
	s, entry := &slot{dir: dir, name: name}, new(pb.EntryRecord)
	if o.Get(record.EntryKey(dir.Ino(), name), entry) && !o.hides(dir.Ino(), id.Ino(entry.Ino)) {
		s.cookie = entry.Cookie
		s.child, err = o.Inode(id.Ino(entry.Ino))
	}
	return s, err
}

// mayFill checks that the caller may put something under a free name.
func (o *Op) mayFill(s *slot) error {
	switch {
	case s.child != nil:
		return syscall.EEXIST
	case s.dir.Attr.Nlink == 0:
		return syscall.ENOENT
	}
	return o.may(s.dir, acl.Write|acl.Execute)
}

func (o *Op) changed(n *record.Inode) {
	n.Attr.Ctime = o.Now
	n.Changed()
}

func (o *Op) modified(n *record.Inode) {
	n.Attr.Mtime = o.Now
	o.changed(n)
}

// fill puts n under the slot's name. A name that was just emptied keeps its
// cookie, so that a listing under way sees it exactly once.
func (o *Op) fill(s *slot, n *record.Inode) {
	dir := s.dir
	if s.cookie == 0 {
		dir.LastCookie = max(dir.LastCookie, lastDotCookie) + 1
		s.cookie = dir.LastCookie
	}
	o.Put(record.EntryKey(dir.Ino(), s.name), &pb.EntryRecord{Ino: n.Attr.Ino, Type: n.Type(), Cookie: s.cookie})
	o.Put(record.Under(record.Listing(dir.Ino()), s.cookie), &pb.EntryRecord{Ino: n.Attr.Ino, Type: n.Type(), Name: s.name})
	o.AddParent(n, &pb.Parent{Dir: dir.Attr.Ino, Cookie: s.cookie})
	if s.child = n; n.IsDir() {
		dir.Attr.Nlink++
	}
	dir.Entries++
	o.NoteEntry(dir, s.name)
	o.Adopt(n, dir)
	o.modified(dir)
	o.changed(n)
}

// empty takes the name from what it holds, and returns that.
func (o *Op) empty(s *slot) *record.Inode {
	dir, n := s.dir, s.child
	o.Delete(record.EntryKey(dir.Ino(), s.name))
	o.Delete(record.Under(record.Listing(dir.Ino()), s.cookie))
	o.DropParent(n, &pb.Parent{Dir: dir.Attr.Ino, Cookie: s.cookie})
	if s.child = nil; n.IsDir() {
		dir.Attr.Nlink--
	}
	dir.Entries--
	o.NoteEntry(dir, s.name)
	o.modified(dir)
	o.changed(n)
	return n
}

// IsOpen reports whether some client has the file open.
type IsOpen func(id.Ino) bool

// unlink removes a name for good. An inode that has lost its last one waits
// among the orphans until nobody has it open.
func (o *Op) unlink(s *slot, isOpen IsOpen) *record.Inode {
	n := s.child
	if n.IsRegular() && n.Attr.Nlink == 1 && isOpen(n.Ino()) {
		n.Policy = o.Policy(n) // it has no directory to inherit from any more
	}
	o.empty(s)
	if n.Attr.Nlink--; n.IsDir() {
		n.Attr.Nlink = 0
	}
	if n.Attr.Nlink == 0 {
		o.Mark(record.Under(record.Orphans, n.Ino()))
		if id.Ino(n.Tree) == n.Ino() {
			o.dissolve(n)
		}
		if !isOpen(n.Ino()) {
			n.Tree = 0 // the quota is free at once, though the space follows later
		}
	} else if n.Tree != 0 && n.Tree == s.dir.Tree {
		o.followNames(n)
	}
	return n
}

// Lookup follows names until they end or one is a symbolic link.
func (o *Op) Lookup(q *pb.LookupRequest) (*pb.LookupReply, error) {
	at, err := o.Inode(id.Ino(q.Dir))
	if err != nil {
		return nil, o.absent(q.Trail)
	}
	if len(q.Names) == 0 {
		return &pb.LookupReply{Attr: at.Attr, Dir: q.Dir}, cmp.Or(o.Reach(at), o.checkTrail(q.Trail))
	}
	reply := &pb.LookupReply{Dir: q.Dir}
	for _, name := range q.Names {
		if at.Type() == syscall.S_IFLNK && reply.Followed > 0 {
			break
		}
		reply.Dir = at.Attr.Ino
		if at, err = o.step(at, name); err != nil {
			return nil, err
		}
		if at == nil {
			return nil, o.absent(q.Trail)
		}
		reply.Followed++
	}
	reply.Attr, reply.Target = at.Attr, at.Target
	return reply, nil
}

// step returns nil for a name that is free.
func (o *Op) step(at *record.Inode, name []byte) (*record.Inode, error) {
	if string(name) != "." && string(name) != ".." {
		s, err := o.find(at.Attr.Ino, name)
		if err != nil {
			return nil, err
		}
		return s.child, nil
	}
	if _, err := o.directory(at.Attr.Ino); err != nil || string(name) == "." || at.Ino() == id.Root {
		return at, err
	}
	if at.Parent() == 0 {
		return nil, syscall.ENOENT
	}
	return o.Inode(at.Parent())
}

func (o *Op) absent(trail []*pb.Link) error {
	if err := o.checkTrail(trail); err != nil {
		return err
	}
	return syscall.ENOENT
}

// checkTrail fails with ESTALE if a name that the client has cached now means
// something else.
func (o *Op) checkTrail(trail []*pb.Link) error {
	for _, link := range trail {
		entry := new(pb.EntryRecord)
		if !o.Get(record.EntryKey(id.Ino(link.Dir), link.Name), entry) || entry.Ino != link.Ino || !o.seesLink(link) {
			return syscall.ESTALE
		}
	}
	return nil
}

// Remove is unlink or rmdir.
func (o *Op) Remove(q *pb.RemoveRequest, isOpen IsOpen) (*pb.ChangeReply, error) {
	s, err := o.find(q.Dir, q.Name)
	if err != nil {
		return nil, err
	}
	if s.child == nil {
		return nil, syscall.ENOENT
	}
	if err := o.mayReplace(s, q.Directory); err != nil {
		return nil, err
	}
	if s.child.Entries > 0 {
		return nil, syscall.ENOTEMPTY
	}
	return changeReply(o.unlink(s, isOpen), s.dir), nil
}

// mayReplace checks that what s holds may go, and is a directory exactly if wanted.
func (o *Op) mayReplace(s *slot, directory bool) error {
	switch err := o.mayRemove(s.dir, s.child); {
	case err != nil:
		return err
	case directory && !s.child.IsDir():
		return syscall.ENOTDIR
	case !directory && s.child.IsDir():
		return syscall.EISDIR
	case o.isCloudTop(s.child):
		return errCloudTop
	}
	return nil
}

func changeReply(n *record.Inode, others ...*record.Inode) *pb.ChangeReply {
	reply := &pb.ChangeReply{Attr: n.Attr}
	for _, other := range others {
		if other != nil && !slices.Contains(reply.Others, other.Attr) {
			reply.Others = append(reply.Others, other.Attr)
		}
	}
	return reply
}

// mayLink is the rule of Linux's protected_hardlinks.
func (o *Op) mayLink(n *record.Inode) bool {
	return o.owns(n) || n.IsRegular() && n.Attr.Mode&setID == 0 && o.allowed(n, acl.Read|acl.Write)
}

// Link gives an inode another name.
func (o *Op) Link(q *pb.LinkRequest) (*pb.ChangeReply, error) {
	n, err := o.Inode(id.Ino(q.Ino))
	if err != nil || !o.sees(n) {
		return nil, syscall.ENOENT
	}
	s, err := o.find(q.Dir, q.Name)
	if err != nil {
		return nil, err
	}
	if err := o.mayFill(s); err != nil {
		return nil, err
	}
	switch {
	case !o.owns(n) && o.Reach(n) != nil:
		return nil, syscall.EACCES
	case n.IsDir(), o.confined && !o.mayLink(n):
		return nil, syscall.EPERM
	case n.Attr.Nlink == 0 && !n.Linkable:
		return nil, syscall.ENOENT
	case n.Attr.Nlink >= MaxLinks:
		return nil, syscall.EMLINK
	case n.Tree != s.dir.Tree, o.Cloud(n) != o.Cloud(s.dir):
		return nil, syscall.EXDEV
	}
	if n.Linkable {
		n.Linkable, n.Policy = false, nil
		o.Delete(record.Under(record.Orphans, n.Ino()))
	}
	n.Attr.Nlink++
	o.fill(s, n)
	return changeReply(n, s.dir), nil
}
