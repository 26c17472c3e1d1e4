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
	// latest is in Unix nanoseconds. A step of the clock costs a read maxSpareWait at most.
	latest atomic.Int64
}

func (d *demand) note() { d.latest.Store(time.Now().UnixNano()) }

func (d *demand) awaitLull(ctx context.Context) error {
	for limit := time.Now().Add(maxSpareWait); ; {
		wait := min(time.Until(time.Unix(0, d.latest.Load()).Add(lull)), time.Until(limit))
		if wait <= 0 {
			return nil
		}
		if err := timing.Sleep(ctx, wait); err != nil {
			return err
		}
	}
}
