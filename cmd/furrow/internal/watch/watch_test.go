package watch

import (
	"reflect"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/pb"
)

func TestFramesAreRatesBetweenReadings(t *testing.T) {
	w := New(nil)
	read := func(began, seconds int64, writes, held uint64) reading {
		return reading{source: 1, name: "s", to: "gfsd", activity: &pb.Activity{Began: began, Elapsed: seconds * int64(time.Second), Calls: []*pb.Calls{
			{Name: "write", Buckets: []uint64{0, writes}, Bytes: 100 * writes, Failures: writes / 10},
			{Name: "pull", Held: true, Buckets: []uint64{0, 0, 0, held}},
			{Name: "activity", Buckets: []uint64{uint64(seconds)}},
		}}}
	}
	median, p99 := (6 * time.Microsecond).Seconds(), (7960 * time.Nanosecond).Seconds()
	for _, c := range []struct {
		what    string
		reading reading
		want    Server
	}{
		{"the first", read(1, 100, 1000, 5), Server{Name: "s"}},
		{"two seconds on", read(1, 102, 1200, 105), Server{Name: "s", Written: 10000, Rates: Rates{150, 10, median, p99}}},
		{"down", reading{source: 1, name: "s", err: errDown}, Server{Name: "s", Error: "down"}},
		{"restarted", read(2, 10, 100, 0), Server{Name: "s", Written: 1000, Rates: Rates{10, 1, median, p99}}},
		{"idle", read(2, 11, 100, 0), Server{Name: "s"}},
	} {
		if got := w.frame([]reading{c.reading}).Servers; !reflect.DeepEqual(got, []Server{c.want}) {
			t.Errorf("%s: got %+v, want %+v", c.what, got, c.want)
		}
	}
}
