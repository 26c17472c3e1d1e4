package gfsd

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestSpareReadsWaitForALullButNotForEver(t *testing.T) {
	for name, c := range map[string]struct{ lasts, ago, want time.Duration }{
		"long over":  {0, time.Second, 0},
		"just over":  {0, lull / 2, lull / 2},
		"going on":   {2 * lull, 0, 3 * lull},
		"never ends": {5 * maxSpareWait, 0, maxSpareWait},
	} {
		synctest.Test(t, func(t *testing.T) {
			var d demand
			d.note()
			time.Sleep(c.ago)
			var waiters sync.WaitGroup
			start := time.Now()
			for range 3 {
				waiters.Go(func() {
					if err := d.awaitLull(t.Context()); err != nil || time.Since(start) != c.want {
						t.Errorf("%s: waited %v, want %v: %v", name, time.Since(start), c.want, err)
					}
				})
			}
			for time.Since(start) < c.lasts {
				time.Sleep(lull / 4)
				d.note()
			}
			waiters.Wait()
		})
	}
}
