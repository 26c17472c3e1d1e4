package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/ready"
)

const (
	// loneWindow is how many Units on their way are of use with one server.
	loneWindow = 8
	// slowUnit is a wait for one Unit that is several times longer than a copy of it.
	slowUnit = 2 * time.Millisecond
	// longestQueue bounds how long a window takes to drain.
	longestQueue = 2 * time.Second
	// slowMemory is how long slow servers are remembered.
	slowMemory = time.Minute
)

// narrowWindow is how many Units a stream keeps on their way while its server
// keeps up. More than there are cores for would only leave the processor's cache.
func narrowWindow() int64 {
	if ready.FewCores() {
		return 3
	}
	return loneWindow
}

// window is how far a file's streams run ahead or behind. While they have to
// wait it widens: with several servers, until it spans several chunks.
type window struct {
	// extra is in sixteenths of a Unit.
	extra atomic.Int64
}

func (w *window) bytes() int64 { return (narrowWindow() + w.extra.Load()/16) * Unit }

// awaitUnit waits for a transfer that a stream cannot go on without.
func (n *node) awaitUnit(ctx context.Context, attend func(), done <-chan struct{}) error {
	if ready.Closed(done) {
		return nil
	}
	start := time.Now()
	attend()
	if err := await(ctx, done); err != nil {
		return err
	}
	waited, w := time.Since(start), &n.window
	widest := min(max(8*n.chunkSize, 32*Unit), n.engine.options.BufferMemory/2)
	if n.engine.links.Count() <= 1 {
		widest = loneWindow * Unit
	}
	switch units := w.bytes() / Unit; {
	case waited*time.Duration(units) > longestQueue*loneWindow:
		w.extra.Store(w.extra.Load() / 2)
	case waited > slowUnit && w.bytes() < widest && waited*time.Duration(units) < longestQueue:
		w.extra.Add(min(8*Unit, widest-w.bytes()) / Unit * 16)
	case waited < slowUnit/2 && units > narrowWindow():
		w.extra.Add(-1)
	}
	return nil
}

// pace notices when requests that wait for their servers take far longer than
// a copy would. Going through the buffers then keeps the link busy between them.
type pace struct {
	slowInARow atomic.Int32
	slowSince  atomic.Pointer[time.Time]
}

func (p *pace) observe(bytes int, took time.Duration) {
	switch {
	case bytes < Unit:
	case took < slowUnit*time.Duration(bytes/Unit):
		p.slowInARow.Store(0)
	case p.slowInARow.Add(1) >= 3:
		p.slowSince.Store(new(time.Now()))
	}
}

func (p *pace) slow() bool {
	since := p.slowSince.Load()
	return since != nil && time.Since(*since) < slowMemory
}

// wholeFor returns the request size to declare for one of the engine's own
// buffers. Where the servers are slow a copy is cheap, and a registration is not.
func (e *Engine) wholeFor(buffer []byte) int {
	if e.pace.slow() {
		return 1
	}
	return len(buffer)
}
