package tally

import (
	"testing"
	"time"
)

func TestBucketsIncludeTheirBound(t *testing.T) {
	for took, want := range map[time.Duration]int{0: 0, Bound(0): 0, Bound(0) + 1: 1, Bound(9): 9, Bound(9) + 1: 10, time.Hour: Buckets - 1} {
		var c Calls
		c.add(took, 7, true)
		if r := c.AppendTo(nil, "x", false)[0]; r.Buckets[want] != 1 || r.Nanos != uint64(took) || r.Bytes != 7 || r.Failures != 1 {
			t.Errorf("%v: got %v, want bucket %d", took, r, want)
		}
	}
	if list := new(Calls).AppendTo(nil, "x", false); list != nil {
		t.Errorf("without calls: %v", list)
	}
}

func TestQuantile(t *testing.T) {
	d := Durations{0, 0, 50, 0, 50}
	for share, want := range map[float64]time.Duration{0.25: 12 * time.Microsecond, 0.5: Bound(2), 0.75: 48 * time.Microsecond, 1: Bound(4)} {
		if got := d.Quantile(share); got != want {
			t.Errorf("%v: got %v, want %v", share, got, want)
		}
	}
}

func TestCountingDoesNotAllocate(t *testing.T) {
	var c Calls
	if n := testing.AllocsPerRun(100, func() { c.Add(Now(), 1, true) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkCall(b *testing.B) {
	var c Calls
	for b.Loop() {
		c.Add(Now(), 4096, false)
	}
}
