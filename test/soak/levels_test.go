package soak

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

const mebibyte = 1 << 20

// daemon is a process whose levels are followed.
type daemon struct {
	*tc.Process
	name string
	// store is the resident memory, in MiB, that comes and goes with Pebble's two memtables.
	store float64
}

func (s *site) daemons() []daemon {
	all := []daemon{{s.Meta, "gfmd", 32}}
	for i, p := range s.Servers {
		all = append(all, daemon{Process: p, name: tc.Name(i)})
	}
	for i, m := range s.mounts {
		all = append(all, daemon{Process: m.Process, name: fmt.Sprint("mount", i)})
	}
	return all
}

// reading is what a daemon and the kernel say of it at one time.
type reading struct {
	metrics tc.Samples
	// status has the numbers of /proc/PID/status, in which sizes are in KiB.
	status map[string]float64
	maps   string
}

func read(t *testing.T, d daemon) reading {
	proc := func(name string) string {
		return string(tc.Must(os.ReadFile(fmt.Sprint("/proc/", d.PID(), "/", name)))(t))
	}
	r := reading{metrics: d.Scrape(), status: map[string]float64{}, maps: proc("maps")}
	for _, name := range []string{"go_memstats_heap_alloc_bytes", "go_goroutines", "process_open_fds"} {
		if r.metrics[name] == 0 {
			t.Fatalf("%s does not serve %s", d.name, name)
		}
	}
	for line := range strings.Lines(proc("status")) {
		name, value, _ := strings.Cut(line, ":")
		r.status[name], _ = strconv.ParseFloat(strings.TrimSuffix(strings.TrimSpace(value), " kB"), 64) // some are text
	}
	return r
}

// measure is level if its median in the last third of a run is above that in the
// middle third by no more than a tenth, and its slack.
type measure struct {
	name  string
	slack float64
	of    func(reading) float64
}

const resident = "resident MiB"

var measures = []measure{
	{"heap MiB", 2, func(r reading) float64 { return r.metrics["go_memstats_heap_alloc_bytes"] / mebibyte }},
	{resident, 8, func(r reading) float64 { return r.status["VmRSS"] / 1024 }},
	{"goroutines", 3, func(r reading) float64 { return r.metrics["go_goroutines"] }},
	{"descriptors", 4, func(r reading) float64 { return r.metrics["process_open_fds"] }},
	{"shm mappings", 2, func(r reading) float64 { return float64(strings.Count(r.maps, "/memfd:furrow")) }},
	{"pinned MiB, by the kernel", 2, func(r reading) float64 { return (r.status["VmPin"] + r.status["VmLck"]) / 1024 }},
	{"pinned MiB, by its metric", 2, func(r reading) float64 {
		server, _ := r.metrics.Sum("gfsd_pinned_bytes")
		mount, _ := r.metrics.Sum("mount_pinned_bytes")
		return (server + mount) / mebibyte
	}},
}

// sample has a value for each of the measures.
type sample struct {
	at     time.Duration
	pid    int
	values []float64
}

// levels holds the samples of each daemon.
type levels struct {
	*site
	samples map[string][]sample
}

func newLevels(s *site) levels { return levels{s, map[string][]sample{}} }

func (l levels) sample(at time.Duration) {
	for _, d := range l.daemons() {
		if !d.Running() {
			l.t.Fatalf("%s has ended", d.name)
		}
		r, s := read(l.t, d), sample{at: at, pid: d.PID()}
		for _, m := range measures {
			s.values = append(s.values, m.of(r))
		}
		l.samples[d.name] = append(l.samples[d.name], s)
	}
}

// trend is one measure of one daemon: the median in each third of a run, and the highest value.
type trend struct {
	thirds [3]float64
	peak   float64
}

func trendOf(samples []sample, measure int, elapsed time.Duration) (t trend) {
	var thirds [3][]float64
	for _, s := range samples {
		i := min(3*s.at/elapsed, 2)
		thirds[i], t.peak = append(thirds[i], s.values[measure]), max(t.peak, s.values[measure])
	}
	for i, values := range thirds {
		if slices.Sort(values); len(values) > 0 {
			t.thirds[i] = values[len(values)/2]
		}
	}
	return t
}

func (t trend) allowed(slack float64) float64 { return t.thirds[1]*1.1 + slack }

// report prints the levels. With judge, it fails for those that have risen in a
// daemon that ran through the last two thirds.
func (l levels) report(elapsed time.Duration, judge bool) {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	row := func(format string, args ...any) { tc.Must(fmt.Fprintf(table, format+"\n", args...))(l.t) }
	row("MEASURE\tDAEMON\tFIRST THIRD\tMIDDLE\tLAST\tALLOWED\tPEAK\t")
	for i, m := range measures {
		for _, d := range l.daemons() {
			samples, slack, verdict := l.samples[d.name], m.slack, "level"
			if m.name == resident {
				slack += d.store
			}
			t := trendOf(samples, i, elapsed)
			switch {
			case t.peak == 0:
				continue
			case slices.ContainsFunc(samples, func(s sample) bool { return s.at > elapsed/3 && s.pid != d.PID() }):
				verdict = "restarted"
			case t.thirds[2] > t.allowed(slack):
				if verdict = "rising"; judge {
					l.t.Errorf("%s: %s has not levelled off", d.name, m.name)
				}
			}
			row("%s\t%s\t%.1f\t%.1f\t%.1f\t%.1f\t%.1f\t%s", m.name, d.name, t.thirds[0], t.thirds[1], t.thirds[2], t.allowed(slack), t.peak, verdict)
		}
	}
	tc.Check(l.t, table.Flush())
	l.t.Logf("medians of %d samples; judged: %v\n%s", len(l.samples["gfmd"]), judge, &text)
}
