package gfsd

import (
	"sync"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	// A link is slow, and worth compressing for, after slowVotes forwards in a
	// row that took longer than slowLatency plus their size at slowRate.
	slowVotes   = 8
	slowLatency = 2 * time.Millisecond
	slowRate    = 50 << 20
	// tellingSize is the least payload whose quick arrival shows a fast link.
	tellingSize = 4 << 10
	// maxSkips bounds how many writes pass between two tries of an encoding
	// that has not paid.
	maxSkips = 128
)

// plan is how to encode one write for one link.
type plan struct {
	encoding pb.Encoding
	// compress says whether parity's runs are compressed too.
	compress bool
	// worthwhile is the share of the plain size that the result must stay under.
	worthwhile float64
}

// chooser remembers what the auto encoding has observed of each link.
type chooser struct {
	mu    sync.Mutex
	links map[id.Server]*history
}

func (c *chooser) link(server id.Server) *history {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.links == nil {
		c.links = map[id.Server]*history{}
	}
	if c.links[server] == nil {
		c.links[server] = new(history)
	}
	return c.links[server]
}

type history struct {
	mu                 sync.Mutex
	slowSeen           int
	parity, compressed backoff
}

// backoff spaces out the tries of something that keeps failing.
type backoff struct{ skips, left int }

func (b *backoff) due() bool {
	b.left = max(b.left-1, 0)
	return b.left == 0
}

func (b *backoff) note(paid bool) {
	if paid {
		b.skips, b.left = b.skips/4, 0
		return
	}
	b.skips = min(2*b.skips+1, maxSkips)
	b.left = b.skips
}

// plan chooses for a write; fresh means that it overwrites nothing. On a fast
// link, fresh data is never touched, and overwrites only while that pays.
func (h *history) plan(policy pb.Encoding, fresh bool) plan {
	switch policy {
	case pb.Encoding_ENCODING_FULL, pb.Encoding_ENCODING_COMPRESSED, pb.Encoding_ENCODING_PARITY:
		return plan{encoding: policy, compress: true, worthwhile: 1}
	default:
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	slow := h.slowSeen >= slowVotes
	switch {
	case !fresh && h.parity.due():
		return plan{encoding: pb.Encoding_ENCODING_PARITY, compress: slow, worthwhile: 0.5}
	case slow && h.compressed.due():
		return plan{encoding: pb.Encoding_ENCODING_COMPRESSED, worthwhile: 0.9}
	}
	return plan{encoding: pb.Encoding_ENCODING_FULL}
}

func (h *history) encoded(p plan, paid bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p.encoding == pb.Encoding_ENCODING_PARITY {
		h.parity.note(paid)
	} else {
		h.compressed.note(paid)
	}
}

func (h *history) sent(bytes int, took time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if took > slowLatency+time.Duration(bytes)*time.Second/slowRate {
		h.slowSeen = min(h.slowSeen+1, slowVotes)
	} else if bytes >= tellingSize {
		h.slowSeen = 0
	}
}
