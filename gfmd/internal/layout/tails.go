package layout

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// A chunk's tail is what its copies hold past the length on record. It becomes part of
// the file with any publication that reaches further, so one that a dead writer or a
// failed write has left must go: it would show where zeros had been, or belong. Nothing
// tells its bytes from those of other writers, so these publish theirs first.

// tails is one file's.
type tails struct {
	ino id.Ino
	// stored is how long the copies are, by index; math.MaxUint32 if no server says.
	stored map[id.Index]uint32
}

// deserted implements lease.Deserted.
func (s *Service) deserted(ctx context.Context, files []id.Ino, unknown bool) (left []id.Ino) {
	if unknown {
		_ = s.DB.Each(ctx, record.Unsealed, func(page []kv.Pair) error { // a failing store ends gfmd
			for _, pair := range page {
				if ino := record.PlaceOf(pair.Key).Ino; s.Leases.Predates(ino) {
					files = append(files, ino)
				}
			}
			return nil
		})
	}
	slices.Sort(files)
	return s.cutTails(ctx, slices.Compact(files), nil)
}

// cutTails returns the files whose tails stay, as when a writer is unable to publish.
// own, if set, has published all, and waits.
func (s *Service) cutTails(ctx context.Context, files []id.Ino, own *lease.Client) (left []id.Ino) {
	var mu sync.Mutex
	var found []*tails
	note := func(ino id.Ino, t *tails, err error) error {
		mu.Lock()
		defer mu.Unlock()
		if err != nil && ctx.Err() == nil && !errors.Is(err, syscall.ESTALE) {
			s.Log.Warn("writes that were never published stay for now", "inode", ino, "error", err)
			left = append(left, ino)
		} else if t != nil {
			found = append(found, t)
		}
		return nil
	}
	_ = inParallel(files, func(ino id.Ino) error {
		t, err := s.findTails(ctx, ino)
		return note(ino, t, err)
	})
	patience := time.Now().Add(timing.Poll)
	_ = inParallel(found, func(t *tails) error { return note(t.ino, nil, s.cutWhenPaused(ctx, t, own, patience)) })
	return left
}

// findTails returns nil if there is nothing to cut. It also makes the copies equal, of
// which a write that was broken off may have reached only some.
func (s *Service) findTails(ctx context.Context, ino id.Ino) (found *tails, err error) {
	err = s.Locked(ctx, ino, func(n *record.Inode) error {
		t := &tails{ino: ino, stored: map[id.Index]uint32{}}
		err := s.DB.Each(ctx, record.Under(record.Unsealed, ino), func(page []kv.Pair) error {
			for _, pair := range page {
				c, err := s.Load(ctx, record.PlaceOf(pair.Key))
				switch {
				case err != nil:
					return err
				case c.ChunkRecord == nil || c.Sealed:
				case s.settle(ctx, c, Plan{}) != nil:
					t.stored[c.Index] = math.MaxUint32
				case c.stored > c.Length:
					t.stored[c.Index] = c.stored
				}
			}
			return nil
		})
		if len(t.stored) > 0 || n.Overhang {
			found = t
		}
		return err
	})
	return found, err
}

var errStuck = errors.New("another writer has yet to publish its own")

func (s *Service) cutWhenPaused(ctx context.Context, t *tails, own *lease.Client, patience time.Time) error {
	pause := s.Leases.Pause(t.ino, own)
	defer pause.End()
	for {
		var reached, stuck bool
		// Under the lock no writer opens the file, or is told its size with the token.
		err := s.Locked(ctx, t.ino, func(*record.Inode) error {
			if reached, stuck = pause.Reached(patience); !reached {
				return nil
			}
			return s.cutFound(ctx, t)
		})
		switch {
		case err != nil || reached:
			return err
		case stuck:
			return errStuck
		}
		if err := timing.Sleep(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
}

// cutFound cuts what is still unpublished, and voids the grants for those chunks. The
// caller holds the file's lock, and its writers stand still.
func (s *Service) cutFound(ctx context.Context, t *tails) error {
	var changed []*Chunk
	for index, stored := range t.stored {
		c, err := s.Load(ctx, record.Place{Ino: t.ino, Index: index})
		if err != nil {
			return err
		}
		// A truncate has voided the extents of all writers, and keeps what they wrote below it.
		if c.ChunkRecord == nil || c.Sealed || c.Trim != nil || stored <= c.Length {
			continue
		}
		if err := s.cutTail(ctx, c); err != nil {
			return err
		}
		changed = append(changed, c)
	}
	n, err := s.inode(ctx, t.ino)
	if err == nil && n.Overhang {
		var cut []*Chunk
		_, cut, err = s.cutOverhang(ctx, n)
		changed = append(changed, cut...)
	}
	if err == nil && s.fenceAll(ctx, changed) != nil {
		err = s.Fleet.Revoke(ctx)
	}
	return err
}

// cutTail drops a chunk that has nothing else, so that no writer waits for its servers.
func (s *Service) cutTail(ctx context.Context, c *Chunk) error {
	if c.Length == 0 {
		return s.DB.Run(ctx, func(tx *record.Tx) error {
			n, err := tx.Inode(c.Ino)
			if err == nil {
				forfeitFrom(n, c.Index, c.Cuts)
				put(tx, n, c.Place, c.ChunkRecord, nil)
			}
			return err
		})
	}
	c.Trim, c.Cuts = new(c.Length), pb.Forfeiting(c.Cuts)
	if err := s.save(ctx, c); err != nil {
		return err
	}
	_ = s.settle(ctx, c, Plan{}) // otherwise that comes before the next grant
	return nil
}
