package txn

// Version rises by one with each commit.
type Version uint64

// Version returns that of the latest commit that is durable.
func (db *DB) Version() Version {
	db.mu.Lock()
	defer db.mu.Unlock()
	return Version(db.durable)
}
