// Package txn gives gfmd serialisable transactions over a kv.Store, with a
// bounded cache and group commit.
//
// A transaction reads without locks, and commits only if nothing that it read
// has changed; otherwise it runs again. Its changes are visible to others at
// once, but nobody returns before what they saw or wrote is durable. So many
// changes to one directory share a single sync of the store.
package txn

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// Key is a key of the store.
type Key string

// politeAfter is how often a transaction may lose before it queues behind the
// other losers, in place of racing them.
const politeAfter = 2

// ErrTooLarge is for a transaction that not every store would take. It has changed nothing.
var ErrTooLarge = errors.New("a transaction exceeds the limit")

// Tx is one attempt at a transaction. A failure of the store makes reads come
// back empty, and fails the transaction whatever it then does.
type Tx struct {
	db     *DB
	ctx    context.Context
	reads  []read
	writes []kv.Change
	err    error
	then   []func()
}

// read is an entry that an attempt saw, and whether it must still be current.
type read struct {
	*entry
	depended bool
}

// Run calls attempt until its outcome is serialisable, and returns once that is
// durable. If attempt fails, nothing changes. It must have no other effects.
func (db *DB) Run(ctx context.Context, attempt func(*Tx) error) error {
	tx := &Tx{db: db, ctx: ctx, reads: make([]read, 0, 8)}
	for tries := 0; ; tries++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		if tries >= politeAfter {
			db.contended.Lock()
		}
		tx.reads, tx.writes, tx.then = tx.reads[:0], nil, nil
		err := attempt(tx)
		if size := (kv.Size{}).Plus(tx.writes...); tx.err == nil && !size.Within(kv.Size{Changes: kv.MaxChanges, Bytes: kv.MaxBytes}) {
			tx.err = fmt.Errorf("%w of %d changes or %d bytes: it has %d and %d", ErrTooLarge, kv.MaxChanges, kv.MaxBytes, size.Changes, size.Bytes)
		}
		if err != nil || tx.err != nil {
			tx.writes = nil
		}
		awaited, valid := db.install(tx)
		if tries >= politeAfter {
			db.contended.Unlock()
		}
		if tx.err != nil {
			return tx.err
		}
		if valid {
			if failure := db.await(awaited); failure != nil {
				return failure
			}
			for i := 0; err == nil && i < len(tx.then); i++ {
				tx.then[i]()
			}
			return err
		}
	}
}

// Get reads the record at key into m, and reports whether there is one.
func (tx *Tx) Get(key Key, m proto.Message) bool { return tx.get(key, m, true) }

// Peek is Get for a record whose change need not stop the transaction.
func (tx *Tx) Peek(key Key, m proto.Message) bool { return tx.get(key, m, false) }

// Cached reports whether a record is known to exist, without asking the store or
// depending on it. A transaction that goes on to write is durable only after it.
func (tx *Tx) Cached(key Key) bool {
	tx.db.mu.Lock()
	defer tx.db.mu.Unlock()
	e := tx.db.entries[key]
	return e != nil && e.found
}

func (tx *Tx) get(key Key, m proto.Message, depend bool) bool {
	if i := tx.written(key); i >= 0 {
		return !tx.writes[i].Delete && tx.decode(key, tx.writes[i].Value, m)
	}
	e, err := tx.db.fetch(tx.ctx, key)
	if err != nil {
		tx.err = fmt.Errorf("read the metadata store: %w", err)
		return false
	}
	tx.reads = append(tx.reads, read{e, depend})
	return e.found && tx.decode(key, e.value, m)
}

func (tx *Tx) decode(key Key, value []byte, m proto.Message) bool {
	if err := Decode(key, value, m); err != nil {
		tx.err = err
	}
	return tx.err == nil
}

// Decode parses a record.
func Decode(key Key, value []byte, m proto.Message) error {
	if err := proto.Unmarshal(value, m); err != nil {
		return fmt.Errorf("the metadata record %q is damaged: %w", key, err)
	}
	return nil
}

func (tx *Tx) written(key Key) int {
	return slices.IndexFunc(tx.writes, func(c kv.Change) bool { return Key(c.Key) == key })
}

// Put sets a record, to m as it is now.
func (tx *Tx) Put(key Key, m proto.Message) {
	tx.write(kv.Change{Pair: kv.Pair{Key: []byte(key), Value: pb.Marshal(m)}})
}

// Delete removes a record, if there is one.
func (tx *Tx) Delete(key Key) { tx.write(kv.Change{Pair: kv.Pair{Key: []byte(key)}, Delete: true}) }

func (tx *Tx) write(c kv.Change) {
	if i := tx.written(Key(c.Key)); i >= 0 {
		tx.writes[i] = c
	} else {
		tx.writes = append(tx.writes, c)
	}
}

// Then has do called once this attempt is durable, and so shows in a scan.
func (tx *Tx) Then(do func()) { tx.then = append(tx.then, do) }

// Room returns how many more keys the transaction may change.
func (tx *Tx) Room() int { return kv.MaxChanges - len(tx.writes) }
