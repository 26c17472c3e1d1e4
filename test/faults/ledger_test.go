package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

// ledger writes files, and remembers what it was promised about each. A file
// grows by pieces of odd sizes, so that later writes share blocks with synced bytes.
type ledger struct {
	t      *testing.T
	client *client.Client
	// strict says that no call may fail.
	strict  bool
	syncs   atomic.Int64
	failed  atomic.Int64
	cancel  context.CancelFunc
	writers sync.WaitGroup

	mu    sync.Mutex
	files []*entry
}

type entry struct {
	name string
	// content is all that was written, of which the first synced bytes were synced.
	content []byte
	synced  int
}

func startLedger(t *testing.T, cl *client.Client, writers uint64, strict bool) *ledger {
	l := &ledger{t: t, client: cl, strict: strict}
	var ctx context.Context
	ctx, l.cancel = context.WithCancel(context.Background())
	for w := range writers {
		l.writers.Go(func() {
			for n, luck := 0, dice(100+w); ctx.Err() == nil; n++ {
				if err := l.writeFile(fmt.Sprintf("%d-%d", w, n), luck); err != nil {
					if l.failed.Add(1); l.strict || !errors.Is(err, syscall.EIO) {
						t.Errorf("a writer failed: %v", err)
						return
					}
				}
			}
		})
	}
	t.Cleanup(l.stop)
	return l
}

func (l *ledger) writeFile(name string, luck *rand.Rand) error {
	// With O_EXCL, a create that took effect twice would fail.
	f, err := l.client.OpenFile(context.Background(), name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	e := &entry{name: name}
	l.mu.Lock()
	l.files = append(l.files, e)
	l.mu.Unlock()
	for pieces := 1 + luck.IntN(12); err == nil && pieces > 0; pieces-- {
		piece := Bytes(luck.Uint64(), 1+luck.IntN(1<<(8+luck.IntN(14))))
		e.content = append(e.content, piece...)
		if _, err = f.Write(piece); err == nil && luck.IntN(3) == 0 {
			if err = f.Sync(); err == nil {
				e.synced = len(e.content)
				l.syncs.Add(1)
			}
		}
		time.Sleep(10 * time.Millisecond)
	}
	return errors.Join(err, f.Close())
}

// progress waits until more has been synced.
func (l *ledger) progress(syncs int64) {
	l.t.Helper()
	target := l.syncs.Load() + syncs
	Eventually(l.t, "the writers have made progress", func() bool { return l.syncs.Load() >= target || l.t.Failed() })
}

func (l *ledger) stop() {
	l.cancel()
	l.writers.Wait()
}

// audit reads everything back. If all was kept, each file must be whole;
// otherwise only its synced part must.
func (l *ledger) audit(reader *client.Client, allKept bool) {
	l.stop()
	for _, e := range l.files {
		if allKept {
			Same(l.t, e.name, Must(reader.ReadFile(l.t.Context(), e.name))(l.t), e.content)
			continue
		}
		f, got := Must(reader.Open(l.t.Context(), e.name))(l.t), make([]byte, e.synced)
		if _, err := f.ReadAt(got, 0); err != nil {
			l.t.Fatalf("%s, of which %d bytes were synced: %v", e.name, e.synced, err)
		}
		Same(l.t, "the synced part of "+e.name, got, e.content[:e.synced])
		Check(l.t, f.Close())
	}
	l.t.Logf("%d files, %d syncs, %d failed files", len(l.files), l.syncs.Load(), l.failed.Load())
}
