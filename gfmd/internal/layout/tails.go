package layout

import (
	"cmp"
	"context"
	"errors"
	"maps"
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

// longestPause bounds how long a file's writers are kept waiting for one cut.
const longestPause = timing.Silence

// tails is one file's.
type tails struct {
	ino id.Ino
	// stored is how long the copies are, by index; math.MaxUint32 if no server says.
	stored map[id.Index]uint32
	// full are the chunks that have no room for one.
	full []id.Index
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
	var mu sync.Mutex
	_ = inParallel(slices.Compact(files), func(ino id.Ino) error {
		indexes, err := s.unsealedFrom(ctx, record.Place{Ino: ino})
		if err == nil {
			err = s.cutTails(ctx, ino, indexes, nil)
		}
		if err == nil || errors.Is(err, syscall.ESTALE) {
			return nil
		}
		if ctx.Err() == nil {
			s.warnOfTails(ino, err)
		}
		mu.Lock()
		defer mu.Unlock()
		left = append(left, ino)
		return nil
	})
	return left
}

// cutFailed reports whether it has cut what a client's failed writes have left in some chunks.
func (s *Service) cutFailed(ctx context.Context, client *lease.Client, ino id.Ino, chunks []uint64) bool {
	ctx, cancel := context.WithTimeout(ctx, longestPause)
	defer cancel()
	var indexes []id.Index
	for _, index := range chunks {
		indexes = append(indexes, id.Index(index))
	}
	err := s.cutTails(ctx, ino, indexes, client)
	if err != nil {
		s.warnOfTails(ino, err)
	}
	return err == nil
}

func (s *Service) warnOfTails(ino id.Ino, err error) {
	s.Log.Warn("writes that were never published stay for now", "inode", ino, "error", err)
}

// unsealedFrom returns the indexes of a file's unsealed chunks, from a place on.
func (s *Service) unsealedFrom(ctx context.Context, from record.Place) (indexes []id.Index, err error) {
	err = s.DB.Each(ctx, record.Under(record.Unsealed, from.Ino), func(page []kv.Pair) error {
		for _, pair := range page {
			if index := record.PlaceOf(pair.Key).Index; index >= from.Index {
				indexes = append(indexes, index)
			}
		}
		return nil
	})
	return indexes, err
}

// cutTails cuts those of some chunks, and the file's overhang. It also makes their copies
// equal, of which a write that was broken off may have reached only some. ctx may end at
// any point. own, if set, has published all, and waits.
func (s *Service) cutTails(ctx context.Context, ino id.Ino, indexes []id.Index, own *lease.Client) error {
	t := &tails{ino: ino, stored: map[id.Index]uint32{}}
	err := s.eachUnsealed(ctx, ino, indexes, func(c *Chunk) {
		switch {
		case c.Length == c.Attr.ChunkSize:
			t.full = append(t.full, c.Index)
		case s.settle(ctx, c, Plan{}) != nil:
			t.stored[c.Index] = math.MaxUint32
		case c.stored > c.Length:
			t.stored[c.Index] = c.stored
		}
	})
	if err != nil {
		return err
	}
	n, err := s.inode(ctx, ino)
	if err == nil && (len(t.stored) > 0 || n.Overhang) {
		err = s.cutWhenPaused(ctx, t, own)
	}
	// These come last, as a large file has many, and time may run out.
	return cmp.Or(err, s.eachUnsealed(ctx, ino, t.full, func(c *Chunk) { _ = s.settle(ctx, c, Plan{}) }))
}

// eachUnsealed takes the file's lock for one chunk at a time, so that its users get their turns.
func (s *Service) eachUnsealed(ctx context.Context, ino id.Ino, indexes []id.Index, visit func(*Chunk)) error {
	for _, index := range indexes {
		err := s.Locked(ctx, ino, func(*record.Inode) error {
			c, err := s.Load(ctx, record.Place{Ino: ino, Index: index})
			if err == nil && c.ChunkRecord != nil && !c.Sealed {
				visit(c)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

var errStuck = errors.New("another writer has yet to publish its own")

func (s *Service) cutWhenPaused(ctx context.Context, t *tails, own *lease.Client) error {
	ctx, cancel := context.WithTimeout(ctx, longestPause)
	defer cancel()
	pause, patience := s.Leases.Pause(t.ino, own), time.Now().Add(timing.Poll)
	defer pause.End()
	for {
		var reached, stuck bool
		// Under the lock no writer opens the file, gets a grant, or is told its size with the token.
		err := s.Locked(ctx, t.ino, func(n *record.Inode) error {
			if reached, stuck = pause.Reached(patience); !reached {
				return nil
			}
			chunks, err := s.fenceTails(ctx, n, t)
			if err != nil {
				return err
			}
			// A writer that stopped waiting before the fence may have written since.
			if reached, stuck = pause.Reached(patience); !reached {
				return nil
			}
			return s.cutFenced(ctx, n, chunks)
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

// fenceTails returns the chunks that still have a tail, once the grants for them and for
// the overhang are void. That comes first: a cut on record would take with it whatever
// was written under an older grant. The caller holds the file's lock.
func (s *Service) fenceTails(ctx context.Context, n *record.Inode, t *tails) (tailed []*Chunk, err error) {
	indexes := slices.Sorted(maps.Keys(t.stored))
	if n.Overhang {
		beyond, err := s.unsealedFrom(ctx, record.Place{Ino: t.ino, Index: id.Index(n.Attr.Size / int64(n.Attr.ChunkSize))})
		if err != nil {
			return nil, err
		}
		indexes = slices.Compact(slices.Sorted(slices.Values(append(indexes, beyond...))))
	}
	var fenced []*Chunk
	for _, index := range indexes {
		c, err := s.Load(ctx, record.Place{Ino: t.ino, Index: index})
		if err != nil {
			return nil, err
		}
		if c.ChunkRecord == nil || c.Sealed {
			continue
		}
		// A server whose lease has lapsed honours no grant, and may take long to fail a call.
		if s.Fleet.Get(id.Server(c.Replicas[0].Server)).Lapsed == 0 {
			fenced = append(fenced, c)
		}
		// A truncate has voided the extents of all writers, and keeps what they wrote below it.
		if c.Trim == nil && t.stored[index] > c.Length {
			tailed = append(tailed, c)
		}
	}
	if err = s.fenceAll(ctx, fenced); err != nil && ctx.Err() == nil {
		err = s.Fleet.Revoke(ctx)
	}
	return tailed, err
}

// cutFenced follows fenceTails under the same hold of the lock, while the writers stand still.
func (s *Service) cutFenced(ctx context.Context, n *record.Inode, tailed []*Chunk) (err error) {
	for _, c := range tailed {
		err = cmp.Or(err, s.cutTail(ctx, c))
	}
	if err == nil && n.Overhang {
		_, err = s.cutOverhang(ctx, n)
	}
	return err
}

// cutTail drops a chunk that has nothing else, so that no writer waits for its servers.
func (s *Service) cutTail(ctx context.Context, c *Chunk) error {
	if c.Length == 0 {
		return s.DB.Run(ctx, func(tx *record.Tx) error {
			n, err := tx.Inode(c.Ino)
			if err != nil {
				return err
			}
			put(tx, n, c.Place, c.ChunkRecord, nil)
			return forfeit(tx, n, &pb.Forfeit{Index: uint64(c.Index), Cuts: c.Cuts})
		})
	}
	c.Trim, c.Cuts = new(c.Length), pb.Forfeiting(c.Cuts)
	if err := s.save(ctx, c); err != nil {
		return err
	}
	_ = s.settle(ctx, c, Plan{}) // otherwise that comes before the next grant
	return nil
}
