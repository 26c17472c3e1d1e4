package gfsd

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/timing"
)

// A read for another server's pool waits until demand has paused for lull, but at
// most maxSpareWait: a job may have come to wait for it meanwhile.
const (
	lull         = 2 * time.Millisecond
	maxSpareWait = 10 * time.Millisecond
)

// demand is the reads of replicas that someone on another node waits for.
type demand struct {
	latest atomic.Pointer[time.Time]
}

func (d *demand) note() { d.latest.Store(new(time.Now())) }

func (d *demand) awaitLull(ctx context.Context) error {
	for limit := time.Now().Add(maxSpareWait); d.latest.Load() != nil; {
		wait := min(time.Until(d.latest.Load().Add(lull)), time.Until(limit))
		if wait <= 0 {
			break
		}
		if err := timing.Sleep(ctx, wait); err != nil {
			return err
		}
	}
	return nil
}
