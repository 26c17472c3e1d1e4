// Package soak runs a cluster with every feature on, under a paced load and seeded
// faults. Nothing may fail or be lost, and what the daemons use must level off.
//
//	go test ./test/soak -v -timeout 0 -duration 30m -seed 7
//	scripts/test-rdma --soak 30
package soak

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

var (
	seed     = flag.Uint64("seed", 1, "the seed of the load and of the faults")
	duration = flag.Duration("duration", 0, "how long to go on, once each fault has been injected; from "+longRun.String()+", levels are checked")
)

const (
	// longRun is the shortest run whose first third fills the pools and caches.
	longRun = 15 * time.Minute
	// Of the servers, the first ones are never killed, so that their levels show a trend.
	servers, lasting = 4, 2
)

var url = testbucket.URL("soak")

func TestMain(m *testing.M) {
	testbucket.SetEnvironment()
	tc.Main(m)
}

func dice(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(*seed, stream)) }

// links says how data travels.
type links struct {
	// transport is that of the servers and of package client.
	transport client.Transport
	mounts    [2]string
	// rest is the mean pause between two steps of a chore, and a fifth of the window.
	rest time.Duration
	// features must show, beside the common ones.
	features []feature
}

func TestSoak(t *testing.T) {
	soak(t, links{
		transport: client.TransportShm, mounts: [2]string{"transport=shm", "transport=tcp,direct_io"}, rest: 400 * time.Millisecond,
		features: []feature{{"mount_payload_bytes_total", `transport="shm"`}, {"mount_payload_bytes_total", `transport="tcp"`}},
	})
}

// site has a cloud tree, /cloud, and an ordinary one, /plain.
type site struct {
	*tc.Processes
	links
	t      *testing.T
	s3     *testbucket.Server
	mounts []tc.Mounted
}

func newSite(t *testing.T, l links) *site {
	s := &site{t: t, links: l, s3: testbucket.Start(t)}
	t.Setenv("FURROW_METRICS", ":0")
	// The bounds are small, so that the load reaches them early.
	s.Processes = tc.Spawn(t, tc.Flags{
		Servers: servers, InMemory: true,
		Meta: strings.Fields("--seal-after 500ms --client-lease 30s --repair-after 1s --release-above 35 --scrub-every 1m --dump-every 1m"),
		Data: strings.Fields("--capacity 64MiB --snapshot-space 8MiB --prefetch-pool 3MiB --prefetch-rules 1000 --transport " + string(l.transport)),
	})
	s.Run("policy", "set", "/", "replicas=2", "chunk_size=1MiB")
	s.Run("mkdir", "/cloud", "/plain")
	s.Run("cloud", "add", "/cloud", url, "--endpoint", s.s3.Endpoint, "--window", (5 * l.rest).String(), "--keep", "3")
	for i, options := range l.mounts {
		s.mounts = append(s.mounts, s.Mount(options, "near="+tc.Name(i)))
	}
	return s
}

func soak(t *testing.T, l links) {
	s := newSite(t, l)
	w, luck := startWorkload(s), dice(0)
	levels, faults, start := newLevels(s), s.faults(), time.Now()
	longest := min(max(*duration/20, time.Second/2), 8*time.Second)
	injected := map[string]int{}
	for i := 0; i < len(faults) || time.Since(start) < *duration; i++ {
		f := faults[i%len(faults)]
		if i >= len(faults) {
			if f = faults[luck.IntN(len(faults))]; f.early && time.Since(start) > *duration/4 {
				continue
			}
		}
		length := time.Duration(luck.Int64N(int64(longest)))
		t.Logf("%v: %s for %v", time.Since(start).Round(time.Second), f.name, length.Round(time.Millisecond))
		undo := f.inject(luck)
		time.Sleep(length)
		undo()
		injected[f.name]++
		w.progress()
		for range 4 {
			time.Sleep(longest / 8)
			levels.sample(time.Since(start))
		}
	}
	elapsed, counts := time.Since(start), s.awaitFeatures(w)
	w.stop()
	s.audit(w)
	t.Logf("after %v\nfaults: %v\nsteps: %v\n%s", elapsed.Round(time.Second), injected, w, counts)
	levels.report(elapsed, *duration >= longRun)
}

// feature is a metric that shows something to have happened, and a part of its labels.
type feature struct{ metric, label string }

var features = []feature{
	{"gfsd_calls_total", `call="forward"`},
	{"gfsd_calls_total", `call="pull"`},
	{"gfsd_prefetch_hits_total", ""},
	{"gfsd_prefetch_useful_bytes_total", ""},
	{"gfsd_bucket_sent_bytes_total", ""},
	{"gfsd_bucket_received_bytes_total", ""},
	{"cloud_sync_delay_seconds_count", ""},
	{"cloud_released_bytes_total", ""},
}

// awaitFeatures returns their counts, which a restart has set back, once none is zero.
func (s *site) awaitFeatures(w *workload) string {
	var scraped []tc.Samples
	scrape := func() {
		scraped = nil
		for _, d := range s.daemons() {
			scraped = append(scraped, d.Scrape())
		}
	}
	scrape()
	var counts []string
	for _, f := range slices.Concat(features, s.features) {
		name, total := strings.TrimSpace(f.metric+" "+f.label), 0.0
		tc.Eventually(s.t, name+" is above zero", func() bool {
			for _, samples := range scraped {
				sum, _ := samples.Sum(f.metric, f.label)
				total += sum
			}
			if total == 0 {
				w.progress()
				scrape()
			}
			return total > 0
		})
		counts = append(counts, fmt.Sprintf("%s: %.0f", name, total))
	}
	tc.Eventually(s.t, "a file has been released and recalled", func() bool { return w.recalls.Load() > 0 })
	return strings.Join(append(counts, fmt.Sprint("releases and recalls by command: ", w.recalls.Load())), "\n")
}

// audit compares every file with its model: in the bucket, and on a mount that has seen nothing yet.
func (s *site) audit(w *workload) {
	t, exported := s.t, filepath.Join(s.Dir, "export")
	tc.Eventually(t, "a run succeeds", func() bool {
		_, stderr, status := s.Try("cloud", "sync", "/cloud")
		if status != 0 {
			t.Log(stderr)
		}
		return status == 0
	})
	s.Run("cloud", "add", "/cloud", url, "--keep", "1000") // so that no run is collected under the export
	s.Run("cloud", "export", url, exported, "--endpoint", s.s3.Direct)
	fresh := s.Mount().Dir
	for dir, tree := range map[string]string{exported: "/cloud", fresh + "/cloud": "/cloud", fresh + "/plain": "/plain"} {
		count := 0
		for _, f := range w.files {
			if name, ok := strings.CutPrefix(f.path, tree); ok {
				tc.Same(t, dir+name, tc.Must(os.ReadFile(dir+name))(t), f.model)
				count++
			}
		}
		if entries := tc.Must(os.ReadDir(dir))(t); len(entries) != count {
			t.Errorf("%s holds %v, which are not %d", dir, entries, count)
		}
	}
	admin := s.Admin()
	tc.Eventually(t, "fsck finds nothing", func() bool {
		found := admin.Fsck(false)
		for _, f := range found {
			// Copies may yet be under way; nothing else mends itself.
			if t.Log(f); f.Problem != pb.Problem_PROBLEM_UNDER_REPLICATED {
				t.FailNow()
			}
		}
		return len(found) == 0
	})
}
