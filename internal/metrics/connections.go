package metrics

import (
	"net"
	"net/http"
	"slices"
	"sync"
)

const maxConnections = 64

// connections bounds an endpoint's. A new one always gets in, at the cost of an
// old one, so peers that only hold connections cannot keep a health check out.
type connections struct {
	mu sync.Mutex
	// open has the one that changed its state last at the end.
	open []connection
}

type connection struct {
	net.Conn
	state http.ConnState
}

func (c *connections) changed(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.open, func(known connection) bool { return known.Conn == conn })
	switch {
	case i < 0 && state != http.StateNew:
		return // it has made way
	case i < 0 && len(c.open) == maxConnections:
		i = max(slices.IndexFunc(c.open, func(known connection) bool { return known.state != http.StateActive }), 0)
		c.open[i].Close()
	}
	if i >= 0 {
		c.open = slices.Delete(c.open, i, i+1)
	}
	if state != http.StateClosed && state != http.StateHijacked {
		c.open = append(c.open, connection{conn, state})
	}
}
