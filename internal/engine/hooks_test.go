package engine

import (
	"context"
	"sync"
	"testing"
)

// These let tests stop between two steps that no caller can come between.

// TakeLayout does what a write to the first chunk does before it sends.
func (f *File) TakeLayout(ctx context.Context) error {
	_, err := f.node.chunk(ctx, f.node.engine.patience(), &need{write: true})
	return err
}

// HasLayout reports whether a write to the first chunk could be sent without asking gfmd.
func (f *File) HasLayout() bool {
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	return f.node.layouts[0] != nil
}

// AheadErrors returns why the blocks that are being read ahead failed.
func (f *File) AheadErrors() (errs []error) {
	f.stream.mu.Lock()
	defer f.stream.mu.Unlock()
	for _, b := range f.stream.blocks {
		<-b.ready
		errs = append(errs, b.err)
	}
	return errs
}

// PublishAround publishes as the background does, while a write at offset is on
// its way. It reports whether that was possible without waiting for the write.
func (f *File) PublishAround(ctx context.Context, offset int64) (bool, error) {
	n, w := f.node, &write{offset: offset, end: offset + 1}
	if err := n.order.lock(ctx); err != nil {
		return false, err
	}
	defer n.order.unlock()
	if err := n.takeOff(ctx, w); err != nil {
		return false, err
	}
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.land(w)
	}()
	return n.publishProgress(ctx)
}

// Tails returns how many chunks are still to be cut.
func (f *File) Tails() int { return len(f.node.dueTails()) }

// HoldBackground keeps the background from publishing.
func (f *File) HoldBackground() { f.node.tending.Store(true) }

// KeepToken keeps the background from handing the append token over.
func (f *File) KeepToken() { f.node.recalling.Store(true) }

// FallSilent cuts the client off from gfmd, until the test ends at the latest.
func (e *Engine) FallSilent(t *testing.T) (comeBack func()) {
	_ = e.session.connecting.lock(context.Background())
	e.session.resync()
	comeBack = sync.OnceFunc(e.session.connecting.unlock)
	t.Cleanup(comeBack)
	return comeBack
}
