package txn

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/kv"
)

// Warm loads records that are about to be read one by one, where that would take
// a round trip for each. It is only a hint.
func (db *DB) Warm(ctx context.Context, count int, key func(i int) Key) {
	remote, ok := db.store.(kv.Remote)
	if !ok {
		return
	}
	var loads errgroup.Group
	loads.SetLimit(remote.Gathers())
	for i := range count {
		k := key(i)
		db.mu.Lock()
		cached := db.entries[k] != nil
		if db.mu.Unlock(); cached {
			continue
		}
		loads.Go(func() error {
			e, _ := db.fetch(ctx, k) // the reader meets the error again
			db.mu.Lock()
			defer db.mu.Unlock()
			e.readers--
			return nil
		})
	}
	_ = loads.Wait()
}
