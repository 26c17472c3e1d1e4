package cli

import (
	"image/png"
	"os"
	"path/filepath"
	"strings"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// plotsIn returns the names of the plots in dir, each of which must decode.
func plotsIn(t *testing.T, dir string) (names []string) {
	t.Helper()
	for _, path := range tc.Must(filepath.Glob(dir + "/*.png"))(t) {
		f := tc.Must(os.Open(path))(t)
		tc.Must(png.Decode(f))(t)
		f.Close()
		names = append(names, filepath.Base(path))
	}
	return names
}

func TestThputPrintsJSONAndPlots(t *testing.T) {
	s, dir := spawn(t, tc.Flags{}), t.TempDir()
	var ops []string
	for line := range strings.Lines(s.ok("bench", "thput", "--size", "1M", "--block", "4k,1M", "--transport", "tcp", "--json", "--plot", dir)) {
		r := decode[struct {
			Op, Transport string
			Block, Procs  int
			Rate          float64 `json:"mb_per_s"`
		}](t, line)
		if ops = append(ops, r.Op); r.Transport != "tcp" || r.Block == 0 || r.Procs != 1 || r.Rate <= 0 {
			t.Errorf("got %s", line)
		}
	}
	equal(t, strings.Join(ops, " "), "write read write read")
	equal(t, len(plotsIn(t, dir)), 1)
}

func TestPrefetchExperimentsSayThatTheyAreGenerated(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	contains(t, using(t, "").ok("bench", "prefetch", "--jobs", "60", "--json", "--plot", dir), "generated")
	equal(t, len(plotsIn(t, dir)), 4)
}
