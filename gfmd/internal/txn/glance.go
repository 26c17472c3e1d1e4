package txn

import (
	"bytes"
	"context"
	"fmt"
	"slices"
)

// Glance returns the records that exist of some keys, each as it was at some time
// during the call, once that is durable. It caches nothing, so that a walk through
// a tree does not push out what is hot. The values must not be changed.
func (db *DB) Glance(ctx context.Context, keys []Key) (map[Key][]byte, error) {
	g := glance{values: make(map[Key][]byte, len(keys))}
	var missing [][]byte
	for _, key := range keys {
		if db.mu.Lock(); !g.take(db, key) {
			missing = append(missing, []byte(key))
		}
		db.mu.Unlock()
	}
	if len(missing) > 0 {
		slices.SortFunc(missing, bytes.Compare)
		missing = slices.CompactFunc(missing, bytes.Equal)
		pairs, err := db.store.GetAll(ctx, missing)
		if err != nil {
			return nil, fmt.Errorf("read the metadata store: %w", err)
		}
		for _, pair := range pairs {
			g.values[Key(pair.Key)] = pair.Value
		}
		// A store may show a commit that is under way. Until that is durable, the cache has it.
		db.mu.Lock()
		for _, key := range missing {
			if e := db.entries[Key(key)]; e != nil {
				g.awaited = max(g.awaited, e.group)
			}
		}
		db.mu.Unlock()
	}
	return g.values, db.await(g.awaited)
}

type glance struct {
	values  map[Key][]byte
	awaited group
}

// take reports whether the cache or the spill knows a key. DB.mu is held.
func (g *glance) take(db *DB, key Key) bool {
	if e := db.entries[key]; e != nil && e.loading == nil {
		if g.awaited = max(g.awaited, e.group); e.found {
			g.values[key] = e.value
		}
		return true
	}
	value, found := db.spill.get(key)
	if found {
		g.values[key] = value
	}
	return found
}
