package layout

import (
	"context"
	"errors"
	"slices"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// An urgent seal takes in writes that are not published, so its chunk may reach past
// the file's size. If their writer dies, or the run is restored elsewhere, they never
// will be, and must go before the file grows over them.

func overhangs(n *record.Inode, at record.Place, c *pb.ChunkRecord) bool {
	return c.GetLength() > 0 && int64(at.Index)*int64(n.Attr.ChunkSize)+int64(c.Length) > n.Attr.Size
}

func noteOverhang(tx *record.Tx, c *Chunk) {
	if n, err := tx.Inode(c.Ino); err == nil && !n.Overhang && overhangs(n, c.Place, c.ChunkRecord) {
		n.Overhang = true
		n.Changed()
	}
}

// cutOverhang cuts a file's chunks to its size. The caller holds the file's lock, and
// nobody has writes to publish, or a grant to make more there.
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
			if err := forfeitOverhang(tx, n, page); err != nil {
				return err
			}
			cut(tx, n, size, page)
		}
		return nil
	})
	if err != nil && !errors.Is(err, errManyForfeits) {
		return nil, err
	}
	n, _, err = s.finishCut(ctx, ino)
	return n, err
}

// forfeitOverhang comes before the cut of a page of chunks.
func forfeitOverhang(tx *record.Tx, n *record.Inode, page []kv.Pair) error {
	chunkSize := int64(n.Attr.ChunkSize)
	from, most := id.Index((n.Attr.Size+chunkSize-1)/chunkSize), uint64(0)
	for _, pair := range page {
		at := record.PlaceOf(pair.Key)
		switch c := tx.Chunk(at); {
		case c == nil:
		case at.Index >= from:
			most = max(most, c.Cuts)
		case !c.Sealed || overhangs(n, at, c):
			c.Cuts = pb.Forfeiting(c.Cuts)
			tx.Put(at.Under(record.Chunks), c)
		}
	}
	return forfeit(tx, n, &pb.Forfeit{Index: uint64(from), Cuts: most, Onwards: true})
}
