package layout

import (
	"cmp"
	"context"
	"slices"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// maxLeftovers bounds a chunk's record; older ones are deleted.
const maxLeftovers = 4

// Plan is what to do to a chunk, beyond making its copies agree.
type Plan struct {
	// Open unseals it.
	Open bool
	// Deep reads and compares every block, even if the checksum tables agree.
	Deep bool
	// Add gets a copy. Drop loses its own, provided that Add got one and that
	// an intact copy is left. Last goes to the end of the list.
	Add, Drop, Last id.Server
}

// settle is the one way in which a chunk's replicas change. It voids all grants,
// makes the copies that can be reached equal to the best, and records those
// that are under a new epoch. The caller holds the file's lock; c is updated.
func (s *Service) settle(ctx context.Context, c *Chunk, plan Plan) error {
	if c.Sealed && (plan.Open || c.Trim != nil) {
		// The copies are checked against the seal first. Nothing is changed
		// before the chunk is on record as unsealed.
		if err := s.settleOnce(ctx, c, Plan{Open: true}); err != nil || c.Trim == nil && plan == (Plan{Open: true}) {
			return err
		}
	}
	plan.Open = false
	return s.settleOnce(ctx, c, plan)
}

func (s *Service) settleOnce(ctx context.Context, c *Chunk, plan Plan) error {
	copies, err := s.survey(ctx, c)
	if err != nil {
		return err
	}
	sources, err := s.sources(copies, cmp.Or(plan.Drop, plan.Last))
	if fault.KindOf(err) == fault.Damaged && !c.Damaged {
		c.Damaged = true
		s.Degraded()
		_ = s.save(ctx, c) // the damage is the news
	}
	if err != nil {
		return err
	}
	best := sources[0]
	behind := s.behind(c, copies, best, plan)
	if len(behind) > 0 || plan.Deep {
		if err := s.announce(ctx, c, sources, behind); err != nil {
			return err
		}
		if err := s.equalise(ctx, c, sources, behind, plan.Deep); err != nil {
			return err
		}
		if added := behind[max(len(behind)-1, 0):]; len(added) == 1 && added[0].replica == nil {
			copies = append(copies, added[0])
		}
	}
	if !c.Sealed {
		if best.standing >= lossy {
			c.Losses++
			c.Damaged = c.Damaged || best.state.Length < c.Length
		}
		// What others wrote below a cut stays, although their extents will be ignored.
		if c.Trim != nil {
			c.Length, c.Trim = max(c.Length, best.state.Length), nil
		}
		c.Blocks, c.stored = best.state.Blocks, best.state.Length
	}
	if plan.Open {
		c.Sealed, c.Digest, c.Generation = false, 0, c.Generation+1
	}
	c.Epoch, c.Settling = c.Epoch+1, false
	return s.record(ctx, c, members(c, copies, best, plan))
}

// behind returns the copies that must be compared with the best; a new one last.
func (s *Service) behind(c *Chunk, copies []*holding, best *holding, plan Plan) (behind []*holding) {
	doubt := plan.Deep || c.Settling || !c.Sealed && slices.ContainsFunc(copies, func(h *holding) bool {
		return h.standing == crashed || h.standing == lossy || h.state.GetDiverged()
	})
	for _, h := range copies {
		switch {
		case h == best, h.standing == absent:
		case h.replica.SyncFailed:
			h.standing = broken // its cache may show what its disk lacks, so comparing proves nothing
		case doubt || h.standing != intact || h.state.Digest != best.state.Digest:
			behind = append(behind, h)
		}
	}
	if plan.Add != 0 && !c.Holds(plan.Add) {
		behind = append(behind, &holding{server: s.Fleet.Get(plan.Add), standing: broken})
	}
	return behind
}

// announce records what is about to happen, so that a crash in the middle
// leaves no half-filled copy among the replicas, and none unaccounted for.
func (s *Service) announce(ctx context.Context, c *Chunk, sources, behind []*holding) error {
	var reused []id.Server
	for _, h := range behind {
		if h.standing >= short && !slices.Contains(sources, h) {
			c.Replicas = slices.DeleteFunc(slices.Clone(c.Replicas), func(r *pb.Replica) bool { return r == h.replica })
			reused = append(reused, h.server.ID())
		}
	}
	if c.Settling = !c.Sealed; reused != nil {
		defer s.Degraded()
	}
	return s.expect(ctx, c, reused)
}

// expect notes that servers are about to hold a partial copy, and calls off any
// deletion of an earlier one there. A fence must follow, in case that is on its way.
func (s *Service) expect(ctx context.Context, c *Chunk, servers []id.Server, also ...func(*record.Tx)) error {
	for _, server := range servers {
		if !slices.Contains(c.Leftovers, uint32(server)) {
			c.Leftovers = append(c.Leftovers, uint32(server))
		}
	}
	return s.save(ctx, c, append(also, func(tx *record.Tx) {
		for _, server := range servers {
			tx.Delete(record.GarbageKey(server, id.ChunkOf(c.Id)))
		}
	})...)
}

// equalise has each copy that is behind pull from the sources. Those that fail
// are left broken.
func (s *Service) equalise(ctx context.Context, c *Chunk, sources, behind []*holding, deep bool) error {
	best := sources[0]
	var peers []*pb.Peer
	for _, h := range sources {
		peers = append(peers, h.server.Peer)
	}
	if deep {
		reply, err := s.pull(ctx, c, best.server, peers, best.state.Length, false)
		if err != nil {
			return transient(err)
		}
		best.state, c.Damaged = reply.Copy, reply.LostBlocks > 0 || reply.Copy.Length < c.Length
	}
	err := inParallel(behind, func(h *holding) error {
		reply, err := s.pull(ctx, c, h.server, peers, best.state.Length, h.replica == nil)
		switch kind := fault.KindOf(err); {
		case err == nil && (!c.Sealed || reply.Copy.Digest == c.Digest):
			h.standing = intact
			return nil
		case ctx.Err() != nil, kind == fault.Stale, kind == fault.Again, kind == fault.Unreachable && fault.As(err).Server == h.server.ID():
			return fault.Of(fault.Again, "%v", err)
		}
		h.standing = broken
		s.Log.Warn("a copy could not be brought up to date", "inode", c.Ino, "chunk", c.Index, "gfsd", h.server.Name, "error", err)
		return nil
	})
	if err == nil && slices.ContainsFunc(behind, func(h *holding) bool { return h.standing == broken }) {
		// If it is the source that has failed, the others must not be given up for it.
		_, err = s.fence(ctx, best.server, s.Fleet.Order(), &pb.FenceRequest_Item{Chunk: c.Name()})
	}
	return err
}

// pull makes target's copy equal to the sources'.
func (s *Service) pull(ctx context.Context, c *Chunk, target fleet.Server, sources []*pb.Peer, length uint32, fence bool) (*pb.PullReply, error) {
	if fence {
		if _, err := s.fence(ctx, target, s.Fleet.Order(), &pb.FenceRequest_Item{Chunk: c.Name()}); err != nil {
			return nil, err
		}
	}
	g := c.grant()
	g.Replicas = sources
	return fleet.Call(ctx, s.Fleet, target, rpc.Pull, &pb.PullRequest{Grant: s.Fleet.Sign(s.Fleet.Order(), g), Length: length})
}

// members returns the copies that stay replicas, in order.
func members(c *Chunk, copies []*holding, best *holding, plan Plan) (kept []*holding) {
	var last, drop *holding
	added := plan.Add == 0
	for _, h := range copies {
		switch server := h.server.ID(); {
		// A sealed copy does not go out of date while its server is away.
		case h != best && h.standing != intact && (h.standing != absent || !c.Sealed):
		case server == plan.Drop:
			drop = h
		case server == plan.Last:
			last = h
		default:
			kept, added = append(kept, h), added || server == plan.Add
		}
	}
	if last != nil {
		kept = append(kept, last)
	}
	if drop != nil && (!added || c.Damaged || !slices.ContainsFunc(kept, func(h *holding) bool { return h.standing != absent })) {
		kept = append(kept, drop)
	}
	return kept
}

// record stores c with the given replicas. Those that it had before become leftovers.
func (s *Service) record(ctx context.Context, c *Chunk, kept []*holding) error {
	all, before := holders(c.ChunkRecord), c.Replicas
	c.Replicas, c.Leftovers = nil, nil
	for _, h := range kept {
		c.Replicas = append(c.Replicas, &pb.Replica{Server: h.server.Id, Restarts: h.server.Restarts})
	}
	var garbage []id.Server
	for _, server := range all {
		failed := slices.ContainsFunc(before, func(r *pb.Replica) bool { return id.Server(r.Server) == server && r.SyncFailed })
		switch {
		case c.Holds(server):
		case failed || len(c.Leftovers) == maxLeftovers:
			garbage = append(garbage, server)
		default:
			c.Leftovers = append(c.Leftovers, uint32(server))
		}
	}
	if len(c.Leftovers) > 0 || len(c.Replicas) < int(c.Policy.Replicas) {
		defer s.Degraded()
	}
	return s.save(ctx, c, func(tx *record.Tx) { discard(tx, c, garbage) })
}

func discard(tx *record.Tx, c *Chunk, servers []id.Server) {
	for _, server := range servers {
		tx.Put(record.GarbageKey(server, id.ChunkOf(c.Id)), &pb.Empty{})
	}
}
