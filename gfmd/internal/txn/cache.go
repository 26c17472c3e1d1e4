package txn

// entryOverhead is roughly what an entry costs beside its key and value.
const entryOverhead = 160

// entry is one version of one key. Its value never changes once loaded.
type entry struct {
	key   Key
	value []byte
	found bool
	// group wrote it; until that is durable the entry cannot be evicted.
	group group
	// stale is set when it leaves the cache, replaced or evicted.
	stale bool
	// readers counts the attempts that hold it. Evicting it would make them run
	// again, and one that reads more than the cache holds would never end.
	readers int
	// loading is closed, and set to nil, when the store has answered.
	loading chan struct{}

	older, newer *entry
}

func (e *entry) cost() int { return len(e.key) + len(e.value) + entryOverhead }

// absentShare is how much smaller the room for keys without a record is. Most are
// of deleted records, which nobody asks for again.
const absentShare = 32

// ring is entries in the order of their use. head.newer is the least recent.
type ring struct {
	head        entry
	size, limit int
}

func (r *ring) init(limit int) { r.head.older, r.head.newer, r.limit = &r.head, &r.head, limit }

func (db *DB) ringOf(e *entry) *ring {
	if e.found {
		return &db.present
	}
	return &db.absent
}

func (db *DB) link(e *entry) {
	r := db.ringOf(e)
	e.older, e.newer = r.head.older, &r.head
	e.older.newer, r.head.older = e, e
	r.size += e.cost()
}

func (db *DB) unlink(e *entry) {
	e.older.newer, e.newer.older = e.newer, e.older
	db.ringOf(e).size -= e.cost()
}

func (db *DB) remove(e *entry) {
	db.unlink(e)
	e.stale, e.older, e.newer = true, nil, nil
	delete(db.entries, e.key)
}

func (db *DB) insert(e *entry) {
	if old := db.entries[e.key]; old != nil {
		db.remove(old)
	}
	db.trim(&db.present)
	db.trim(&db.absent)
	db.spill.drop(e.key)
	db.entries[e.key] = e
	db.link(e)
}

func (db *DB) trim(r *ring) {
	for next := r.head.newer; r.size > r.limit && next != &r.head && next.group <= db.durable; {
		oldest := next
		if next = oldest.newer; oldest.readers == 0 {
			db.remove(oldest)
			db.spill.put(oldest)
		}
	}
}
