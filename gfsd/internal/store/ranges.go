package store

import (
	"math"
	"slices"
	"sync"

	"github.com/furrowfs/furrow/internal/sums"
)

// ranges locks runs of blocks, first come, first served.
type ranges struct {
	mu    sync.Mutex
	queue []*Held
}

// Held is a lock on some blocks of a chunk.
type Held struct {
	ranges      *ranges
	first, last int
	exclusive   bool
	// released is made by the first who has to wait.
	released chan struct{}
}

// Lock locks the blocks that n bytes at offset touch, for a change.
func (c *Chunk) Lock(offset, n int) *Held { return c.ranges.lock(offset, n, true) }

// RLock keeps those blocks from changing.
func (c *Chunk) RLock(offset, n int) *Held { return c.ranges.lock(offset, n, false) }

// LockAll waits for everything that is under way, and locks the whole chunk.
func (c *Chunk) LockAll() *Held { return c.Lock(0, math.MaxInt32) }

func (r *ranges) lock(offset, n int, exclusive bool) *Held {
	h := &Held{ranges: r, first: offset / sums.BlockSize, last: (offset + n - 1) / sums.BlockSize, exclusive: exclusive}
	var ahead []chan struct{}
	r.mu.Lock()
	for _, other := range r.queue {
		if (exclusive || other.exclusive) && other.first <= h.last && h.first <= other.last {
			if other.released == nil {
				other.released = make(chan struct{})
			}
			ahead = append(ahead, other.released)
		}
	}
	r.queue = append(r.queue, h)
	r.mu.Unlock()
	for _, released := range ahead {
		<-released
	}
	return h
}

// Unlock releases the blocks.
func (h *Held) Unlock() {
	r := h.ranges
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.Index(r.queue, h)
	r.queue = slices.Delete(r.queue, i, i+1)
	if h.released != nil {
		close(h.released)
	}
}
