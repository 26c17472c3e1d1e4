package gfsd

import (
	"testing"

	"github.com/furrowfs/furrow/internal/id"
)

func TestDivergenceIsReportedUntilALaterEpoch(t *testing.T) {
	var d divergence
	chunk := id.NewChunk(1, 1)
	d.add(chunk, 5)
	d.add(chunk, 4)
	for i, fence := range []struct {
		epoch uint64
		want  bool
	}{{5, true}, {0, true}, {5, true}, {6, false}, {0, false}} {
		if got := d.holds(chunk, fence.epoch); got != fence.want {
			t.Errorf("fence %d, in epoch %d: got %v", i, fence.epoch, got)
		}
	}
}
