package replication

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// sources is a directory with enough real text.
const sources = "../../internal/engine"

func TestMeasureCountsOnlyTheWrites(t *testing.T) {
	scratch, plots := t.TempDir(), t.TempDir()
	t.Setenv("TMPDIR", scratch)
	c := Config{Workloads: []string{"database", "tar"}, Blocks: []int64{8192}, Writes: 50, Text: sources, Log: slog.New(slog.DiscardHandler)}
	results := tc.Must(Measure(t.Context(), c))(t)
	if len(results) != 2 || results[0][0].Writes != 50 {
		t.Fatalf("got %+v", results)
	}
	for _, r := range results {
		full, compressed, parity := r[0].PerWrite(), r[1].PerWrite(), r[2].PerWrite()
		if full <= 8192 || full > 8192+256 || compressed >= full || parity >= compressed || parity <= 0 {
			t.Errorf("%s: a write cost %.0f, %.0f and %.0f bytes", r[0].Workload, full, compressed, parity)
		}
	}
	if left := tc.Must(os.ReadDir(scratch))(t); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	tc.Check(t, errors.Join(PlotTraffic(plots, results), PlotModels(plots, results[0], Link{"T1", 1.544e6})))
	if drawn := tc.Must(filepath.Glob(filepath.Join(plots, "*.png")))(t); len(drawn) != 4 {
		t.Errorf("drew %v", drawn)
	}
}

func finalContent(w workload, block int) []byte {
	initial, writes := w(block)
	content := slices.Clone(initial)
	for offset, b := range writes {
		content = append(content, make([]byte, max(offset+len(b)-len(content), 0))...)
		copy(content[offset:], b)
	}
	return content
}

func TestWorkloadsFollowTheirSeed(t *testing.T) {
	made := func(seed uint64) []workload {
		return tc.Must(Config{Workloads: Workloads, Writes: 20, Text: sources, Seed: seed}.workloads())(t)
	}
	first, again, other := made(1), made(1), made(2)
	for i, name := range Workloads {
		content := finalContent(first[i], 4096)
		tc.Same(t, name+" run twice", finalContent(first[i], 4096), content)
		tc.Same(t, name+" made twice", finalContent(again[i], 4096), content)
		if bytes.Equal(finalContent(other[i], 4096), content) {
			t.Errorf("%s ignores its seed", name)
		}
		if name == "database" {
			continue
		}
		for r, err := tar.NewReader(bytes.NewReader(content)), error(nil); !errors.Is(err, io.EOF); _, err = r.Next() {
			tc.Check(t, err)
		}
	}
}

func TestTarNeedsText(t *testing.T) {
	for _, dir := range []string{t.TempDir(), filepath.Join(t.TempDir(), "missing")} {
		if _, err := Measure(t.Context(), Config{Workloads: []string{"tar"}, Blocks: []int64{4096}, Text: dir}); err == nil {
			t.Errorf("%s was accepted", dir)
		}
	}
}
