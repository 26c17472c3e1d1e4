package upkeep

import (
	"bytes"
	"context"
	"slices"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/timing"
)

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
	defer k.Kick()
	var hopeless bool
	err = k.exclusively(c.Place, func() (err error) {
		hopeless, err = k.readThrough(ctx, c)
		return err
	})
	if intact = err == nil && !hopeless; intact {
		k.tried.forget(c)
	}
	return intact, err
}

// readThrough is mend for a caller that has the chunk to itself.
func (k *Keeper) readThrough(ctx context.Context, c *layout.Chunk) (hopeless bool, err error) {
	before := k.prospectOf(c)
	if _, err = k.layouts.Rearrange(ctx, c, layout.Plan{Deep: true}); err != nil && fault.KindOf(err) != fault.Damaged {
		return false, err
	}
	if k.tried.note(c, before); err != nil || c.Damaged {
		k.log.Error("a file has damage that no replica within reach can repair", "path", string(k.path(ctx, c)), "chunk", c.Index)
		return true, nil
	}
	return false, nil
}

// mayMend reports whether a chunk's damage, which keeps it from getting copies, may be
// over: a server is back, or its only copy has been written.
func (k *Keeper) mayMend(c *layout.Chunk, n census) bool {
	awaited := func(s fleet.Server) bool { return !s.Up && !k.fleet.Overdue(s) }
	return c.Damaged && !c.IsVacant() && n.up > 0 && max(len(c.Replicas), n.wanted) > 1 &&
		!slices.ContainsFunc(k.layouts.Servers(c, 0), awaited) && k.tried.isNew(c, k.prospectOf(c))
}
