package cli

import (
	"math"
	"path/filepath"
	"strings"
	"testing"

	"github.com/furrowfs/furrow/bench/cloudsim"
)

func TestSimulatorGivesThePapersResults(t *testing.T) {
	t.Parallel()
	out := using(t, "").ok("cloud", "simulate", "--snapshots", "intermittent", "--json")
	object := fields(t, out, "parameters results recommended reason")
	results := decode[[]cloudsim.Result](t, string(object["results"]))
	if len(results) != 12 || results[0].Window != 1 || results[6].Window != 480 || results[11].Window != 15360 {
		t.Fatalf("the windows are not the paper's: %+v", results)
	}
	for _, r := range results {
		// A trial can end during a write, which is one in 259,000.
		if r.EffectiveWrites < 99.999 || (r.CopySuccess == 100) != (r.Window > 1) {
			t.Errorf("got %+v", r)
		}
	}
	if math.Abs(results[6].Delay-45) > 1 {
		t.Errorf("the delay at 480 s is %v s", results[6].Delay)
	}
	equal(t, decode[cloudsim.Result](t, string(object["recommended"])).Window, 30)
}

func TestSimulatorPrintsATableAndPlots(t *testing.T) {
	t.Parallel()
	s, dir := using(t, ""), filepath.Join(t.TempDir(), "plots")
	out := s.ok("cloud", "simulate", "--duration", "20m", "--fixed-cost", "5s", "--plot", dir)
	contains(t, out, "fitted", "COPY SUCCESS", "Recommended window: 120s")
	equal(t, strings.Count(out, "\nalways-on "), 7) // those that fit twice in the duration
	equal(t, strings.Join(plotsIn(t, dir), " "), "window-delay.png window-write.png")
	// No run ends here, so there is no delay to show.
	contains(t, s.ok("cloud", "simulate", "--duration", "1m", "--pareto-scale", "1h", "--windows", "15s", "--plot", dir), " - ", "No window can be recommended")
}

func TestSimulatorRefusesBadParameters(t *testing.T) {
	t.Parallel()
	s := using(t, "")
	for _, flag := range strings.Fields(`write-rate=0 write-rate=NaN write-rate=Inf write-rate=1e9 unique=0 unique=33
		file-size=0 file-size=1P data-set=0 write-time=0s snapshot-write-time=-1s pareto-scale=0s pareto-shape=1 pareto-shape=NaN
		fixed-cost=-1s overhead=0 overhead=5 duration=1s windows= windows=480 windows=1ms windows=7h snapshots= snapshots=never
		trials=0 trials=1000000 seed=-1`) {
		name, _, _ := strings.Cut(flag, "=")
		s.fails(2, "--"+name, "cloud", "simulate", "--"+flag)
	}
}
