package layout

import (
	"cmp"
	"context"
	"slices"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// standing is how far a copy can be trusted; the lower, the further.
type standing uint8

const (
	// intact has every acknowledged write.
	intact standing = iota
	// crashed has them too, but its checksums were rebuilt.
	crashed
	// lossy has every synced write; others may be gone.
	lossy
	// short has lost its tail, for no reason that is known.
	short
	// broken cannot be read, or is not the content that was sealed.
	broken
	// absent is on a server whose lease has lapsed.
	absent
)

// holding is one server's copy of a chunk.
type holding struct {
	server   fleet.Server
	replica  *pb.Replica
	standing standing
	state    *pb.CopyState
	// problem says why it is broken.
	problem string
}

// survey fences every replica, and returns how each stands. It waits for no
// server: one that may still be serving but does not answer means fault.Again.
func (s *Service) survey(ctx context.Context, c *Chunk) ([]*holding, error) {
	order := s.Fleet.Order()
	var copies []*holding
	for _, r := range c.Replicas {
		h := &holding{server: s.Fleet.Get(id.Server(r.Server)), replica: r}
		if !h.server.Up && h.server.Lapsed == 0 {
			return nil, errDown(h.server)
		}
		copies = append(copies, h)
	}
	return copies, inParallel(copies, func(h *holding) error { return s.inspect(ctx, c, order, h) })
}

func (s *Service) inspect(ctx context.Context, c *Chunk, order *pb.Order, h *holding) error {
	if !h.server.Up {
		h.standing = absent
		return nil
	}
	item := c.item()
	if !c.Sealed {
		item.Trim, item.Recompute = c.Trim, inDoubt(h.replica, h.server)
	}
	states, err := s.fence(ctx, h.server, order, item)
	if ctx.Err() != nil || fault.KindOf(err) == fault.Again {
		return cmp.Or(ctx.Err(), err)
	}
	if err != nil {
		h.standing, h.problem = broken, err.Error()
		return nil
	}
	switch h.state = states[0]; {
	case len(h.state.Damage) > 0:
		h.standing, h.problem = broken, string(h.state.Damage)
	case c.Sealed && h.state.Digest != c.Digest:
		h.standing, h.problem = broken, "the chunk is missing, or is not the copy that was sealed"
	case c.Sealed:
	case h.replica.SyncFailed || h.replica.Restarts.GetPowerLosses() != h.server.Restarts.GetPowerLosses():
		h.standing = lossy
	case h.state.Length < c.Length:
		h.standing = short
	case item.Recompute:
		h.standing = crashed
	}
	return nil
}

func (s *Service) fence(ctx context.Context, server fleet.Server, order *pb.Order, items ...*pb.FenceRequest_Item) ([]*pb.CopyState, error) {
	reply, err := fleet.Call(ctx, s.Fleet, server, rpc.Fence, &pb.FenceRequest{Order: order, Items: items})
	if err == nil && len(reply.Copies) != len(items) {
		err = fault.Of(fault.Unreachable, "gfsd %q answered for %d chunks of %d", server.Name, len(reply.Copies), len(items))
	}
	return reply.Copies, transient(err)
}

// sources returns the copies that the others are to be made equal to, best first.
// A copy that may have lost writes will do only if no better one can come back.
// Among equals, the one that is under suspicion comes last.
func (s *Service) sources(copies []*holding, suspect id.Server) ([]*holding, error) {
	ranked := slices.Clone(copies)
	if i := slices.IndexFunc(ranked, func(h *holding) bool { return h.server.ID() == suspect }); i >= 0 {
		ranked = append(slices.Delete(ranked, i, i+1), copies[i])
	}
	slices.SortStableFunc(ranked, func(a, b *holding) int {
		if a.standing == b.standing && a.standing >= lossy {
			return cmp.Compare(b.state.GetLength(), a.state.GetLength())
		}
		return cmp.Compare(a.standing, b.standing)
	})
	best := ranked[0]
	for _, h := range ranked {
		if h.standing == absent && (best.standing == absent || best.standing >= lossy && !s.Fleet.Overdue(h.server)) {
			return nil, errDown(h.server)
		}
	}
	// Nothing is given up for such a copy: the other is mended from, should it return after all.
	if last := ranked[len(ranked)-1]; last.standing == absent && best.standing >= short {
		return nil, fault.Of(fault.Damaged, "the copy on gfsd %q is not intact, and gfsd %q is down", best.server.Name, last.server.Name)
	}
	if best.standing == broken {
		return nil, fault.Of(fault.Damaged, "no intact copy is left: on gfsd %q: %s", best.server.Name, best.problem)
	}
	worst := max(best.standing, crashed)
	if best.standing == short {
		return ranked[:1], nil
	}
	return slices.DeleteFunc(ranked, func(h *holding) bool { return h.standing > worst }), nil
}
