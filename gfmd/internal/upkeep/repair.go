package upkeep

import (
	"bytes"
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
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	// maxNeedy bounds the chunks that one pass queues, for each number of copies.
	maxNeedy = 1 << 16
	// repairers is how many chunks are copied at once.
	repairers = 4
	// passEvery is the longest time between two passes.
	passEvery = 10 * time.Minute
	// scanSlice is how long a pass works before it rests as long, or leisure times as
	// long while nothing says that a chunk may be in need.
	scanSlice = 20 * time.Millisecond
	leisure   = 19
)

// Repair makes a pass over all chunks whenever servers come or go or Kick was
// called, and heals what it finds, fewest copies first. It runs until ctx ends.
func (k *Keeper) Repair(ctx context.Context) {
	var seen string
	var last time.Time
	timing.Every(ctx, k.timers.ServerLease/beatsPerLease, func() {
		situation := k.situation()
		kicked := k.kicked.Swap(false)
		if !kicked && situation == seen && time.Since(last) < passEvery {
			return
		}
		seen, last = situation, time.Now()
		needy, err := k.survey(ctx, kicked)
		rest := min(time.Since(last), k.timers.ServerLease)
		if last = time.Now(); err == nil && k.healAll(ctx, needy, situation) {
			k.Kick()
		} else {
			_ = timing.Sleep(ctx, rest)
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
		if queue := &needy[min(n.up, pb.MaxReplicas)]; n.needsWork(c) && len(*queue) < maxNeedy {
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
	}
	return needy, err
}

// healAll reports whether another pass is due. It stops early when servers have
// come or gone, as other chunks may then be more urgent.
func (k *Keeper) healAll(ctx context.Context, needy [pb.MaxReplicas + 1][]record.Place, situation string) bool {
	var again atomic.Bool
	var group errgroup.Group
	group.SetLimit(repairers)
	for _, queue := range needy {
		for _, at := range queue {
			if timing.Sleep(ctx, k.copying.delay()) != nil || k.situation() != situation {
				break
			}
			group.Go(func() error {
				_, err := k.heal(ctx, at, true)
				if errors.Is(err, errNoServer) {
					return nil
				}
				if again.Store(true); err != nil && fault.KindOf(err) != fault.Again && ctx.Err() == nil {
					return err
				}
				return nil
			})
		}
	}
	if err := group.Wait(); err != nil {
		k.log.Warn("repair", "error", err)
		_ = timing.Sleep(ctx, k.timers.ServerLease)
	}
	return again.Load()
}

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

// Scrub reads and checks every copy, again and again, until ctx ends. It takes
// up where it was after a restart.
func (k *Keeper) Scrub(ctx context.Context) {
	timing.Every(ctx, min(k.timers.ScrubEvery, timing.Tick), func() {
		state := &pb.ScrubRecord{Finished: time.Now().UnixNano()}
		var started bool
		err := k.db.Run(ctx, func(tx *record.Tx) error { started = tx.Get(record.ScrubKey, state); return nil })
		if err != nil || started && state.Cursor == nil && time.Since(time.Unix(0, state.Finished)) < k.timers.ScrubEvery {
			return
		}
		if started {
			if state.Cursor, err = k.walk(ctx, state.Cursor, 10*timing.Tick, func(c *layout.Chunk) (bool, error) { return true, k.scrub(ctx, c) }); err != nil {
				return
			}
		}
		state.Finished = time.Now().UnixNano()
		_ = k.db.Run(ctx, func(tx *record.Tx) error { tx.Put(record.ScrubKey, state); return nil })
	})
}

// scrub skips a chunk that it cannot check now: the next pass comes to it again.
func (k *Keeper) scrub(ctx context.Context, c *layout.Chunk) error {
	const openingCost = 256 << 10
	if err := timing.Sleep(ctx, k.scrubbing.delay()); err != nil {
		return err
	}
	k.scrubbing.spend(int64(c.Length) + openingCost)
	verdicts, err := k.layouts.Verify(ctx, c)
	if err == nil && (c.Damaged || len(damaged(verdicts)) > 0) {
		_, _ = k.mend(ctx, c)
	}
	return ctx.Err()
}

func damaged(verdicts []*layout.Verdict) (bad []*layout.Verdict) {
	for _, v := range verdicts {
		if len(v.Damage) > 0 {
			bad = append(bad, v)
		}
	}
	return bad
}
