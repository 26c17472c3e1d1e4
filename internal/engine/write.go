package engine

import (
	"context"
	"slices"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// MaxSize is the largest file.
	MaxSize = 1 << 62
	// bypassFrom is the size from which a request's own pipeline is deep enough
	// to beat a copy through the buffers, which overlaps one request with the next.
	bypassFrom = 4 * Unit
	// writesPerUnit is how many small writes count as much against the window as a Unit.
	writesPerUnit = 16
)

var (
	errWritesLost = fault.New(syscall.EIO, "a file server lost power, or failed to sync, and may have lost writes to this file")
	errForfeit    = fault.New(syscall.EIO, "writes to this file were dropped, as the client was out of touch for longer than its lease")
)

// write is a range that is gathered or flying. Flying writes never overlap.
type write struct {
	offset, end int64
	// buffer is nil if the caller waits for the write, with its own memory.
	buffer *pool.Buffer
	done   chan struct{}
	// call, guarded by order, is set if it was started promptly.
	call *rpc.Started
}

func (w *write) data() []byte { return w.buffer.B[:w.end-w.offset] }

func (w *write) overlaps(offset, end int64) bool { return w != nil && w.offset < end && offset < w.end }

// WriteAt writes all of p, or returns an error. Small writes are gathered, and a
// failure to store them shows in a later write, Flush, Sync or Close.
func (f *File) WriteAt(ctx context.Context, p []byte, offset int64) (int, error) {
	return f.writeInTurn(ctx, turn{order: f.node.order}, p, offset)
}

// WriteFrom is WriteAt for a caller that has no more use for the scratch buffer
// that p lies in, if any, and that calls Push afterwards.
func (f *File) WriteFrom(ctx context.Context, scratch *pool.Buffer, p []byte, offset int64) (int, error) {
	return f.writeInTurn(ctx, turn{order: f.node.order, scratch: scratch, pushes: true}, p, offset)
}

func (f *File) writeInTurn(ctx context.Context, t turn, p []byte, offset int64) (int, error) {
	if err := f.usable(f.writable); err != nil || len(p) == 0 {
		return 0, err
	}
	defer t.end()
	return f.write(ctx, &t, p, offset)
}

// Push sends a gathered Unit that is complete, unless that means a long wait.
func (f *File) Push() {
	n := f.node
	if n.order.lock(ended) != nil {
		return
	}
	defer n.order.unlock()
	if w := n.gathered; w != nil && w.end%Unit == 0 {
		_ = n.launch(ended, rpc.AtOnce) // the next write, or a flush, sends it otherwise
	}
}

// turn is one writer's hold on the order lock. Unless it is atomic, it ends
// while the writer waits for the servers, so that others can write elsewhere.
type turn struct {
	order        mutex
	held, atomic bool
	// scratch and pushes are as in WriteFrom.
	scratch *pool.Buffer
	pushes  bool
}

func (t *turn) take(ctx context.Context) (err error) {
	if !t.held {
		err = t.order.lock(ctx)
		t.held = err == nil
	}
	return err
}

func (t *turn) end() {
	if t.held {
		t.held = false
		t.order.unlock()
	}
}

func (f *File) write(ctx context.Context, t *turn, p []byte, offset int64) (done int, err error) {
	n := f.node
	for err == nil && done < len(p) {
		var count int
		if err = t.take(ctx); err != nil {
			break
		}
		if count, err = f.admit(ctx, offset+int64(done), len(p)-done); err != nil {
			break
		}
		part, at := p[done:][:count], offset+int64(done)
		if count = 0; !f.bypasses(p) {
			count, err = n.gather(ctx, t, part, at)
		}
		if err == nil && count < len(part) {
			part, at, done = part[count:], at+int64(count), done+count
			count, err = n.direct(ctx, t, split(at, len(part)), func(from, to int) (receipt, error) {
				return n.writePiece(ctx, part[from:to], at+int64(from), len(p))
			})
		}
		done += count
	}
	return done, err
}

// bypasses reports whether p goes straight to or from the servers.
func (f *File) bypasses(p []byte) bool {
	e := f.node.engine
	switch inPlace, promised := e.links.InPlace(p); {
	case f.Unbuffered, promised:
		return true
	case e.options.BufferAll:
		return false
	default:
		return (inPlace || len(p) >= bypassFrom) && !e.pace.slow()
	}
}

// admit returns how many of count bytes at offset may be written now.
func (f *File) admit(ctx context.Context, offset int64, count int) (int, error) {
	n := f.node
	switch {
	case f.closed.Load():
		return 0, f.usable(true)
	case offset < 0:
		return 0, syscall.EINVAL
	case offset >= MaxSize:
		return 0, syscall.EFBIG
	}
	count = int(min(int64(count), MaxSize-offset))
	n.mu.Lock()
	troubled, limited := n.lost != nil || n.failures != f.failures || n.failedFrom != never || len(n.tails) > 0, n.room != nil
	n.mu.Unlock()
	if troubled {
		if err := f.failed(); err != nil {
			return 0, err
		}
		// An earlier failure must be dealt with before it can affect this write.
		if err := n.publish(ctx, quietly, 0); err != nil {
			return 0, err
		}
	}
	if limited {
		return n.withinQuota(ctx, offset, count)
	}
	return count, nil
}

// gather copies p into buffers, and sends those that are complete. It takes less
// than all only if the client is out of buffers.
func (n *node) gather(ctx context.Context, t *turn, p []byte, offset int64) (done int, err error) {
	for done < len(p) {
		at, w := offset+int64(done), n.gathered
		limit := at - at%Unit + Unit
		part := p[done:][:min(int64(len(p)-done), limit-at)]
		end := at + int64(len(part))
		if w != nil && (at < w.offset || at > w.end || w.offset < limit-Unit) {
			if err := n.launch(ctx, rpc.AtLeisure); err != nil {
				return done, err
			}
			w = nil
		}
		if kept := n.keep(t, w, p[done:], at); kept != nil {
			w = &write{offset: at, end: at, buffer: kept}
		} else if w = n.roomFor(w, at, end); w == nil {
			return done, nil
		} else {
			copy(w.buffer.B[at-w.offset:], part)
		}
		n.mu.Lock()
		n.gathered, w.end = w, max(w.end, end)
		n.accept(at, end)
		n.mu.Unlock()
		// The part is accepted either way; a buffer that stays is sent by the next call.
		if done += len(part); w.end == limit && (done < len(p) || !t.pushes) && n.launch(ctx, rpc.AtOnce) != nil && done < len(p) {
			return done, ctx.Err()
		}
	}
	return done, nil
}

// keep returns p's own memory as a buffer, where p is most of a new write that
// can grow there to the end of its Unit. A copy in shared memory is better still.
func (n *node) keep(t *turn, w *write, p []byte, at int64) *pool.Buffer {
	room := int(Unit - at%Unit)
	if w != nil || t.scratch == nil || len(p) <= Unit/2 || len(p) > room || cap(p) < room {
		return nil
	}
	if shared := n.borrowBuffer(at, room); shared != nil {
		copy(shared.B, p)
		return shared
	}
	// A scratch buffer is twice its data, which a wide window cannot afford.
	if n.window.bytes() > n.engine.options.BufferMemory/8 {
		return nil
	}
	return n.engine.buffers.Keep(t.scratch, p[:room:room])
}

// roomFor returns w, or a new write if w is nil, with a buffer that reaches to end.
func (n *node) roomFor(w *write, at, end int64) *write {
	if w == nil {
		w = &write{offset: at, end: at}
	}
	need := int(end - w.offset)
	if w.buffer != nil && need <= len(w.buffer.B) {
		return w
	}
	// A lone small write gets a small buffer; a stream soon gets a whole Unit.
	if w.buffer != nil {
		need *= 8
	} else if at >= Unit && at%Unit == 0 && at == n.streamEnd {
		need = Unit
	}
	buffer := n.bufferFor(w.offset, min(need, int(Unit-w.offset%Unit)))
	if buffer == nil {
		return nil
	}
	if buffer.B = buffer.B[:cap(buffer.B)]; w.buffer != nil {
		copy(buffer.B, w.buffer.B[:w.end-w.offset])
		w.buffer.Release()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	w.buffer = buffer
	return w
}

// accept makes a write show in the file's attributes. The caller holds mu.
func (n *node) accept(offset, end int64) {
	now := time.Now()
	if n.mtime == 0 {
		n.dirtySince = now
	}
	n.grown += n.beyondEnd(offset, end)
	n.end, n.mtime = max(n.end, end), now.UnixNano()
	n.generation++
}

// beyondEnd returns the bytes of the blocks past the file's last that a write touches.
func (n *node) beyondEnd(offset, end int64) int64 {
	return max(roundUp(end)-max(offset-offset%sums.BlockSize, roundUp(n.size())), 0)
}

// launch sends the gathered write, if any, in the background. The caller holds order.
func (n *node) launch(ctx context.Context, haste rpc.Haste) error {
	w := n.gathered
	if w == nil {
		return nil
	}
	if err := n.takeOff(ctx, w); err != nil {
		return err
	}
	if n.streamEnd = w.end; !n.startWrite(w, haste) {
		n.engine.spawn(func() { n.store(w) })
	}
	return nil
}

func (n *node) store(w *write) {
	r, err := n.writePiece(n.engine.ctx, w.data(), w.offset, n.engine.wholeFor(w.data()))
	n.settle(w, r, err)
}

// settle ends the flight of a gathered write.
func (n *node) settle(w *write, r receipt, err error) {
	n.mu.Lock()
	if n.land(w); err == nil {
		n.record(r)
	} else {
		n.fail(err, w.offset)
	}
	n.mu.Unlock()
	w.buffer.Release()
}

// takeOff makes w fly, once it overlaps none that do and there is room.
func (n *node) takeOff(ctx context.Context, w *write) error {
	for {
		n.mu.Lock()
		blocker := n.blocker(w)
		if blocker == nil {
			w.done = make(chan struct{})
			n.flying, n.gathered = append(n.flying, w), nil
			n.mu.Unlock()
			return nil
		}
		n.mu.Unlock()
		if err := n.awaitUnit(ctx, blocker.call.Attend, blocker.done); err != nil {
			return err
		}
	}
}

func (n *node) blocker(w *write) *write {
	var oldest *write
	var count, bytes int64
	for _, other := range n.flying {
		if other.overlaps(w.offset, w.end) {
			return other
		}
		if other.buffer != nil && w.buffer != nil {
			if count, bytes = count+1, bytes+other.end-other.offset; oldest == nil {
				oldest = other
			}
		}
	}
	if max(count*Unit/writesPerUnit, bytes) < n.window.bytes() {
		return nil
	}
	return oldest
}

// land ends a write's flight. The caller holds mu.
func (n *node) land(w *write) {
	n.flying = slices.DeleteFunc(n.flying, func(other *write) bool { return other == w })
	close(w.done)
}

// fail records that accepted writes from offset on may be missing. The caller holds mu.
func (n *node) fail(err error, offset int64) {
	if interrupted(err) {
		err = fault.New(syscall.EIO, "the client was closed before the data was stored")
	}
	if n.failedFrom == never {
		n.engine.options.Log.Error("a write failed", "inode", n.ino, "error", err)
	}
	n.failures, n.failure, n.failedFrom = n.failures+1, err, min(n.failedFrom, offset)
	index, _ := n.locate(offset)
	n.noteTail(index)
	n.generation++
}

// direct makes a change from the caller's own memory, in a pipeline of pieces,
// and waits for it. Only the unbroken run from its start counts as written.
func (n *node) direct(ctx context.Context, t *turn, p pieces, send func(from, to int) (receipt, error)) (int, error) {
	w := &write{offset: p.offset, end: p.offset + int64(p.count)}
	if err := n.launch(ctx, rpc.AtOnce); err != nil {
		return 0, err
	}
	if err := n.takeOff(ctx, w); err != nil {
		return 0, err
	}
	if !t.atomic {
		t.end()
	}
	start := time.Now()
	receipts := make([]receipt, p.len())
	done, err := p.run(func(i, from, to int) (_ int, err error) {
		if receipts[i], err = send(from, to); err != nil {
			return 0, err
		}
		return to - from, nil
	})
	n.engine.pace.observe(done, time.Since(start))
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.land(w); done > 0 {
		n.accept(p.offset, p.offset+int64(done))
	}
	for i, r := range receipts {
		if _, to := p.at(i); to <= done {
			n.record(r)
		} else if r.layout != nil {
			n.busy.Add(-1)
			n.noteTail(id.Index(r.layout.Index))
		}
	}
	n.generation++
	return done, err
}

// pending returns a write in the range that the servers may not have yet. The
// caller holds mu.
func (n *node) pending(offset, end int64) *write {
	if n.gathered.overlaps(offset, end) {
		return n.gathered
	}
	for _, w := range n.flying {
		if w.overlaps(offset, end) {
			return w
		}
	}
	return nil
}

// drain returns once the servers have every accepted write in the range. The
// caller holds order.
func (n *node) drain(ctx context.Context, offset, end int64) error {
	if n.gathered.overlaps(offset, end) {
		if err := n.launch(ctx, rpc.AtOnce); err != nil {
			return err
		}
	}
	for {
		n.mu.Lock()
		w := n.pending(offset, end)
		n.mu.Unlock()
		if w == nil {
			return nil
		}
		w.call.Attend()
		if err := await(ctx, w.done); err != nil {
			return err
		}
	}
}
