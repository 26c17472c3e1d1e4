package gfmd_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/stores"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

// counting notes the reads that get past gfmd's cache, by the letter of their kind.
type counting struct {
	kv.Store
	mu    sync.Mutex
	reads map[string]int
}

func (c *counting) Get(ctx context.Context, key []byte) ([]byte, bool, error) {
	c.mu.Lock()
	c.reads[string(key[:1])]++
	c.mu.Unlock()
	return c.Store.Get(ctx, key)
}

func (c *counting) Scan(ctx context.Context, from, to []byte, limit int) ([]kv.Pair, error) {
	c.mu.Lock()
	if len(from) > 9 { // the background work starts at the beginning of a kind, or of a server's part
		c.reads["scan of "+string(from[:1])]++
	}
	c.mu.Unlock()
	return c.Store.Scan(ctx, from, to, limit)
}

// On a shared store each read is a round trip.
func TestANewFileCostsOneRead(t *testing.T) {
	const files = 200
	store, dir := &counting{reads: map[string]int{}}, TempDir(t, true)
	cl := Start(t, Options{Meta: func(c *gfmd.Config) {
		store.Store = Must(stores.Open(t.Context(), stores.Address{}, dir, slog.New(slog.DiscardHandler)))(t)
		c.Store, c.Timers.SealAfter = store, time.Hour
	}}).Client(nil)
	for i := range files {
		f := Must(cl.OpenFile(t.Context(), fmt.Sprint(i), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))(t)
		Must(f.Write([]byte("data")))(t)
		Check(t, f.Close())
	}
	store.mu.Lock()
	defer store.mu.Unlock()
	for kind, count := range store.reads {
		// Beside the names, each of the client's 64 slots is read once.
		if kind == "e" && count != files || kind != "e" && count > files/2 {
			t.Errorf("%d files took these reads: %v", files, store.reads)
		}
	}
}
