package engine

import (
	"context"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// minBlock is the least that is read ahead; blocks grow to a Unit with the run.
	minBlock = 64 << 10
	// slack is how far the kernel's concurrent reads arrive out of order.
	slack = 4 * Unit
)

// block is a range that is read ahead. Its fields are final once ready is closed.
type block struct {
	offset, end int64
	buffer      *pool.Buffer
	// filled is less than the range if the read failed, or met the end of the file.
	filled int
	err    error
	// unchecked is the sums of data that went straight to a reader, and left the block empty.
	unchecked sums.List
	ready     chan struct{}
	users     atomic.Int32
	// unread is guarded by stream.mu; so is setting call, if it was started promptly.
	unread int64
	call   *rpc.Started
}

func (b *block) release() {
	if b != nil && b.users.Add(-1) == 0 {
		b.buffer.Release()
	}
}

// stream follows one descriptor's reads. What it reads ahead is in proportion
// to what was read in sequence, less what was skipped, so a reader that jumps
// about gets only what it asks for.
type stream struct {
	mu sync.Mutex
	// next is where a sequential read would start, and run how far it has come.
	next, run  int64
	generation uint64
	// blocks are in order; frontier is the end of the last one ever started.
	blocks   []*block
	frontier int64
	// used is cleared by each sweep for idle streams.
	used bool
	idle time.Duration
	// diverted says that the latest read came straight from the socket.
	diverted atomic.Bool
}

// reach is how far to run ahead. What waits in a socket takes no room in the processor's cache.
func (s *stream) reach(w *window) int64 {
	if s.diverted.Swap(false) {
		return max(w.bytes(), 2*narrowWindow()*Unit)
	}
	return w.bytes()
}

func (s *stream) dropLocked() {
	for _, b := range s.blocks {
		b.release()
	}
	s.blocks, s.frontier = nil, 0
}

func (s *stream) drop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropLocked()
}

func (s *stream) dropIfIdle() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.idle += timing.Tick / 2; s.used {
		s.used, s.idle = false, 0
	} else if s.idle > timing.Silence {
		s.dropLocked()
		s.run = min(s.run, minBlock)
	}
}

// follow notes a read, and reports whether it continues a run.
func (s *stream) follow(offset, end int64, generation uint64, window int64) bool {
	gap := offset - s.next
	continues := s.run > 0 && generation == s.generation && (gap == 0 || len(s.blocks) > 0 && gap > -slack && gap < min(s.run, slack))
	s.run = min(s.run, 2*window)
	if s.used = true; !continues {
		s.dropLocked()
		s.next, s.run, s.generation = end, end-offset, generation
		return false
	}
	s.next, s.run = max(s.next, end), s.run+end-offset-max(gap, 0)
	s.blocks = slices.DeleteFunc(s.blocks, func(b *block) bool {
		behind := b.unread <= 0 || b.end < offset-slack
		if behind {
			b.release()
		}
		return behind
	})
	return true
}

// readAhead serves a read from blocks, if it is part of a run and that works out.
func (f *File) readAhead(ctx context.Context, p []byte, offset, size int64, generation uint64, v *View) (served bool, err error) {
	s, end := &f.stream, offset+int64(len(p))
	reach := s.reach(&f.node.window)
	s.mu.Lock()
	if !s.follow(offset, end, generation, reach) || f.closed.Load() {
		s.mu.Unlock()
		return false, nil
	}
	f.extend(offset, min(s.next+min(s.run, reach), size), size)
	at := offset
	for _, b := range s.blocks {
		if at < end && b.offset <= at && at < b.end && v.count < maxParts {
			next := min(end, b.end)
			b.users.Add(1)
			b.unread -= next - at
			v.blocks[v.count], v.parts[v.count] = b, b.buffer.B[at-b.offset:next-b.offset]
			v.count, at = v.count+1, next
		}
	}
	s.mu.Unlock()
	served, start := at == end, time.Time{}
	for _, b := range v.blocks[:v.count] {
		if start.IsZero() && !ready.Closed(b.ready) {
			start = time.Now()
		}
		diverted, attend := false, b.call.Attend
		if v.copies && b.offset == offset && b.end == end {
			attend = func() { diverted = b.call.Divert(p) }
		}
		served = served && f.node.awaitUnit(ctx, attend, b.ready) == nil
		if served && diverted && b.unchecked.Matches(p, int(offset%f.node.chunkSize)) {
			v.Release()
			v.parts[0], v.count = p, 1
			s.diverted.Store(true)
			return true, nil
		}
		served = served && b.offset+int64(b.filled) >= min(end, b.end)
		// After a failure the reader asks for itself, which may miss the damage,
		// unless it has already waited out the servers.
		if !served && !start.IsZero() && ready.Closed(b.ready) && time.Since(start) > f.node.engine.options.Deadline/2 {
			err = b.err
			break
		}
	}
	if !served {
		v.Release()
	}
	return served, err
}

// extend starts blocks up to until. The caller holds the stream's lock.
func (f *File) extend(from, until, size int64) {
	s, n := &f.stream, f.node
	for s.frontier = max(s.frontier, from); s.frontier < until; {
		step := min(max(int64(1)<<bits.Len64(uint64(min(s.run, Unit))), minBlock), Unit)
		b := &block{offset: s.frontier, end: min(s.frontier-s.frontier%step+step, size), ready: make(chan struct{})}
		n.mu.Lock()
		unstored := n.pending(b.offset, b.end) != nil
		n.mu.Unlock()
		if unstored {
			return
		}
		if b.buffer = n.bufferFor(b.offset, int(b.end-b.offset)); b.buffer == nil {
			return
		}
		b.users.Store(2)
		s.blocks, s.frontier, b.unread = append(s.blocks, b), b.end, b.end-b.offset
		if n.startRead(b) {
			continue
		}
		n.engine.spawn(func() {
			b.filled, b.err = n.readPiece(n.engine.ctx, b.buffer.B, b.offset, n.engine.wholeFor(b.buffer.B))
			close(b.ready)
			b.release()
		})
	}
}
