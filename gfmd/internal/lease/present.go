package lease

import "github.com/furrowfs/furrow/internal/id"

// Present reports whether a client has a lease.
func (t *Table) Present(client id.Client) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.clients[client] != nil
}
