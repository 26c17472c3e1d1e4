package layout

import (
	"context"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

const (
	// cutAtOnce is how many chunks one transaction looks at.
	cutAtOnce = 32
	// spareChanges is what a transaction keeps for one more chunk, the inode,
	// its quotas and the client's result.
	spareChanges = 48
)

// Cutter applies a file's new size to its chunks, within the transaction that sets it.
type Cutter func(*record.Tx, *record.Inode) error

// Truncate has commit set the size of a file. commit calls the Cutter in its
// transaction, unless it finds that an earlier attempt has already taken effect.
// When Truncate returns, no write from before can land beyond the new end. A
// client that has the file open drops its own grants, which saves revoking them.
func (s *Service) Truncate(ctx context.Context, client *lease.Client, open bool, ino id.Ino, size int64, commit func(Cutter) error) (attr *pb.Attr, err error) {
	var aware *lease.Client
	if open {
		aware = client
	}
	err = s.Locked(ctx, ino, func(n *record.Inode) error {
		page, err := s.beyond(ctx, n, size)
		if err != nil {
			return err
		}
		var dropped []*Chunk
		repeated := true
		// The token is looked at only here: a retry that was told to fetch it
		// would come back as a new change, and cut the file a second time.
		err = commit(func(tx *record.Tx, n *record.Inode) error {
			repeated, dropped = false, cut(tx, n, size, page)
			return s.Leases.MayResize(client, ino)
		})
		if err != nil {
			return err
		}
		n, more, err := s.finishCut(ctx, ino)
		if err != nil {
			return err
		}
		border, err := s.Load(ctx, record.Place{Ino: ino, Index: id.Index(size / int64(n.Attr.ChunkSize))})
		if err != nil {
			return err
		}
		if border.ChunkRecord != nil && border.Trim != nil && !IsStub(border.ChunkRecord) {
			// With no other writer this can wait: nothing is granted before it is done.
			if err = s.settle(ctx, border, Plan{}); !s.Leases.IsWritten(ino, aware) || fault.KindOf(err) == fault.Damaged {
				err = nil
			}
		}
		if attr = border.Attr; err == nil && s.Leases.IsWritten(ino, aware) {
			if repeated || s.fenceAll(ctx, append(dropped, more...)) != nil {
				err = s.Fleet.Revoke(ctx)
			}
		}
		return err
	})
	return attr, err
}

// beyond returns the first records of chunks that reach past size.
func (s *Service) beyond(ctx context.Context, n *record.Inode, size int64) ([]kv.Pair, error) {
	if !n.IsRegular() || size < 0 {
		return nil, nil
	}
	first := record.Place{Ino: n.Ino(), Index: id.Index(size / int64(n.Attr.ChunkSize))}
	return s.DB.Scan(ctx, first.Under(record.Chunks), record.End(record.Under(record.Chunks, n.Ino())), cutAtOnce)
}

// cut applies size to as much of page as fits, and leaves the intent in the
// inode if more may remain. It returns the unsealed chunks that it dropped.
func cut(tx *record.Tx, n *record.Inode, size int64, page []kv.Pair) (dropped []*Chunk) {
	done := len(page) < cutAtOnce
	for _, pair := range page {
		if tx.Room() < spareChanges {
			done = false
			break
		}
		at := record.PlaceOf(pair.Key)
		before := tx.Chunk(at)
		keep := uint32(max(size-int64(at.Index)*int64(n.Attr.ChunkSize), 0))
		switch {
		case before == nil:
		case keep == 0:
			if put(tx, n, at, before, nil); !before.Sealed {
				dropped = append(dropped, &Chunk{Place: at, ChunkRecord: before})
			}
		case !before.Sealed || before.Length > keep:
			after := proto.CloneOf(before)
			if after.Trim == nil || keep < *after.Trim {
				after.Trim = &keep
			}
			after.Cuts, after.Length = after.Cuts+1, min(after.Length, keep)
			after.Blocks = min(after.Blocks, uint32(sums.Count(0, int(keep))))
			put(tx, n, at, before, after)
		}
	}
	switch key := record.Under(record.Cuts, n.Ino()); {
	case !done:
		n.Cut = &size
		tx.Mark(key)
		n.Changed()
	case n.Cut != nil:
		n.Cut = nil
		tx.Delete(key)
		n.Changed()
	}
	return dropped
}

// finishCut carries out the inode's intent. The caller holds the file's lock.
func (s *Service) finishCut(ctx context.Context, ino id.Ino) (n *record.Inode, dropped []*Chunk, err error) {
	for n, err = s.inode(ctx, ino); err == nil && n.Cut != nil; {
		var page []kv.Pair
		var batch []*Chunk
		size := *n.Cut
		if page, err = s.beyond(ctx, n, size); err != nil {
			break
		}
		err = s.DB.Run(ctx, func(tx *record.Tx) (err error) {
			if n, err = tx.Inode(ino); err == nil {
				batch = cut(tx, n, size, page)
			}
			return err
		})
		dropped = append(dropped, batch...)
	}
	return n, dropped, err
}

// fenceAll voids the grants for chunks that have been cut or dropped. Writes enter
// at the first replica, so the others need not be told.
func (s *Service) fenceAll(ctx context.Context, dropped []*Chunk) error {
	order, items := s.Fleet.Order(), map[id.Server][]*pb.FenceRequest_Item{}
	for _, c := range dropped {
		first := id.Server(c.Replicas[0].Server)
		items[first] = append(items[first], &pb.FenceRequest_Item{Chunk: c.Name()})
	}
	return inParallel(slices.Collect(maps.Keys(items)), func(server id.Server) error {
		_, err := s.fence(ctx, s.Fleet.Get(server), order, items[server]...)
		return err
	})
}
