package upkeep

import (
	"bytes"
	"context"
	"fmt"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/timing"
)

// maxHopeless bounds the damaged chunks that are remembered as such, in about 30 MiB.
const maxHopeless = 1 << 18

// MendReported repairs the chunks that servers report, until ctx ends.
func (k *Keeper) MendReported(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case name := <-k.reports:
			c, err := k.load(ctx, record.Place{Ino: id.Ino(name.Ino), Index: id.Index(name.Index)})
			if err != nil || !bytes.Equal(c.Id, name.Id) || c.Damaged && len(c.Replicas) == 1 {
				continue
			}
			if _, err := k.mend(ctx, c); fault.KindOf(err) == fault.Again && timing.Sleep(ctx, timing.Tick) == nil {
				k.Report(name)
			}
		}
	}
}

// mend repairs damaged blocks from other replicas, and reports whether all are intact.
func (k *Keeper) mend(ctx context.Context, c *layout.Chunk) (intact bool, err error) {
	tried := k.prospectOf(c)
	err = k.exclusively(c.Place, func() error {
		_, err := k.layouts.Rearrange(ctx, c, layout.Plan{Deep: true})
		return err
	})
	if k.Kick(); fault.KindOf(err) == fault.Damaged || err == nil && c.Damaged {
		k.log.Error("a file has damage that no replica can repair", "path", string(k.path(ctx, c)), "chunk", c.Index)
		k.giveUp(c, tried)
		return false, nil
	}
	return err == nil, err
}

// prospect is all that decides whether a damaged chunk can be mended.
type prospect string

func (k *Keeper) prospectOf(c *layout.Chunk) prospect {
	b := fmt.Append(nil, c.Generation, c.Sealed)
	for _, s := range k.layouts.Servers(c, 0) {
		b = fmt.Append(b, ";", s.Id, s.Up)
	}
	return prospect(b)
}

// giveUp keeps repair away from a chunk until a server is back, or it has been written.
func (k *Keeper) giveUp(c *layout.Chunk, tried prospect) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if len(k.hopeless) == maxHopeless {
		clear(k.hopeless)
	}
	k.hopeless[id.ChunkOf(c.Id)] = tried
}

// mayMend reports whether a chunk's damage, which keeps it from getting copies, may be over.
func (k *Keeper) mayMend(c *layout.Chunk, n census) bool {
	if !c.Damaged || n.up == 0 || max(n.wanted, len(c.Replicas)) == 1 {
		return false
	}
	now := k.prospectOf(c)
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.hopeless[id.ChunkOf(c.Id)] != now
}
