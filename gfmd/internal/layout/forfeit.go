package layout

import (
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// A writer that comes back must hear that its unpublished writes have been cut. A chunk
// says so by its count of cuts; for those that were dropped, the inode keeps the count.

var errForfeit = fault.New(syscall.EIO, "writes to this file were dropped, as the client was out of touch for longer than its lease")

// forfeitFrom notes that chunks from an index on are dropped, which had up to so many cuts.
func forfeitFrom(n *record.Inode, index id.Index, cuts uint64) {
	from := uint64(index)
	if n.Forfeit != nil {
		from = min(from, n.Forfeit.From)
	}
	n.Forfeit = &pb.Forfeit{From: from, Cuts: pb.Forfeiting(max(cuts, n.Forfeit.GetCuts()))}
	n.Changed()
}

// holeCuts returns the count of cuts at an index that has no chunk. A new one starts with it.
func holeCuts(n *record.Inode, index id.Index) uint64 {
	if uint64(index) < n.Forfeit.GetFrom() {
		return 0
	}
	return n.Forfeit.GetCuts()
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
