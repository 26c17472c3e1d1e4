// Package sharedkv makes a kv.Store of a database that several processes can
// reach. It holds the lease, the fence and the retries, once for all such
// databases; a Backend only reads, and swaps.
//
// Beside the records there is one Head. Every commit replaces it with the next,
// provided that it is still the one that the writer last left. That alone does
// four jobs:
//
//   - A process becomes the writer by replacing the head, which fences the last one.
//   - Each commit renews the lease. Others wait until the head has stood still for
//     that long by their own clocks, so no two clocks need to agree.
//   - A commit whose answer is lost can be sent again, and takes effect once.
//   - A database that has lost commits shows a head that is too old.
package sharedkv

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/furrowfs/furrow/internal/kv"
)

// Head says who wrote last. That of a new store is the zero value.
type Head struct {
	// Commit counts the commits of all writers.
	Commit uint64
	// Holder is a Holder, as JSON.
	Holder string
}

// Backend is one database. Each call makes one attempt on one host, and gives up
// when its context ends. A read returns the head as of the same instant.
type Backend interface {
	Ring() *Ring
	Limit() kv.Size
	// Prepare makes a new store ready for use, and leaves an old one alone.
	Prepare(ctx context.Context, h Host) error
	// Get returns, in any order, the pairs that exist of up to kv.MaxChanges keys.
	Get(ctx context.Context, h Host, keys [][]byte) (Head, []kv.Pair, error)
	// Scan is given from < to, and a limit above zero.
	Scan(ctx context.Context, h Host, from, to []byte, limit int) (Head, []kv.Pair, error)
	// Swap replaces the head and applies the changes, if the head is from. No two
	// have the same key. Success means that this and all earlier swaps are durable.
	Swap(ctx context.Context, h Host, from, to Head, changes []kv.Change) (swapped bool, err error)
	// View returns a view that outlives ctx.
	View(ctx context.Context, h Host) (Head, Snapshot, error)
	// Tend is called by the writer alone, every timing.StoreCheck.
	Tend(ctx context.Context, h Host) (Health, error)
	Close()
}

// Snapshot is a Backend's part of a kv.View. Scan is given what Backend.Scan is,
// and Close may be repeated.
type Snapshot interface {
	Scan(ctx context.Context, from, to []byte, limit int) ([]kv.Pair, error)
	Close()
}

// Health is how a database is doing.
type Health struct {
	// Engine is its name and version.
	Engine string
	// Bytes is the space in use, and Quota the most there can be; zero if unknown.
	Bytes, Quota int64
	// Full says that what room is left must be kept for removals.
	Full     bool
	Warnings []string
}

// format is the version of the head, and of each backend's way to keep records.
const format = 1

// Holder is a writer, as the head describes it.
type Holder struct {
	Format int `json:"format"`
	// ID tells one tenure from all others.
	ID   string `json:"id,omitempty"`
	Name string `json:"name,omitempty"`
	// First is the commit with which it began.
	First uint64 `json:"first,omitempty"`
	// Lease is zero once it has been given up.
	Lease time.Duration `json:"lease_ns,omitempty"`
}

func (h Holder) encode() string {
	h.Format = format
	text, _ := json.Marshal(h) // strings and numbers always do
	return string(text)
}

func (h Head) holder() (holder Holder, err error) {
	if h == (Head{}) {
		return holder, nil
	}
	if err := json.Unmarshal([]byte(h.Holder), &holder); err != nil {
		return holder, fmt.Errorf("the store's head is damaged: %w", err)
	}
	if holder.Format != format {
		return holder, fmt.Errorf("the store's head has format version %d; this build reads version %d", holder.Format, format)
	}
	return holder, nil
}
