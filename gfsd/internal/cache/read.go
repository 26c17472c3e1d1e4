package cache

import (
	"bytes"
	"errors"
	"os"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/sums"
)

const (
	// A reader waits for a copy that is arriving if that has come to within reach
	// of what it wants, and for as long as it never stands still for stall.
	reach = 16 << 20
	// overtaking is how many reads of a stream may arrive before an earlier one.
	overtaking = 8
	stall      = 500 * time.Millisecond
)

// ErrMiss is the only error of Read: the reader should turn to a replica.
var ErrMiss = errors.New("the pool has no copy of this content")

// Extent is bytes of a copy that have arrived.
type Extent struct {
	pool *Pool
	copy *Copy
	// start is at the block that offset lies in; sums are from there on.
	start, offset, n int
	sums             sums.List
}

// Find returns n bytes at offset, which lie within the content. It hurries a
// copy that has not arrived, and gives that source to fetch from.
func (p *Pool) Find(content Content, offset, n int, source Source) (Extent, error) {
	p.mu.Lock()
	defer p.unlock()
	c := p.at(content.Place)
	if c == nil {
		p.lacks(content.Place)
	}
	if c == nil || c.Content != content || !p.hurry(c, offset, n, source) {
		return Extent{}, ErrMiss
	}
	if p.held.MoveToBack(c.element); c.reason.prefetched() {
		useful := min(n, c.arrived-c.served)
		c.served, p.stats.Useful = c.served+useful, p.stats.Useful+int64(useful)
	}
	first := offset / sums.BlockSize
	list := bytes.Clone(c.table[first*sums.Size:][:sums.Count(offset, n)*sums.Size])
	return Extent{p, c, first * sums.BlockSize, offset, n, list}, nil
}

// hurry reports whether n bytes at offset have arrived. A reader who jumps ahead
// is better served by a replica than by waiting for all that it skipped.
func (p *Pool) hurry(c *Copy, offset, n int, source Source) bool {
	end := offset + n
	if c.arrived >= end {
		c.wanted = max(c.wanted, end)
		return true
	}
	if offset > max(c.arrived, c.wanted)+overtaking*n || end > c.arrived+reach || !c.urgent && p.urgent >= maxUrgent {
		return false
	}
	switch c.source, c.wanted = source, max(c.wanted, end); {
	case c.urgent:
	case c.in == &p.held:
		p.setUrgent(c, true)
	default:
		c.urgent = true
		p.start(c)
	}
	for seen, until := -1, (time.Time{}); c.in != nil && c.arrived < end; p.await(until) {
		if c.arrived > seen {
			seen, until = c.arrived, time.Now().Add(stall)
		} else if !time.Now().Before(until) {
			p.drop(c)
			break
		}
	}
	return c.in != nil
}

// Read fills buf, and returns the sums of its pieces. Whole blocks are left for
// the reader to check, unless it says verify. A copy that fails is dropped.
func (x Extent) Read(buf []byte, verify bool) (sums.List, error) {
	end := min(x.start+x.sums.Len()*sums.BlockSize, x.copy.Length)
	blocks, aligned := buf, end-x.start == x.n
	if !aligned {
		blocks = make([]byte, end-x.start)
	}
	f, err := os.Open(x.copy.path)
	if err == nil {
		_, err = f.ReadAt(blocks, int64(x.start))
		f.Close()
	}
	if err != nil || (verify || !aligned) && !x.sums.Matches(blocks, x.start) {
		x.pool.mu.Lock()
		defer x.pool.unlock()
		x.pool.drop(x.copy)
		return nil, ErrMiss
	}
	if aligned {
		return x.sums, nil
	}
	copy(buf, blocks[x.offset-x.start:])
	return sums.Compute(buf, x.offset), nil
}

// Hit is what an open found.
type Hit struct {
	// Found is set if the pool serves it, and Prefetched if that is not for frequent reads.
	Found, Prefetched bool
	// Late says that the copy had not wholly arrived.
	Late bool
}

// Opened notes that a client has opened a file, and whether it was sent here. If
// not, it is too late to go on prefetching the first chunk.
func (p *Pool) Opened(ino id.Ino, sentHere bool) Hit {
	p.mu.Lock()
	defer p.unlock()
	c := p.at(Place{Ino: ino})
	switch {
	case c == nil:
	case !sentHere:
		if c.reason == Predicted && !c.whole && !c.urgent {
			p.drop(c)
		}
	case c.through && !c.opened:
		c.opened = true
	default:
		if c.opened = true; c.in == &p.held {
			p.held.MoveToBack(c.element)
		}
		return Hit{Found: true, Prefetched: c.reason.prefetched(), Late: !c.whole}
	}
	return Hit{}
}

// Skimmed notes that a reader who was sent here left most of a file unread. That
// ends the copies that were only promised to it. It reports whether a prediction was wasted.
func (p *Pool) Skimmed(ino id.Ino) bool {
	p.mu.Lock()
	defer p.unlock()
	for _, c := range p.files[ino] {
		if c.through && !c.whole {
			p.drop(c)
		}
	}
	c := p.at(Place{Ino: ino})
	return c != nil && c.reason == Predicted && c.served < c.Length/2
}
