package upkeep

import (
	"context"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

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
