package record

import (
	"slices"

	"github.com/furrowfs/furrow/internal/pb"
)

// An inode holds its first names itself, and the rest lie in buckets. So a file
// with thousands of hard links is as cheap to read and change as any other.
const (
	ownParents    = 16
	parentBuckets = 256
)

func (n *Inode) bucket(number uint64) Key {
	return Under(Under(parents, n.Ino()), number%parentBuckets)
}

// Names returns how many names the inode has.
func (n *Inode) Names() int { return len(n.Parents) + int(n.MoreParents) }

// AddParent notes a new name of n.
func (tx *Tx) AddParent(n *Inode, p *pb.Parent) {
	if n.Changed(); len(n.Parents) < ownParents {
		n.Parents = append(n.Parents, p)
		return
	}
	key, r := n.bucket(p.Dir+p.Cookie), new(pb.ParentsRecord)
	tx.Get(key, r)
	tx.putParents(key, append(r.Parents, p))
	n.MoreParents++
}

// MakeFirst puts one of n's names before the others.
func (tx *Tx) MakeFirst(n *Inode, p *pb.Parent) {
	tx.DropParent(n, p)
	if n.Parents = slices.Insert(n.Parents, 0, p); len(n.Parents) > ownParents {
		last := n.Parents[ownParents]
		n.Parents = n.Parents[:ownParents]
		tx.AddParent(n, last)
	}
}

// DropParent forgets one of n's names.
func (tx *Tx) DropParent(n *Inode, p *pb.Parent) {
	n.Changed()
	same := func(q *pb.Parent) bool { return q.Dir == p.Dir && q.Cookie == p.Cookie }
	if i := slices.IndexFunc(n.Parents, same); i >= 0 {
		if n.Parents = slices.Delete(n.Parents, i, i+1); len(n.Parents) == 0 {
			tx.refillParents(n)
		}
		return
	}
	key, r := n.bucket(p.Dir+p.Cookie), new(pb.ParentsRecord)
	if tx.Get(key, r) && slices.ContainsFunc(r.Parents, same) {
		tx.putParents(key, slices.DeleteFunc(r.Parents, same))
		n.MoreParents--
	}
}

// refillParents moves names from the first bucket that has any into the inode.
func (tx *Tx) refillParents(n *Inode) {
	for i := uint64(0); n.MoreParents > 0 && i < parentBuckets; i++ {
		if r := new(pb.ParentsRecord); tx.Get(n.bucket(i), r) {
			moved := min(len(r.Parents), ownParents)
			tx.putParents(n.bucket(i), r.Parents[moved:])
			n.Parents, n.MoreParents = r.Parents[:moved], n.MoreParents-uint32(moved)
			return
		}
	}
}

func (tx *Tx) putParents(key Key, list []*pb.Parent) {
	if len(list) == 0 {
		tx.Delete(key)
	} else {
		tx.Put(key, &pb.ParentsRecord{Parents: list})
	}
}

// AnyParent reports whether one of n's names passes the test.
func (tx *Tx) AnyParent(n *Inode, test func(*pb.Parent) bool) bool {
	found := slices.ContainsFunc(n.Parents, test)
	for i := uint64(0); !found && n.MoreParents > 0 && i < parentBuckets; i++ {
		r := new(pb.ParentsRecord)
		found = tx.Get(n.bucket(i), r) && slices.ContainsFunc(r.Parents, test)
	}
	return found
}
