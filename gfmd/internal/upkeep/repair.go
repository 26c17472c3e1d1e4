package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	// maxNeedy bounds the chunks that one pass queues, for each number of copies.
	maxNeedy = 1 << 16
	// repairers is how many chunks are copied at once.
	repairers = 4
	// passEvery is the longest time between two passes, and roomEvery the shortest
	// between those that only look for room again.
	passEvery, roomEvery = 10 * time.Minute, 10 * time.Second
	// healFor is how long a pass heals at least, before a kick starts the next.
	healFor = time.Minute
	// scanSlice is how long a pass works before it rests as long, or leisure times as
	// long while nothing says that a chunk may be in need.
	scanSlice = 20 * time.Millisecond
	leisure   = 19
)

// Repair makes a pass over all chunks whenever servers come or go or Kick was
// called, and heals what it finds, fewest copies first. It runs until ctx ends.
func (k *Keeper) Repair(ctx context.Context) {
	var seen string
	var due time.Time
	timing.Every(ctx, k.timers.ServerLease/beatsPerLease, func() {
		situation, kicked := k.situation(), k.kicked.Swap(false)
		if !kicked && situation == seen && time.Now().Before(due) {
			return
		}
		began, before := time.Now(), k.Health()
		needy, err := k.survey(ctx, kicked || situation != seen && before.GetUnderReplicated()+before.GetUnavailable() > 0)
		took, surveyed := time.Since(began), time.Now()
		// Other chunks may have become more urgent. But however restless the servers
		// are, healing gets as much time as looking.
		again, cramped, failure := k.healAll(ctx, needy, func() bool {
			healed := time.Since(surveyed)
			return healed > took && (k.situation() != situation || k.kicked.Load() && healed > max(healFor, 4*took))
		})
		if seen, due = situation, time.Now().Add(passEvery); cramped {
			due = time.Now().Add(min(max(roomEvery, leisure*took), passEvery))
		}
		switch err = cmp.Or(err, failure); {
		case err != nil && ctx.Err() == nil:
			k.log.Warn("repair", "error", err)
			_ = timing.Sleep(ctx, k.timers.ServerLease)
			k.Kick()
		case again:
			k.Kick()
		default:
			_ = timing.Sleep(ctx, min(took, k.timers.ServerLease))
		}
	})
}

const beatsPerLease = 5

// situation changes whenever a pass could come to other conclusions. That
// includes a server that was away only while the last pass looked for it.
func (k *Keeper) situation() string {
	var b []byte
	for _, s := range k.fleet.All() {
		b = fmt.Append(b, s.Id, s.Up, s.Lapsed > 0, k.fleet.Overdue(s), s.Draining, s.Blamed, s.Upsets, ";")
	}
	return string(b)
}

// survey records the cluster's health, and returns the chunks to heal by the
// number of copies that they have.
func (k *Keeper) survey(ctx context.Context, urgent bool) (needy [pb.MaxReplicas + 1][]record.Place, err error) {
	health := new(pb.Health)
	count := func(c *layout.Chunk) {
		n := k.count(c, true)
		health.MostReplicas = max(health.MostReplicas, c.Policy.Replicas)
		switch health.Chunks++; {
		case c.Length == 0:
		case c.Damaged:
			health.Damaged++
		case n.up == 0:
			health.Unavailable++
		case n.up < n.wanted:
			health.UnderReplicated++
		}
		if c.Damaged || n.lacking() {
			k.tried.keep(c)
		}
		if queue := &needy[min(n.up, pb.MaxReplicas)]; (n.needsWork(c) || k.mayMend(c, n)) && len(*queue) < maxNeedy {
			*queue, urgent = append(*queue, c.Place), true
		}
	}
	chunks, rested := k.newSkim(), time.Now()
	for more := true; more && err == nil; {
		if more, err = chunks.next(ctx, count); more && time.Since(rested) > scanSlice {
			rest := leisure * scanSlice
			if urgent || k.kicked.Load() || slices.ContainsFunc(k.fleet.All(), func(s fleet.Server) bool { return s.Lapsed > 0 || s.Draining }) {
				rest = scanSlice
			}
			err, rested = timing.Sleep(ctx, rest), time.Now()
		}
	}
	if health.Checked = time.Now().UnixNano(); err == nil {
		k.health.Store(health)
		k.tried.sweep()
	}
	return needy, err
}

// healAll works until it is done or outdated. It reports whether another pass is due,
// and whether some copy found no room.
func (k *Keeper) healAll(ctx context.Context, needy [pb.MaxReplicas + 1][]record.Place, outdated func() bool) (again, cramped bool, err error) {
	var worked, noRoom atomic.Bool
	var group errgroup.Group
	group.SetLimit(repairers)
	for _, at := range slices.Concat(needy[:]...) {
		if timing.Sleep(ctx, k.copying.delay()) != nil || outdated() {
			worked.Store(true)
			break
		}
		group.Go(func() error {
			c, err := k.load(ctx, at)
			if err == nil {
				err = k.treat(ctx, c)
			}
			if errors.Is(err, errNoServer) || fault.KindOf(err) == fault.Full {
				// A server that joins or returns calls for a pass by itself.
				if slices.ContainsFunc(k.fleet.All(), func(s fleet.Server) bool { return s.Up && !s.Draining && !c.Holds(s.ID()) }) {
					noRoom.Store(true)
				}
				return nil
			}
			if worked.Store(true); fault.KindOf(err) == fault.Again || errors.Is(err, layout.ErrGone) {
				return nil
			}
			return err
		})
	}
	err = group.Wait()
	return worked.Load(), noRoom.Load(), err
}

func (k *Keeper) treat(ctx context.Context, c *layout.Chunk) (err error) {
	if epoch := c.Epoch; k.mayMend(c, k.count(c, true)) {
		if _, err = k.mend(ctx, c); c.Epoch != epoch || err != nil { // otherwise nothing was read
			k.copying.spend(int64(c.Length))
		}
	}
	if err == nil {
		_, err = k.heal(ctx, c.Place, true)
	}
	return err
}
