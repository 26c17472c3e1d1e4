package layout

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// sync puts a file's unsealed chunks on the disks of all their replicas,
// whoever wrote them. The file is not locked while the disks work: a copy that
// joins later is synced as it joins.
func (s *Service) sync(ctx context.Context, ino id.Ino) error {
	return s.DB.Each(ctx, record.Under(record.Unsealed, ino), func(page []kv.Pair) error {
		var chunks []*Chunk
		var order *pb.Order
		err := s.Locked(ctx, ino, func(*record.Inode) error {
			order = s.Fleet.Order()
			for _, pair := range page {
				c, err := s.Load(ctx, record.PlaceOf(pair.Key))
				if err != nil {
					return err
				}
				if c.ChunkRecord == nil || c.Sealed {
					continue
				}
				if losses := c.Losses; s.inOrder(c) == nil {
					if err := s.settle(ctx, c, Plan{}); err != nil {
						return err
					}
					if c.Losses != losses && c.Damaged {
						return errLost
					}
				}
				chunks = append(chunks, c)
			}
			return nil
		})
		if err != nil {
			return err
		}
		failed, err := s.syncCopies(ctx, order, chunks)
		for _, f := range failed {
			if err := s.current(ctx, f.chunk, func() error { return s.giveUpOn(ctx, f) }); err != nil {
				return err
			}
		}
		return err
	})
}

// failedSync is a copy that may not be on its disk.
type failedSync struct {
	chunk  *Chunk
	server id.Server
}

func byServer(chunks []*Chunk) map[id.Server][]*Chunk {
	held := map[id.Server][]*Chunk{}
	for _, c := range chunks {
		for _, r := range c.Replicas {
			held[id.Server(r.Server)] = append(held[id.Server(r.Server)], c)
		}
	}
	return held
}

func (s *Service) syncCopies(ctx context.Context, order *pb.Order, chunks []*Chunk) (failed []failedSync, err error) {
	var mu sync.Mutex
	held := byServer(chunks)
	err = inParallel(slices.Collect(maps.Keys(held)), func(server id.Server) error {
		q := &pb.ChunkList{Order: order}
		for _, c := range held[server] {
			q.Chunks = append(q.Chunks, c.Id)
		}
		reply, err := fleet.Call(ctx, s.Fleet, s.Fleet.Get(server), rpc.Sync, q)
		mu.Lock()
		defer mu.Unlock()
		for _, c := range held[server] {
			if slices.ContainsFunc(reply.Failed, func(chunk []byte) bool { return bytes.Equal(chunk, c.Id) }) {
				failed = append(failed, failedSync{c, server})
			}
		}
		return transient(err)
	})
	return failed, err
}

// giveUpOn cuts out a copy that failed to sync. If it was the only one, writes
// may be lost, and the result says so. The caller holds the file's lock.
func (s *Service) giveUpOn(ctx context.Context, f failedSync) error {
	c, losses := f.chunk, f.chunk.Losses
	for _, r := range c.Replicas {
		r.SyncFailed = r.SyncFailed || id.Server(r.Server) == f.server
	}
	err := s.save(ctx, c)
	if err == nil {
		err = s.settle(ctx, c, Plan{})
	}
	if c.Losses != losses || fault.KindOf(err) == fault.Damaged {
		return errLost
	}
	return err
}
