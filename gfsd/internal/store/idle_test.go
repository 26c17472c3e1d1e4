package store

import (
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/sums"
)

func TestAStreamLeavesFewChunksOpen(t *testing.T) {
	const chunks, length = 60, 64 << 20
	s, err := Open(Options{Dir: t.TempDir(), FS: disk.OS{}})
	check(t, err)
	defer func() { check(t, s.Close()) }()
	ask := func(i uint64, n int) {
		c, err := s.Get(Name{ID: id.NewChunk(1, i)})
		check(t, err)
		check(t, c.Resize(length))
		c.Sums(0, n)
		c.Release()
	}
	// pass asks for the sums of each chunk's first n bytes, after a stream has gone
	// through another, and returns how many chunks stay open.
	pass := func(n int) int {
		s.closeIdle()
		ask(chunks, length)
		for i := range uint64(chunks) {
			if i == chunks-1 && n == length {
				time.Sleep(spentLife)
			}
			ask(i, n)
		}
		return len(s.open)
	}
	const few = maxSpentBytes / (length / sums.BlockSize * sums.Size)
	if open := pass(0); open > few {
		t.Errorf("%d chunks are open after upkeep", open)
	}
	if open := pass(length); open > few {
		t.Errorf("%d chunks are open after a stream", open)
	}
	if s.sweep(time.Now().Add(idleLife / 2)); len(s.open) == 0 {
		t.Error("a pause has closed a stream's latest chunks")
	}
	if open := pass(sums.BlockSize); open != chunks+1 {
		t.Errorf("%d chunks are open after scattered reads", open)
	}
}
