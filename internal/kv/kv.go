// Package kv is the interface between gfmd and the engine that stores its
// records. It knows nothing of files.
package kv

import "context"

// Reader reads committed state. What it returns belongs to the caller.
type Reader interface {
	// Get returns the value at key, and whether there is one.
	Get(ctx context.Context, key []byte) (value []byte, found bool, err error)
	// Scan returns, in bytewise order and as of one instant, the first limit
	// pairs with from <= key < to.
	Scan(ctx context.Context, from, to []byte, limit int) ([]Pair, error)
}

// Store is an ordered map, safe for concurrent use, with one writer process.
type Store interface {
	Reader
	// GetAll returns, in any order, the pairs that exist of distinct keys, for less
	// than a Get of each. They need not be of one instant.
	GetAll(ctx context.Context, keys [][]byte) ([]Pair, error)
	// Commit applies all changes in order, or none, and returns once they are
	// durable. It is fenced: it fails if another process has become the
	// writer. A store that loses an answer finds out what happened before it
	// returns. An error means that it could not, or that this process is no
	// longer the writer: the caller must forget what it knows of the store.
	Commit(ctx context.Context, changes []Change) error
	// Limit is the largest Commit: at least MaxChanges and MaxBytes.
	Limit() Size
	// Full reports whether what room is left must be kept for removals. It is quick.
	Full() bool
	// View returns the state as of now, which later commits leave alone.
	View(ctx context.Context) (View, error)
	Close() error
}

// View is a point-in-time Reader.
type View interface {
	Reader
	Close() error
}

// Pair is a key and its value. A value may be empty.
type Pair struct {
	Key, Value []byte
}

// Change sets or deletes one key.
type Change struct {
	Pair
	Delete bool
}

// The largest Commit that every store must accept.
const (
	MaxChanges = 120
	MaxBytes   = 1 << 20
)

// Size measures changes: how many, and the bytes of their keys and values.
type Size struct{ Changes, Bytes int }

// Plus returns s with changes added.
func (s Size) Plus(changes ...Change) Size {
	for _, c := range changes {
		s.Changes, s.Bytes = s.Changes+1, s.Bytes+len(c.Key)+len(c.Value)
	}
	return s
}

// Within reports whether s keeps to limit.
func (s Size) Within(limit Size) bool { return s.Changes <= limit.Changes && s.Bytes <= limit.Bytes }

// PrefixEnd returns the first key after all that start with prefix, which
// must hold a byte other than 0xff.
func PrefixEnd(prefix []byte) []byte {
	end := append([]byte(nil), prefix...)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}
