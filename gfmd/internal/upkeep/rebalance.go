package upkeep

import (
	"context"
	"slices"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/internal/timing"
)

// tolerance is the part of its share by which a server may be off.
const tolerance = 0.05

// Rebalance moves copies until each server stores its share of the data, by
// size, and no chunk has two copies in one failure domain without need. The
// first pass counts, the second moves.
func (k *Keeper) Rebalance(ctx context.Context, q *pb.StepRequest) (*pb.StepReply, error) {
	return run(q, func(s step) (done bool, err error) {
		if s.cursor.Stored == nil {
			s.cursor.Stored = map[uint32]int64{}
		}
		s.cursor.Key, err = k.walk(ctx, s.cursor.Key, stepTime, func(c *layout.Chunk) (bool, error) {
			if s.cursor.Phase > 0 {
				return k.balance(ctx, c, s)
			}
			for _, r := range c.Replicas {
				s.cursor.Stored[r.Server] += int64(c.Blocks) * sums.BlockSize
			}
			return true, nil
		})
		if s.cursor.Key == nil {
			s.cursor.Phase++
		}
		return s.cursor.Phase > 1, err
	})
}

func (k *Keeper) balance(ctx context.Context, c *layout.Chunk, s step) (goOn bool, err error) {
	bytes := int64(c.Blocks) * sums.BlockSize
	servers := slices.DeleteFunc(k.fleet.All(), func(s fleet.Server) bool { return !s.Up || s.Draining })
	from, to, worth := bestMove(servers, k.layouts.Servers(c, 0), s.cursor.Stored, bytes)
	if !worth || c.Damaged {
		return true, nil
	}
	if !k.copying.ready(ctx) {
		return false, nil
	}
	err = k.exclusively(c.Place, func() error {
		moved, err := k.layouts.Rearrange(ctx, c, layout.Plan{Add: to.ID(), Drop: from.ID(), Deep: true})
		if k.copying.spend(moved); err != nil {
			return err
		}
		s.cursor.Stored[from.Id] -= bytes
		s.cursor.Stored[to.Id] += bytes
		s.reply.Chunks, s.reply.Bytes = s.reply.Chunks+1, s.reply.Bytes+uint64(c.Length)
		return k.layouts.DropLeftovers(ctx, c)
	})
	if fault.KindOf(err) == fault.Again {
		return false, timing.Sleep(ctx, stepTime/10)
	}
	return true, err
}

// bestMove picks a move of one copy that adds a failure domain or, losing none,
// brings two servers closer to their shares.
func bestMove(servers, holders []fleet.Server, stored map[uint32]int64, bytes int64) (from, to fleet.Server, worth bool) {
	var data, room float64
	for _, s := range servers {
		data, room = data+float64(stored[s.Id]), room+float64(s.Space.GetTotal())
	}
	share := func(s fleet.Server) float64 { return data * float64(s.Space.GetTotal()) / room }
	excess := func(s fleet.Server) float64 { return float64(stored[s.Id]) - share(s) }
	copies := map[string]int{}
	for _, h := range holders {
		if copies[h.Domain]++; !h.Up {
			return from, to, false
		}
	}
	var best float64
	for _, h := range holders {
		for _, s := range servers {
			if s.Free() < 2*bytes || slices.ContainsFunc(holders, func(o fleet.Server) bool { return o.Id == s.Id }) {
				continue
			}
			gain := excess(h) - excess(s) - float64(bytes)
			off := excess(h) > tolerance*share(h) || -excess(s) > tolerance*share(s)
			switch spread := copies[h.Domain] - copies[s.Domain] - 1; {
			case s.Domain != h.Domain && spread > 0:
				gain += 4 * (data + float64(bytes) + 1)
			case s.Domain != h.Domain && spread < 0, !off, bytes == 0:
				continue
			}
			if gain > best {
				from, to, best = h, s, gain
			}
		}
	}
	return from, to, best > 0
}
