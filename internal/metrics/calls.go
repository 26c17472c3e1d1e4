package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/tally"
)

// Truth reports a gauge that is 1 or 0.
func (s Sink) Truth(name, help string, holds bool) {
	s.Gauge(name, help, map[bool]float64{true: 1}[holds])
}

// Calls reports what a daemon has answered, under names that start with its own.
func (s Sink) Calls(daemon string, all []*pb.Calls) {
	for _, c := range all {
		s, count := s.With("call", c.Name), tally.Durations(c.Buckets).Count()
		s.Counter(daemon+"_calls_total", "Calls that were answered.", float64(count))
		s.Counter(daemon+"_call_failures_total", "Those that ended in trouble, as opposed to an answer such as ENOENT.", float64(c.Failures))
		if c.Bytes > 0 {
			s.Counter(daemon+"_call_bytes_total", "The data that they moved, either way.", float64(c.Bytes))
		}
		if c.Held {
			continue
		}
		upTo, sum := map[float64]uint64{}, uint64(0)
		for i, calls := range c.Buckets[:len(c.Buckets)-1] {
			sum += calls
			upTo[float64(tally.Bound(i))/float64(time.Second)] = sum
		}
		s.out <- prometheus.MustNewConstHistogram(s.describe(daemon+"_call_seconds", "The time from a call's arrival until its reply has left."),
			count, time.Duration(c.Nanos).Seconds(), upTo, s.values...)
	}
}

// Links reports a daemon's links to the gfsd, and all the memory that it has pinned.
func (s Sink) Links(daemon string, groups []*pb.LinkGroup, pinned uint64) {
	links := map[string]int{"shm": 0, "rdma": 0, "tcp": 0, "none": 0}
	for _, g := range groups {
		links[g.Transport] += len(g.Servers)
	}
	for transport, n := range links {
		s.With("transport", transport).Gauge(daemon+"_links", "Links to gfsd; those of transport none failed when last tried.", float64(n))
	}
	s.Gauge(daemon+"_pinned_bytes", "Memory that is registered for RDMA.", float64(pinned))
}
