package layout

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// deleteAtOnce is how many chunks one command deletes.
const deleteAtOnce = kv.MaxChanges

// Reclaim frees the space of files that lost their last name at least age ago
// and that nobody has open, and of every chunk that was dropped. It reports
// whether any chunk was deleted. What it cannot do now stays queued.
func (s *Service) Reclaim(ctx context.Context, age time.Duration) bool {
	before := s.deleted.Load()
	s.reclaiming.Lock()
	defer s.reclaiming.Unlock()
	_ = s.DB.Each(ctx, record.Cuts, func(page []kv.Pair) error {
		return inParallel(page, func(pair kv.Pair) error {
			return s.ifFree(record.Number[id.Ino](pair.Key, 0), func(ino id.Ino) error {
				_, _, err := s.finishCut(ctx, ino)
				return err
			})
		})
	})
	_ = s.DB.Each(ctx, record.Orphans, func(page []kv.Pair) error {
		for _, pair := range slices.Backward(page) {
			if ino := record.Number[id.Ino](pair.Key, 0); s.Leases.Predates(ino) {
				if err := s.noteFreed(ctx, ino); err != nil {
					return err
				}
				break
			}
		}
		return inParallel(page, func(pair kv.Pair) error {
			if !due(pair, age) {
				return nil
			}
			return s.ifFree(record.Number[id.Ino](pair.Key, 0), func(ino id.Ino) error { return s.reap(ctx, ino) })
		})
	})
	_ = inParallel(s.Fleet.All(), func(server fleet.Server) error {
		if !server.Up {
			return nil
		}
		return s.Collect(ctx, server)
	})
	return s.deleted.Load() != before
}

func (s *Service) ifFree(ino id.Ino, do func(id.Ino) error) error {
	unlock := s.tryLock(ino)
	if unlock == nil {
		return nil
	}
	defer unlock()
	return do(ino)
}

func (s *Service) reap(ctx context.Context, ino id.Ino) error {
	for erased := s.Leases.IsOpen(ino); !erased; {
		n, err := s.inode(ctx, ino)
		if errors.Is(err, syscall.ESTALE) {
			return nil
		}
		if err != nil {
			return err
		}
		page, err := s.beyond(ctx, n, 0)
		if err != nil {
			return err
		}
		err = s.DB.Run(ctx, func(tx *record.Tx) error {
			n, err := tx.Inode(ino)
			// A file that comes back from a bucket loses its mark before it gets a name.
			if erased = true; err != nil || n.Attr.Nlink > 0 || !tx.Get(record.Under(record.Orphans, ino), new(pb.MarkRecord)) {
				return err
			}
			n.Attr.Size, n.Linkable, n.NeverNamed = 0, false, n.NeverNamed || n.Linkable
			if cut(tx, n, 0, page); n.Cut != nil {
				erased = false
				return nil
			}
			if n.Erase(); n.Attr.HasXattrs {
				tx.Delete(record.XattrsKey(ino))
			}
			tx.Delete(record.Under(record.Orphans, ino))
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Collect has a server delete the copies that are queued for it. For a server
// that has left the cluster it only empties the queue.
func (s *Service) Collect(ctx context.Context, server fleet.Server) error {
	prefix := record.Under(record.Garbage, server.Id)
	for from := prefix; ; {
		// Drawn before the scan: a copy that is taken off the queue afterwards
		// is fenced with a later serial, and refuses this command.
		q := &pb.ChunkList{Order: s.Fleet.Order()}
		page, err := s.DB.Scan(ctx, from, record.End(prefix), deleteAtOnce)
		if err != nil || len(page) == 0 {
			return err
		}
		from = record.After(page[len(page)-1].Key)
		page = slices.DeleteFunc(page, func(pair kv.Pair) bool {
			return !server.Retired && s.stubs.spared.has(id.ChunkOf(pair.Key[len(prefix):]))
		})
		if len(page) == 0 {
			continue
		}
		for _, pair := range page {
			garbage := new(pb.GarbageRecord)
			if err := record.Parse(pair, garbage); err != nil {
				return err
			}
			q.Chunks, q.Digests = append(q.Chunks, pair.Key[len(prefix):]), append(q.Digests, garbage.Digest)
		}
		if !server.Retired {
			space, err := fleet.Call(ctx, s.Fleet, server, rpc.Delete, q)
			if err != nil {
				return transient(err)
			}
			s.Fleet.SetSpace(server.ID(), space)
			s.deleted.Add(1)
		}
		err = s.DB.Run(ctx, func(tx *record.Tx) error {
			for _, pair := range page {
				tx.Delete(record.Key(pair.Key))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
}
