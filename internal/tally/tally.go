// Package tally counts calls on the data path. A call costs two readings of the
// clock and a few atomic additions: no allocation, lock or lookup.
package tally

import (
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/pb"
)

// Buckets is how many classes of duration there are. The last has no bound.
const Buckets = 24

const firstBound = 4 * time.Microsecond

// Bound returns the longest duration in a bucket. Each is twice the one before.
func Bound(bucket int) time.Duration { return firstBound << bucket }

// Instant is a time since the process started.
type Instant time.Duration

var start = time.Now()

// Now reads only the monotonic clock, and so takes half as long as time.Now.
func Now() Instant { return Instant(time.Since(start)) }

// Calls counts those of one kind. Its fields are read one by one, so a reading
// may have part of a call that is just ending.
type Calls struct {
	nanos, bytes, failures atomic.Uint64
	buckets                [Buckets]atomic.Uint64
}

// Add counts a call that ends now.
func (c *Calls) Add(began Instant, bytes int, failed bool) {
	c.add(time.Duration(Now()-began), bytes, failed)
}

func (c *Calls) add(took time.Duration, bytes int, failed bool) {
	c.nanos.Add(uint64(took))
	if bytes > 0 {
		c.bytes.Add(uint64(bytes))
	}
	if failed {
		c.failures.Add(1)
	}
	c.buckets[min(bits.Len64(uint64(max(took-1, 0)/firstBound)), Buckets-1)].Add(1)
}

// AppendTo adds the counts to a list, unless there has been no call. Held calls
// are those that wait for something by design, so that their time says nothing.
func (c *Calls) AppendTo(list []*pb.Calls, name string, held bool) []*pb.Calls {
	r := &pb.Calls{Name: name, Held: held, Buckets: make([]uint64, Buckets)}
	for i := range c.buckets {
		r.Buckets[i] = c.buckets[i].Load()
	}
	if r.Nanos, r.Bytes, r.Failures = c.nanos.Load(), c.bytes.Load(), c.failures.Load(); Durations(r.Buckets).Count() == 0 {
		return list
	}
	return append(list, r)
}

// Durations is the number of calls in each bucket.
type Durations []uint64

// Count returns the number of calls.
func (d Durations) Count() (n uint64) {
	for _, calls := range d {
		n += calls
	}
	return n
}

// Quantile estimates the time within which a share of the calls ended, as if
// they were spread evenly over each bucket. Without calls it is zero.
func (d Durations) Quantile(share float64) time.Duration {
	rank, low := share*float64(d.Count()), time.Duration(0)
	for i, calls := range d {
		if calls > 0 && rank <= float64(calls) {
			return low + time.Duration(float64(Bound(i)-low)*rank/float64(calls))
		}
		rank, low = rank-float64(calls), Bound(i)
	}
	return 0
}
