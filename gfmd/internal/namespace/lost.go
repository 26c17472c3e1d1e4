package namespace

import (
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
)

// LostFound is the directory, in the top one, where fsck keeps what it cannot place.
const LostFound = "lost+found"

// Lost makes files in that directory. They may be anybody's data, so it is for the
// owner of the top directory alone.
type Lost struct {
	op  *Op
	dir *record.Inode
}

// OpenLost returns the directory. If there is none, it makes it with the number fresh.
func OpenLost(tx *record.Tx, fresh id.Ino) (Lost, error) {
	o := &Op{Tx: tx}
	s, err := o.find(uint64(id.Root), []byte(LostFound))
	if err != nil {
		return Lost{}, err
	}
	l := Lost{o, s.child}
	if l.dir == nil {
		l.dir, err = l.make(s, fresh, syscall.S_IFDIR|0o700)
	} else if a := l.dir.Attr; !l.dir.IsDir() || a.Mode&0o077 != 0 || a.Uid != 0 && a.Uid != s.dir.Attr.Uid {
		err = fault.New(syscall.EPERM, "/%s must be a directory of mode 0700, of root or the owner of /; change it, or give it another name", LostFound)
	}
	return l, err
}

func (l Lost) make(s *slot, ino id.Ino, mode uint32) (*record.Inode, error) {
	if l.op.Journal(s.dir).GetReadOnly() {
		return nil, syscall.EROFS
	}
	n, err := l.op.newInode(ino, s.dir, mode, 0)
	if err == nil {
		n.Attr.Uid, n.Attr.Gid = s.dir.Attr.Uid, s.dir.Attr.Gid
		l.op.fill(s, n)
	}
	return n, err
}

// File returns what has a name. If nothing has, it makes an empty file with the
// number fresh, and a chunk size.
func (l Lost) File(name string, fresh id.Ino, chunkSize uint32) (*record.Inode, error) {
	s, err := l.op.find(l.dir.Attr.Ino, []byte(name))
	if err != nil {
		return nil, err
	}
	if s.child != nil {
		return s.child, nil
	}
	n, err := l.make(s, fresh, syscall.S_IFREG|0o600)
	if err == nil {
		n.Attr.ChunkSize, n.Attr.Mtime = chunkSize, 0
	}
	return n, err
}
