package layout

import (
	"errors"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// A writer that comes back must hear that its unpublished writes have been cut. A chunk
// says so by its count of cuts; for those that were dropped, the inode keeps the count.

var errForfeit = fault.New(syscall.EIO, "writes to this file were dropped, as the client was out of touch for longer than its lease")

// maxForfeits bounds an inode's record. A file that has so many keeps the chunks that
// would need another, since to name more than was dropped would fail live writers.
const maxForfeits = 64

var errManyForfeits = errors.New("too many of the file's chunks have been dropped already")

func covers(f *pb.Forfeit, index uint64) bool {
	return index == f.Index || f.Onwards && index > f.Index
}

// forfeit notes that the chunks which f covers are dropped, and had up to f.Cuts cuts.
func forfeit(tx *record.Tx, n *record.Inode, f *pb.Forfeit) error {
	for _, old := range n.Forfeits {
		f.Cuts = max(f.Cuts, old.Cuts)
	}
	f.Cuts = pb.Forfeiting(f.Cuts)
	n.Forfeits = slices.DeleteFunc(n.Forfeits, func(old *pb.Forfeit) bool {
		if old.Onwards {
			return f.Onwards && covers(f, old.Index)
		}
		// A chunk with data has taken the count over, and goes only by a truncate.
		return covers(f, old.Index) || tx.Chunk(record.Place{Ino: n.Ino(), Index: id.Index(old.Index)}).GetLength() > 0
	})
	if len(n.Forfeits) >= maxForfeits {
		return errManyForfeits
	}
	n.Forfeits = append(n.Forfeits, f)
	n.Changed()
	return nil
}

// holeCuts returns the count of cuts at an index that has no chunk. A new one starts with it.
func holeCuts(n *record.Inode, index id.Index) (cuts uint64) {
	for _, f := range n.Forfeits {
		if covers(f, uint64(index)) {
			cuts = max(cuts, f.Cuts)
		}
	}
	return cuts
}

// isForfeit reports whether an extent has been cut off as unpublished. c is the chunk
// that is at its place now, if any.
func isForfeit(n *record.Inode, c *pb.ChunkRecord, e *pb.Extent) bool {
	cuts := holeCuts(n, id.Index(e.Index))
	if c != nil {
		cuts = c.Cuts
	}
	return e.Length > 0 && pb.Forfeited(e.Cuts, cuts)
}
