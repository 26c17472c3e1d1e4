package record

import (
	"iter"
	"math"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Tree returns the quota tree whose top directory is top, or nil.
func (tx *Tx) Tree(top id.Ino) *pb.TreeRecord {
	t := new(pb.TreeRecord)
	if top == 0 || !tx.Get(Under(Trees, top), t) {
		return nil
	}
	return t
}

// Trees yields a quota tree and those around it, innermost first, by top directory.
func (tx *Tx) Trees(innermost id.Ino) iter.Seq2[id.Ino, *pb.TreeRecord] {
	return func(yield func(id.Ino, *pb.TreeRecord) bool) {
		for top := innermost; top != 0; {
			t := tx.Tree(top)
			if t == nil || !yield(top, t) {
				return
			}
			top = id.Ino(t.Parent)
		}
	}
}

// Charge adds to the usage of a tree and those around it.
func (tx *Tx) Charge(tree id.Ino, bytes, files int64) {
	for top, t := range tx.Trees(tree) {
		t.Used = &pb.Usage{Bytes: t.Used.GetBytes() + bytes, Files: t.Used.GetFiles() + files}
		tx.Put(Under(Trees, top), t)
	}
}

// Unlimited is the room where no quota applies.
const Unlimited = math.MaxInt64

// Headroom returns what may still be added to a tree under all its quotas.
func (tx *Tx) Headroom(tree id.Ino) (bytes, files int64) {
	bytes, files = Unlimited, Unlimited
	for _, t := range tx.Trees(tree) {
		if limit := t.Limit.GetBytes(); limit > 0 {
			bytes = min(bytes, max(limit-t.Used.GetBytes(), 0))
		}
		if limit := t.Limit.GetFiles(); limit > 0 {
			files = min(files, max(limit-t.Used.GetFiles(), 0))
		}
	}
	return bytes, files
}
