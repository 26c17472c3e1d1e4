package layout

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// due reports whether a mark is at least age old. One from the future, after
// the clock was set back, is.
func due(pair kv.Pair, age time.Duration) bool {
	mark := new(pb.MarkRecord)
	waited := time.Duration(0)
	if record.Parse(pair, mark) == nil {
		waited = time.Since(time.Unix(0, mark.Since))
	}
	return waited >= age || waited < -time.Second
}

// Seal seals, in batches, the chunks of files that nobody is writing. What it
// cannot seal now stays queued.
func (s *Service) Seal(ctx context.Context) error {
	return s.sealQueued(ctx, sealing{
		due:  func(pair kv.Pair) bool { return due(pair, s.Timers.SealAfter) },
		kept: func(ino id.Ino) bool { return s.Leases.IsWritten(ino, nil) },
	})
}

// sealing says which of the queued chunks to seal.
type sealing struct {
	due func(kv.Pair) bool
	// kept reports whether a file's chunks must stay open.
	kept func(id.Ino) bool
	// urgent takes in what writers have stored but not yet published.
	urgent bool
}

func (s *Service) sealQueued(ctx context.Context, how sealing) error {
	return s.DB.Each(ctx, record.Unsealed, func(page []kv.Pair) error {
		var places []record.Place
		for _, pair := range page {
			if at := record.PlaceOf(pair.Key); how.due(pair) && !how.kept(at.Ino) {
				places = append(places, at)
			}
		}
		// The slow part comes first, with no file locked.
		usable := slices.DeleteFunc(s.unsealed(ctx, places), func(c *Chunk) bool { return s.inOrder(c) == nil })
		failed, _ := s.syncCopies(ctx, s.Fleet.Order(), usable)
		for _, f := range failed {
			_ = s.current(ctx, f.chunk, func() error { return s.giveUpOn(ctx, f) })
		}
		locked := map[id.Ino]func(){}
		places = slices.DeleteFunc(places, func(at record.Place) bool {
			if locked[at.Ino] == nil {
				if unlock := s.tryLock(at.Ino); unlock != nil {
					locked[at.Ino] = unlock
				}
			}
			return locked[at.Ino] == nil || how.kept(at.Ino)
		})
		s.seal(ctx, s.unsealed(ctx, places), how.urgent)
		for _, unlock := range locked {
			unlock()
		}
		return nil
	})
}

func (s *Service) unsealed(ctx context.Context, places []record.Place) (chunks []*Chunk) {
	for _, at := range places {
		if c, err := s.Load(ctx, at); err == nil && c.ChunkRecord != nil && !c.Sealed {
			chunks = append(chunks, c)
		}
	}
	return chunks
}

// seal does the same to many chunks as settle, in one call to each server, for
// the common case that their copies are equal. It settles the others, for the
// next pass to seal.
func (s *Service) seal(ctx context.Context, chunks []*Chunk, urgent bool) {
	order := s.Fleet.Order()
	var unsettled []*Chunk
	chunks = slices.DeleteFunc(chunks, func(c *Chunk) bool {
		bad := s.inOrder(c) == nil
		if bad {
			unsettled = append(unsettled, c)
		}
		return bad
	})
	states := s.fenceCopies(ctx, order, chunks)
	failed, err := s.syncCopies(ctx, order, chunks)
	for _, f := range failed {
		delete(states, f.chunk)
		_ = s.giveUpOn(ctx, f)
	}
	if err != nil {
		return
	}
	_ = inParallel(append(chunks, unsettled...), func(c *Chunk) error {
		if slices.Contains(unsettled, c) {
			return s.settle(ctx, c, Plan{})
		}
		return s.sealOne(ctx, c, states[c], urgent)
	})
}

func (s *Service) fenceCopies(ctx context.Context, order *pb.Order, chunks []*Chunk) map[*Chunk][]*pb.CopyState {
	var mu sync.Mutex
	held, states := byServer(chunks), map[*Chunk][]*pb.CopyState{}
	_ = inParallel(slices.Collect(maps.Keys(held)), func(server id.Server) error {
		var items []*pb.FenceRequest_Item
		for _, c := range held[server] {
			items = append(items, &pb.FenceRequest_Item{Chunk: c.Name(), Epoch: c.Epoch})
		}
		copies, err := s.fence(ctx, s.Fleet.Get(server), order, items...)
		mu.Lock()
		defer mu.Unlock()
		for i := 0; err == nil && i < len(copies); i++ {
			states[held[server][i]] = append(states[held[server][i]], copies[i])
		}
		return err
	})
	return states
}

func (s *Service) sealOne(ctx context.Context, c *Chunk, states []*pb.CopyState, urgent bool) error {
	if len(states) < len(c.Replicas) {
		return nil
	}
	first := states[0]
	switch {
	case slices.ContainsFunc(states, func(o *pb.CopyState) bool { return o.Digest != first.Digest || o.Diverged || len(o.Damage) > 0 }):
		c.Settling = true
		return s.settle(ctx, c, Plan{})
	case (first.Length > c.Length || c.Length == 0) && s.Leases.IsWritten(c.Ino, nil):
		// A writer that waits for space cannot publish. The file's size stays until it does.
		if !urgent || first.Length == 0 {
			return nil
		}
		c.Sealed, c.Digest, c.Blocks, c.Length = true, first.Digest, first.Blocks, first.Length
		return s.save(ctx, c, func(tx *record.Tx) { noteOverhang(tx, c) })
	case first.Length > c.Length:
		// A writer lost its lease before it published. Should it come back, it is told.
		c.Trim, c.Losses = new(c.Length), c.Losses+1
		if err := s.save(ctx, c); err != nil {
			return err
		}
		return s.settle(ctx, c, Plan{})
	case c.Length == 0 && c.Losses == 0:
		c.ChunkRecord = nil
	default:
		c.Sealed, c.Digest, c.Blocks, c.Damaged = true, first.Digest, first.Blocks, c.Damaged || first.Length < c.Length
	}
	return s.save(ctx, c)
}
