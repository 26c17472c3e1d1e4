package store

import (
	"container/list"
	"time"

	"github.com/furrowfs/furrow/internal/sums"
)

// Chunks that nobody uses stay open, with their sums, within these bounds.
const (
	maxIdle      = 512
	maxIdleBytes = 32 << 20
	idleLife     = 10 * time.Second
	// Beyond maxSpentBytes, a spent chunk stays only for the pause between two calls of a stream.
	maxSpentBytes = 1 << 20
	spentLife     = 250 * time.Millisecond
)

// idlers are open chunks that nobody uses, the next to be closed first.
type idlers struct {
	chunks list.List
	bytes  int
}

// rest is a chunk's place among idlers.
type rest struct {
	among   *idlers
	element *list.Element
	until   time.Time
	bytes   int
}

func (l *idlers) add(c *Chunk, until time.Time) {
	c.rest = rest{l, l.chunks.PushBack(c), until, cap(c.table)}
	l.bytes += c.rest.bytes
}

func (l *idlers) oldest() *Chunk { return l.chunks.Front().Value.(*Chunk) }

func (l *idlers) due(now time.Time) bool {
	return l.chunks.Len() > 0 && !l.oldest().rest.until.After(now)
}

func (c *Chunk) wake() {
	if l := c.rest.among; l != nil {
		l.chunks.Remove(c.rest.element)
		l.bytes, c.rest = l.bytes-c.rest.bytes, rest{}
	}
}

// park lets a chunk that nobody uses rest, and returns those that must be closed
// to make room. A large one is spent if it was opened for upkeep, or has moved its
// whole length: loading its sums again is cheap beside that, and a long stream would
// otherwise fill the memory that is meant for scattered reads.
func (s *Store) park(c *Chunk) (closing []*Chunk) {
	now := time.Now()
	switch large := len(c.table) > sums.BlockSize; {
	case large && c.served == 0:
		s.spent.add(c, now)
		s.spent.chunks.MoveToFront(c.rest.element) // or it would wait behind a stream's
	case large && c.served >= c.table.Len():
		s.spent.add(c, now.Add(spentLife))
	default:
		s.idle.add(c, now.Add(idleLife))
	}
	for s.spent.bytes > maxSpentBytes && s.spent.due(now) {
		closing = append(closing, s.evict(&s.spent))
	}
	for s.idle.chunks.Len()+s.spent.chunks.Len() > maxIdle || s.idle.bytes+s.spent.bytes > maxIdleBytes {
		from := &s.idle
		if s.spent.bytes > maxSpentBytes || s.idle.chunks.Len() == 0 {
			from = &s.spent
		}
		closing = append(closing, s.evict(from))
	}
	return closing
}

func (s *Store) evict(from *idlers) *Chunk {
	c := from.oldest()
	c.wake()
	delete(s.open, c.id)
	return c
}

// Sweep closes the chunks that have long been idle.
func (s *Store) Sweep() { s.sweep(time.Now()) }

func (s *Store) closeIdle() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range []*idlers{&s.idle, &s.spent} {
		for l.chunks.Len() > 0 {
			s.evict(l).close()
		}
	}
}

func (s *Store) sweep(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.idle.due(now) {
		s.evict(&s.idle).close()
	}
	for s.spent.due(now.Add(-idleLife)) || s.spent.bytes > maxSpentBytes && s.spent.due(now) {
		s.evict(&s.spent).close()
	}
}
