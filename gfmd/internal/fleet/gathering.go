package fleet

import "time"

// Gathering reports whether a server on record has yet to get its first lease from
// this run of gfmd, and may still have one from the last. For so long it is not
// known which servers are down.
func (f *Fleet) Gathering() bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	now := time.Now()
	for _, m := range f.members {
		if m.served == nil && !m.record.Retired && now.Before(m.leaseUntil) {
			return true
		}
	}
	return false
}
