package engine

import (
	"context"
	"syscall"
	"time"
)

// View is the result of a read: either the caller's own buffer, or parts of
// blocks that were read ahead, which stay valid until Release.
type View struct {
	parts  [maxParts][]byte
	blocks [maxParts]*block
	count  int
	// copies says that the caller needs the data in its own buffer.
	copies bool
}

// maxParts is how many blocks one read can be served from.
const maxParts = 5

// Parts returns the data, in order.
func (v *View) Parts() [][]byte { return v.parts[:v.count] }

// Len returns the number of bytes read.
func (v *View) Len() (n int) {
	for _, part := range v.Parts() {
		n += len(part)
	}
	return n
}

// Release ends the use of the parts.
func (v *View) Release() {
	for _, b := range v.blocks {
		b.release()
	}
	*v = View{}
}

// ReadAt fills p. It comes back short, without an error, only at the end of the file.
func (f *File) ReadAt(ctx context.Context, p []byte, offset int64) (count int, err error) {
	v := View{copies: true}
	if err = f.Read(ctx, p, offset, &v); v.blocks[0] == nil {
		return v.Len(), err
	}
	for _, part := range v.Parts() {
		count += copy(p[count:], part)
	}
	v.Release()
	return count, nil
}

// Read is ReadAt for a caller that can do without the copy into p.
func (f *File) Read(ctx context.Context, p []byte, offset int64, v *View) error {
	n := f.node
	if err := f.usable(f.readable); err != nil || len(p) == 0 {
		return err
	}
	if offset < 0 {
		return syscall.EINVAL
	}
	size, generation, err := n.readable(ctx, offset, offset+min(int64(len(p)), max(MaxSize-offset, 0)))
	if err != nil || offset >= size {
		return err
	}
	whole := len(p)
	buffered := len(p) <= (maxParts-1)*Unit && !f.bypasses(p)
	p = p[:min(int64(whole), size-offset)]
	f.watch.count(len(p))
	if buffered {
		if served, err := f.readAhead(ctx, p, offset, size, generation, v); served || err != nil {
			return err
		}
	}
	start := time.Now()
	count, err := split(offset, len(p)).run(func(_, from, to int) (int, error) {
		return n.readPiece(ctx, p[from:to], offset+int64(from), whole)
	})
	n.engine.pace.observe(count, time.Since(start))
	v.parts[0], v.count = p[:count], 1
	return err
}

// readable returns once the servers have this client's writes to the range. A
// reader at the end of the file looks whether it has grown.
func (n *node) readable(ctx context.Context, offset, end int64) (size int64, generation uint64, err error) {
	n.mu.Lock()
	outdated := end > n.size() && time.Since(n.asked) > n.engine.options.AttrLife
	if n.lost == nil && !outdated && n.pending(offset, end) == nil && n.failedFrom == never {
		defer n.mu.Unlock()
		return n.size(), n.generation, nil
	}
	err = n.lost
	if n.mu.Unlock(); err == nil && outdated {
		_, _, err = n.engine.fetchAttr(ctx, n.ino)
	}
	if err == nil {
		err = n.order.lock(ctx)
	}
	if err != nil {
		return 0, 0, err
	}
	defer n.order.unlock()
	err = n.drain(ctx, offset, end)
	n.mu.Lock()
	defer n.mu.Unlock()
	// The size still counts a write that failed, which would read as zeros.
	if err == nil && n.failedFrom < end {
		n.mu.Unlock()
		err = n.publish(ctx, quietly, 0)
		n.mu.Lock()
	}
	return n.size(), n.generation, err
}
