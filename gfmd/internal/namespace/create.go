package namespace

import (
	"bytes"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

const (
	setID       = syscall.S_ISUID | syscall.S_ISGID
	permissions = 0o7777
)

// NewRoot makes the top directory of a new cluster.
func NewRoot(tx *record.Tx, uid, gid uint32) {
	tx.Add(&pb.InodeRecord{Attr: &pb.Attr{
		Ino: uint64(id.Root), Mode: syscall.S_IFDIR | 0o755, Uid: uid, Gid: gid, Nlink: 2, Size: sums.BlockSize,
		Atime: tx.Now, Mtime: tx.Now, Ctime: tx.Now,
	}})
	tx.Put(record.InodesKey, &pb.CounterRecord{Next: uint64(id.Root) + 1})
}

// newInode makes an inode that belongs in dir, but has no name yet.
func (o *Op) newInode(ino id.Ino, dir *record.Inode, mode, umask uint32) (*record.Inode, error) {
	if _, files := o.Headroom(id.Ino(dir.Tree)); files == 0 {
		return nil, syscall.EDQUOT
	}
	a := &pb.Attr{Ino: uint64(ino), Mode: mode, Uid: o.uid, Gid: o.gid, Nlink: 1, Atime: o.Now, Mtime: o.Now, Ctime: o.Now}
	n := o.Add(&pb.InodeRecord{Attr: a, Tree: dir.Tree})
	if err := o.inheritCloud(n, dir); err != nil {
		return nil, err
	}
	if n.IsDir() {
		a.Mode, a.Nlink, a.Size = mode&^setID, 2, sums.BlockSize
	} else if n.IsRegular() {
		a.ChunkSize = o.Policy(dir).ChunkSize
	}
	if dir.Attr.Mode&syscall.S_ISGID != 0 {
		const executableSetGID = syscall.S_ISGID | 0o010
		if a.Gid = dir.Attr.Gid; n.IsDir() {
			a.Mode |= syscall.S_ISGID
		} else if mode&executableSetGID == executableSetGID && !o.keepsSetGID(a.Gid) {
			a.Mode &^= syscall.S_ISGID
		}
	}
	inherited, _ := acl.Parse(dir.DefaultAcl)
	switch {
	case n.Type() == syscall.S_IFLNK:
	case inherited == nil:
		a.Mode &^= umask & 0o777
	default:
		a.Mode &^= 0o777 &^ inherited.Mode()
		if inherited.SetMode(a.Mode); inherited.Extended() {
			n.AccessAcl = inherited.Bytes()
		}
		if n.IsDir() {
			n.DefaultAcl = dir.DefaultAcl
		}
		a.HasXattrs = n.AccessAcl != nil || n.DefaultAcl != nil
	}
	return n, nil
}

// Make is mkdir, symlink and mknod.
func (o *Op) Make(q *pb.MakeRequest, ino id.Ino) (*pb.ChangeReply, error) {
	mode := q.Mode & (syscall.S_IFMT | permissions)
	device := false
	switch mode & syscall.S_IFMT {
	case syscall.S_IFLNK:
		mode = syscall.S_IFLNK | 0o777
		if err := checkTarget(q.Target); err != nil {
			return nil, err
		}
	case syscall.S_IFCHR, syscall.S_IFBLK:
		device = true
	case syscall.S_IFDIR, syscall.S_IFREG, syscall.S_IFIFO, syscall.S_IFSOCK:
	default:
		return nil, syscall.EINVAL
	}
	s, err := o.find(q.Dir, q.Name)
	if err != nil {
		return nil, err
	}
	if err := o.mayFill(s); err != nil {
		return nil, err
	}
	if whiteout := mode&syscall.S_IFMT == syscall.S_IFCHR && q.Rdev == 0; device && !whiteout && !o.isRoot() {
		return nil, syscall.EPERM
	}
	n, err := o.newInode(ino, s.dir, mode, q.Umask)
	if err != nil {
		return nil, err
	}
	if device {
		n.Attr.Rdev = q.Rdev
	} else if n.Type() == syscall.S_IFLNK {
		n.Target, n.Attr.Size = q.Target, int64(len(q.Target))
	}
	o.fill(s, n)
	return changeReply(n, s.dir), nil
}

func checkTarget(target []byte) error {
	switch {
	case len(target) == 0:
		return syscall.ENOENT
	case len(target) > MaxTarget:
		return syscall.ENAMETOOLONG
	case bytes.IndexByte(target, 0) >= 0:
		return syscall.EINVAL
	}
	return nil
}

// Open finds or creates the file that q names, and checks the caller's access.
// dir is set if it created the file. Anything but a regular file is returned
// unchecked, for the client to deal with.
func (o *Op) Open(q *pb.OpenRequest, fresh id.Ino) (n, dir *record.Inode, err error) {
	if err := o.checkTrail(q.Trail); err != nil {
		return nil, nil, err
	}
	switch {
	case q.Ino != 0:
		n, err = o.named(q.Ino)
	case len(q.Name) == 0 && q.Create:
		return o.createNameless(q, fresh)
	default:
		n, dir, err = o.openByName(q, fresh)
	}
	if err != nil || dir != nil || !n.IsRegular() {
		return n, dir, err
	}
	var want acl.Perm
	if q.Execute {
		want = acl.Execute
	} else if q.Read || !q.Write {
		want = acl.Read
	}
	if q.Write {
		want |= acl.Write
	}
	if q.Write && (o.readOnly || o.Journal(n).GetReadOnly()) {
		return nil, nil, syscall.EROFS
	}
	return n, nil, o.may(n, want)
}

func (o *Op) openByName(q *pb.OpenRequest, fresh id.Ino) (n, dir *record.Inode, err error) {
	s, err := o.find(q.Dir, q.Name)
	switch {
	case err != nil:
		return nil, nil, err
	case s.child != nil && (!q.Create || !q.Exclusive):
		return s.child, nil, nil
	case !q.Create:
		return nil, nil, syscall.ENOENT
	}
	if err := o.mayFill(s); err != nil {
		return nil, nil, err
	}
	if n, err = o.newInode(fresh, s.dir, syscall.S_IFREG|q.Mode&permissions, q.Umask); err == nil {
		o.fill(s, n)
	}
	return n, s.dir, err
}

// createNameless is O_TMPFILE.
func (o *Op) createNameless(q *pb.OpenRequest, fresh id.Ino) (n, dir *record.Inode, err error) {
	if dir, err = o.directory(q.Dir); err != nil {
		return nil, nil, err
	}
	if err := o.mayFill(&slot{dir: dir}); err != nil {
		return nil, nil, err
	}
	if n, err = o.newInode(fresh, dir, syscall.S_IFREG|q.Mode&permissions, q.Umask); err != nil {
		return nil, nil, err
	}
	n.Attr.Nlink, n.Linkable, n.Policy = 0, !q.Exclusive, o.Policy(dir)
	o.Mark(record.Under(record.Orphans, fresh))
	return n, dir, nil
}
