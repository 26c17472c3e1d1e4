package layout

import (
	"context"
	"slices"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// An urgent seal takes in writes that are not published, so its chunk may reach past
// the file's size. If their writer dies, or the run is restored elsewhere, they never
// will be, and must go before the file grows over them.

// manyCuts is more truncates than one chunk sees.
const manyCuts = 1 << 40

func overhangs(n *record.Inode, at record.Place, c *pb.ChunkRecord) bool {
	return c.GetLength() > 0 && int64(at.Index)*int64(n.Attr.ChunkSize)+int64(c.Length) > n.Attr.Size
}

func noteOverhang(tx *record.Tx, c *Chunk) {
	if n, err := tx.Inode(c.Ino); err == nil && !n.Overhang && overhangs(n, c.Place, c.ChunkRecord) {
		n.Overhang = true
		n.Changed()
	}
}

// cutOverhang cuts the chunks of a file that nobody writes to its size. The caller
// holds the file's lock.
func (s *Service) cutOverhang(ctx context.Context, n *record.Inode) (*record.Inode, error) {
	ino, size := n.Ino(), n.Attr.Size
	page, err := s.beyond(ctx, n, size)
	if err != nil {
		return nil, err
	}
	err = s.DB.Run(ctx, func(tx *record.Tx) error {
		n, err := tx.Inode(ino)
		// A tree that is being restored has no writers, and no journal for the cut.
		if err != nil || tx.Journal(n).GetReadOnly() {
			return err
		}
		n.Overhang = false
		n.Changed()
		if len(page) == cutAtOnce || slices.ContainsFunc(page, func(pair kv.Pair) bool {
			at := record.PlaceOf(pair.Key)
			return overhangs(n, at, tx.Chunk(at))
		}) {
			forfeit(tx, n, record.PlaceOf(page[0].Key))
			cut(tx, n, size, page)
		}
		return nil
	})
	if err == nil {
		n, _, err = s.finishCut(ctx, ino)
	}
	return n, err
}

// forfeit has a writer that comes back told of its loss, which it would otherwise
// take for a truncate. first is the first chunk that the cut looks at.
func forfeit(tx *record.Tx, n *record.Inode, first record.Place) {
	chunkSize := int64(n.Attr.ChunkSize)
	from := uint64((n.Attr.Size + chunkSize - 1) / chunkSize)
	if c := tx.Chunk(first); c != nil && uint64(first.Index) < from && (!c.Sealed || overhangs(n, first, c)) {
		c.Losses++
		tx.Put(first.Under(record.Chunks), c)
	}
	if n.Forfeit != nil {
		from = min(from, n.Forfeit.From)
	}
	n.Forfeit = &pb.Forfeit{From: from, Cuts: n.Forfeit.GetCuts() + manyCuts}
}

// isForfeit reports whether an extent, whose chunk is gone, went with an overhang.
func isForfeit(n *record.Inode, e *pb.Extent) bool {
	f := n.Forfeit
	return f != nil && e.Length > 0 && e.Index >= f.From && e.Cuts < f.Cuts
}
