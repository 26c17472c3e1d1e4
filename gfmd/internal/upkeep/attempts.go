package upkeep

import (
	"fmt"
	"sync"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/internal/id"
)

// prospect is all that decides what reading through a chunk's copies comes to.
type prospect string

func (k *Keeper) prospectOf(c *layout.Chunk) prospect {
	b := fmt.Append(nil, c.Generation, c.Sealed)
	for _, s := range k.layouts.Servers(c, 0) {
		b = fmt.Append(b, ";", s.Id, s.Up, s.Upsets)
	}
	return prospect(b)
}

// maxAttempts takes about 30 MiB. Further chunks are left to the scrub and to fsck.
const maxAttempts = 1 << 18

// attempts keeps repair from reading through a chunk again and again to no avail.
// It remembers a chunk for as long as each survey finds that in need.
type attempts struct {
	mu     sync.Mutex
	latest map[id.Chunk]*attempt
}

type attempt struct {
	prospect
	kept bool
}

func (a *attempts) isNew(c *layout.Chunk, now prospect) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if before := a.latest[id.ChunkOf(c.Id)]; before != nil {
		return before.prospect != now
	}
	return len(a.latest) < maxAttempts
}

func (a *attempts) note(c *layout.Chunk, p prospect) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.latest[id.ChunkOf(c.Id)] != nil || len(a.latest) < maxAttempts {
		a.latest[id.ChunkOf(c.Id)] = &attempt{p, true}
	}
}

func (a *attempts) forget(c *layout.Chunk) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.latest, id.ChunkOf(c.Id))
}

// keep saves a chunk from the next sweep.
func (a *attempts) keep(c *layout.Chunk) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if known := a.latest[id.ChunkOf(c.Id)]; known != nil {
		known.kept = true
	}
}

func (a *attempts) sweep() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for chunk, known := range a.latest {
		if !known.kept {
			delete(a.latest, chunk)
		}
		known.kept = false
	}
}
