package upkeep

import (
	"cmp"
	"context"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// census is how a chunk's copies stand against its policy.
type census struct {
	wanted int
	// staying are up and not being drained; leaving are up and being drained,
	// or down and not waited for.
	staying, leaving []fleet.Server
	// awaited counts the servers with a copy, current or not, that may soon be back.
	awaited int
	// up counts the copies that can be read.
	up int
}

func (k *Keeper) count(c *layout.Chunk, patient bool) census {
	n := census{wanted: int(c.Policy.Replicas)}
	awaited := func(s fleet.Server) bool { return !s.Up && (s.Lapsed == 0 || patient && !k.fleet.Overdue(s)) }
	for _, s := range k.layouts.Servers(c, 0) {
		if s.Up {
			n.up++
		}
		switch {
		case s.Up && !s.Draining:
			n.staying = append(n.staying, s)
		case awaited(s):
			n.awaited++
		default:
			n.leaving = append(n.leaving, s)
		}
	}
	// Once one server has been waited for in vain, a leftover may be a copy that had only begun.
	for _, server := range c.Leftovers {
		if len(n.leaving) == 0 && awaited(k.fleet.Get(id.Server(server))) {
			n.awaited++
		}
	}
	return n
}

func (n census) lacking() bool { return len(n.staying)+n.awaited < n.wanted }

func (n census) complete() bool { return len(n.staying) >= n.wanted }

// needsWork reports whether heal has something to try.
func (n census) needsWork(c *layout.Chunk) bool {
	return n.up > 0 && !c.Damaged && (n.lacking() || len(n.staying) > n.wanted || n.complete() && len(n.leaving)+len(c.Leftovers) > 0)
}

func (k *Keeper) wish(c *layout.Chunk, beside []fleet.Server, avoid []id.Server) fleet.Wish {
	w := fleet.Wish{Count: 1, Bytes: int64(c.Blocks) * sums.BlockSize, Beside: beside, Avoid: avoid}
	for _, server := range c.Leftovers {
		w.Prefer = append(w.Prefer, id.Server(server))
	}
	return w
}

// heal brings a chunk to the number of copies that its policy asks for, and
// returns the bytes copied. If patient, it gives servers time to come back.
func (k *Keeper) heal(ctx context.Context, at record.Place, patient bool) (moved int64, err error) {
	err = k.exclusively(at, func() error {
		var refused []id.Server
		var failure error
		for range 3 * pb.MaxReplicas {
			c, err := k.load(ctx, at)
			if err != nil {
				return err
			}
			n := k.count(c, patient)
			if !n.needsWork(c) {
				return nil
			}
			plan, possible := k.next(c, n, refused, patient)
			switch {
			case !possible:
				return cmp.Or(failure, errNoServer)
			case plan == layout.Plan{}:
				return k.layouts.DropLeftovers(ctx, c)
			}
			bytes, err := k.layouts.Rearrange(ctx, c, plan)
			moved += bytes
			if k.copying.spend(bytes); err != nil && (plan.Add == 0 || fault.KindOf(err) == fault.Again) {
				return err
			}
			if err != nil {
				// It may be the source that has a bad block, which no reader has met.
				if kind := fault.KindOf(err); kind != fault.Full && kind != fault.Unreachable && k.tried.isNew(c, k.prospectOf(c)) {
					k.copying.spend(int64(c.Length))
					_, _ = k.readThrough(ctx, c) // the next round sees what came of it
				}
				refused, failure = append(refused, plan.Add), err
				continue
			}
			if k.tried.forget(c); plan.Drop != 0 && !c.Holds(plan.Drop) {
				k.left(c, plan.Drop)
			}
		}
		return failure
	})
	return moved, err
}

var errNoServer = fault.New(syscall.ENOSPC, "no other gfsd is up and has room for a copy")

// next returns the step to take; the zero plan once only leftovers remain.
func (k *Keeper) next(c *layout.Chunk, n census, refused []id.Server, patient bool) (plan layout.Plan, possible bool) {
	switch {
	case n.lacking():
		targets := k.fleet.Place(k.wish(c, n.staying, refused))
		if len(targets) == 0 || targets[0].Blamed && patient {
			return plan, false
		}
		return layout.Plan{Add: targets[0].ID()}, true
	case len(n.leaving) > 0:
		return layout.Plan{Drop: n.leaving[0].ID(), Deep: n.leaving[0].Up}, true
	case len(n.staying) > n.wanted:
		return layout.Plan{Drop: surplus(n.staying).ID(), Deep: true}, true
	}
	return plan, true
}

// surplus returns the copy that is missed least: one that shares its failure
// domain, on the fullest server.
func surplus(servers []fleet.Server) fleet.Server {
	copies := map[string]int{}
	for _, s := range servers {
		copies[s.Domain]++
	}
	return slices.MaxFunc(servers, func(a, b fleet.Server) int {
		return cmp.Or(cmp.Compare(copies[a.Domain], copies[b.Domain]), cmp.Compare(b.Free(), a.Free()))
	})
}
