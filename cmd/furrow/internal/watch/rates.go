package watch

import (
	"slices"
	"time"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/tally"
	"github.com/furrowfs/furrow/rpc"
)

// Rates describes some calls. The times leave out those that wait by design.
type Rates struct {
	Calls    float64 `json:"calls_per_second"`
	Failures float64 `json:"failures_per_second"`
	Median   float64 `json:"median_seconds"`
	P99      float64 `json:"p99_seconds"`
}

// background is the calls of an idle cluster, and of the watching itself.
var background = []string{rpc.Activity.Name(), rpc.Status.Name(), rpc.Renew.Name(), rpc.Heartbeat.Name(), rpc.Describe.Name()}

// since returns the calls between two readings, and the time that they span.
// A server that has restarted counts from its start; one that is new, from now.
func since(before, now *pb.Activity) (calls []*pb.Calls, seconds float64) {
	if before != nil && before.Began != now.Began {
		before = new(pb.Activity)
	}
	if before == nil || now.Elapsed <= before.Elapsed {
		return nil, 0
	}
	for _, c := range now.Calls {
		var old *pb.Calls
		if i := slices.IndexFunc(before.Calls, func(other *pb.Calls) bool { return other.Name == c.Name }); i >= 0 {
			old = before.Calls[i]
		}
		d := &pb.Calls{Name: c.Name, Held: c.Held, Bytes: c.Bytes - old.GetBytes(), Failures: c.Failures - old.GetFailures(), Buckets: slices.Clone(c.Buckets)}
		for i := range min(len(d.Buckets), len(old.GetBuckets())) {
			d.Buckets[i] -= old.Buckets[i]
		}
		if tally.Durations(d.Buckets).Count()+d.Bytes > 0 && !slices.Contains(background, c.Name) {
			calls = append(calls, d)
		}
	}
	return calls, time.Duration(now.Elapsed - before.Elapsed).Seconds()
}

// sum adds up calls, of several kinds or on several servers.
type sum struct {
	calls, failures, bytes float64
	durations              [tally.Buckets]uint64
}

func (s *sum) add(c *pb.Calls, seconds float64) {
	s.calls += float64(tally.Durations(c.Buckets).Count()) / seconds
	s.failures += float64(c.Failures) / seconds
	s.bytes += float64(c.Bytes) / seconds
	for i := 0; !c.Held && i < len(c.Buckets); i++ {
		s.durations[min(i, tally.Buckets-1)] += c.Buckets[i]
	}
}

func (s *sum) rates() Rates {
	d := tally.Durations(s.durations[:])
	return Rates{s.calls, s.failures, d.Quantile(0.5).Seconds(), d.Quantile(0.99).Seconds()}
}
