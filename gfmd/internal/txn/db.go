package txn

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/furrowfs/furrow/internal/kv"
)

// group numbers the batches that go to the store.
type group uint64

// DB is the only writer of its store. The cache is therefore the truth for
// every key that it holds, and the store for every other.
type DB struct {
	store     kv.Store
	contended sync.Mutex
	failed    chan struct{}

	mu      sync.Mutex
	entries map[Key]*entry
	// present has those with a record, and absent the others.
	present, absent ring
	spill           *spill

	// queue holds the batches that are yet to go to the store; the last is group
	// newest. Each caller has at most one transaction in it.
	queue           []batch
	newest, durable group
	committing      bool
	committed       sync.Cond
	err             error
}

// batch is whole transactions, as many as the store takes in one commit.
type batch struct {
	changes []kv.Change
	size    kv.Size
}

// New returns a DB whose cache holds about cacheBytes, and its spill four times that.
func New(store kv.Store, cacheBytes int) *DB {
	db := &DB{store: store, entries: map[Key]*entry{}, failed: make(chan struct{})}
	db.spill = &spill{size: spillFactor * cacheBytes}
	db.present.init(cacheBytes)
	db.absent.init(cacheBytes / absentShare)
	db.committed.L = &db.mu
	return db
}

// Failed is closed once a commit has failed. The cache may then be ahead of
// the store, so every later transaction fails too.
func (db *DB) Failed() <-chan struct{} { return db.failed }

// Err returns why Failed was closed.
func (db *DB) Err() error {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.err
}

// Scan lists durable records with from <= key < to. That covers every
// transaction that has returned.
func (db *DB) Scan(ctx context.Context, from, to Key, limit int) ([]kv.Pair, error) {
	return db.store.Scan(ctx, []byte(from), []byte(to), limit)
}

// View returns the durable records as of now, for the caller to close.
func (db *DB) View(ctx context.Context) (kv.View, error) { return db.store.View(ctx) }

// fetch returns an entry that stays cached until install, unless it is replaced.
func (db *DB) fetch(ctx context.Context, key Key) (*entry, error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	e := db.entries[key]
	for ; e != nil && e.loading != nil; e = db.entries[key] {
		loading := e.loading
		db.mu.Unlock()
		<-loading
		db.mu.Lock()
	}
	if e != nil {
		e.readers++
		db.unlink(e)
		db.link(e)
		return e, nil
	}
	if value, found := db.spill.get(key); found {
		e = &entry{key: key, value: value, found: true, readers: 1}
		db.insert(e)
		return e, nil
	}
	// The placeholder lets a commit mark this read as overtaken.
	e = &entry{key: key, readers: 1, loading: make(chan struct{})}
	db.insert(e)
	db.mu.Unlock()
	value, found, err := db.store.Get(ctx, []byte(key))
	db.mu.Lock()
	close(e.loading)
	if e.loading = nil; e.stale {
		e.value, e.found = value, found
	} else if err != nil {
		db.remove(e)
	} else {
		db.unlink(e)
		e.value, e.found = value, found
		db.link(e)
	}
	return e, err
}

// install validates tx and queues its writes. It returns the group that must
// be durable before the outcome is told.
func (db *DB) install(tx *Tx) (awaited group, valid bool) {
	db.mu.Lock()
	defer db.mu.Unlock()
	valid = true
	for _, r := range tx.reads {
		r.readers--
		awaited, valid = max(awaited, r.group), valid && (!r.depended || !r.stale)
	}
	if !valid {
		return 0, false
	}
	if len(tx.writes) == 0 || db.err != nil {
		return awaited, true
	}
	if n := len(db.queue); n == 0 || !db.queue[n-1].size.Plus(tx.writes...).Within(db.store.Limit()) {
		db.queue, db.newest = append(db.queue, batch{}), db.newest+1
	}
	last := &db.queue[len(db.queue)-1]
	last.changes, last.size = append(last.changes, tx.writes...), last.size.Plus(tx.writes...)
	for _, c := range tx.writes {
		db.insert(&entry{key: Key(c.Key), value: c.Value, found: !c.Delete, group: db.newest})
	}
	return db.newest, true
}

// await returns once the group is durable. Whoever finds no commit under way
// makes the next, for everyone in it. A caller cannot give up on this: its
// locks must outlast the time in which Scan does not yet see its writes.
func (db *DB) await(awaited group) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	for db.err == nil && db.durable < awaited {
		if db.committing {
			db.committed.Wait()
			continue
		}
		changes := db.queue[0].changes
		db.queue, db.committing = slices.Delete(db.queue, 0, 1), true
		db.mu.Unlock()
		err := db.store.Commit(context.Background(), changes)
		db.mu.Lock()
		if db.committing = false; err == nil {
			db.durable++
		} else {
			db.err = fmt.Errorf("write the metadata store: %w", err)
			close(db.failed)
		}
		db.committed.Broadcast()
	}
	return db.err
}
