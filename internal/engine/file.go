package engine

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/locks"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// File is one open of a regular file, safe for concurrent use.
type File struct {
	// Unbuffered, if set before first use, makes every read and write go to the
	// servers and return only when they have answered.
	Unbuffered bool

	node               *node
	handle             id.Handle
	readable, writable bool
	ticket             []byte
	// failures is the node's count when it was opened. Once that has risen, its
	// writes fail for good: one that it accepted may be missing.
	failures uint64
	closed   atomic.Bool
	stream   stream
	watch    *watch
	// parked is set while the order lock is kept for the rest of an append.
	parked atomic.Pointer[time.Timer]

	// users counts the open itself and the calls that borrow it. It and owners,
	// who have locked through it, are guarded by node.mu.
	users  int
	owners []locks.Owner
}

// Opened is the result of an open.
type Opened struct {
	Attr
	// File is nil if the name is not a regular file's.
	File    *File
	Created bool
	// Target is that of a symbolic link.
	Target []byte
}

// Open opens, and perhaps creates, the file that q names.
func (e *Engine) Open(ctx context.Context, c Caller, q *pb.OpenRequest) (Opened, error) {
	q.Header, q.Handle = new(pb.Header), e.lastHandle.Add(1)
	var f *File
	asked := time.Now()
	record := func(reply *pb.OpenReply) {
		if reply.Ticket != nil {
			f = e.enter(q, reply, asked)
		}
	}
	send := ask[*pb.OpenRequest, *pb.OpenReply]
	if q.Create {
		send = change
	}
	reply, err := send(ctx, e, c, rpc.Open, q, record)
	if errors.Is(err, syscall.ENFILE) { // gfmd hears of closes late
		e.awaitReleases(ctx)
		reply, err = send(ctx, e, c, rpc.Open, q, record)
	}
	if err != nil {
		return Opened{}, err
	}
	if reply.Dir != nil {
		e.learn(reply.Dir, asked)
	}
	return Opened{Attr: e.learn(reply.Attr, asked), File: f, Created: reply.Dir != nil, Target: reply.Target}, nil
}

func (e *Engine) enter(q *pb.OpenRequest, reply *pb.OpenReply, asked time.Time) *File {
	e.mu.Lock()
	defer e.mu.Unlock()
	a := cachedAttr{reply.Attr, asked}
	n := e.nodes[id.Ino(reply.Attr.Ino)]
	if n == nil {
		// A close on this client may have published more since gfmd answered.
		n = newNode(e, e.attrs.merge(a))
		e.nodes[n.ino] = n
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.adopt(a)
	if len(n.files) == 0 && reply.First != nil && n.attr.DataVersion == reply.Attr.DataVersion {
		n.install(reply.First, reply.Attr)
	}
	if q.Write && n.mtime == 0 {
		n.room = reply.Room
	}
	f := &File{
		node: n, handle: id.Handle(q.Handle), readable: q.Read || q.Execute || !q.Write, writable: q.Write,
		ticket: reply.Ticket, failures: n.failures, users: 1, watch: e.watchFor(q, reply),
	}
	n.files = append(n.files, f)
	return f
}

// Ino returns the file's inode number.
func (f *File) Ino() id.Ino { return f.node.ino }

// usable checks that the file is open and allows the access.
func (f *File) usable(allowed bool) error {
	switch {
	case f.closed.Load():
		return fs.ErrClosed
	case !allowed:
		return syscall.EBADF
	}
	return nil
}

// failed returns why a write that this open could have made is missing, if one is.
func (f *File) failed() error {
	n := f.node
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case n.lost != nil:
		return n.lost
	case n.failures != f.failures:
		return n.failure
	}
	return nil
}

// Flush returns once every live replica has the file's writes, and any client
// that opens it sees them.
func (f *File) Flush(ctx context.Context) error {
	if !f.writable {
		return nil
	}
	if f.unpark() {
		f.node.order.unlock()
	}
	if err := f.node.flush(ctx, checked); err != nil {
		return err
	}
	return f.failed()
}

// Sync is Flush, and puts the whole file on the disks of its replicas.
func (f *File) Sync(ctx context.Context) error {
	if err := f.usable(true); err != nil {
		return err
	}
	if err := f.node.flush(ctx, synced); err != nil {
		return err
	}
	return f.failed()
}

// Close flushes, and gives up the locks that were taken through this open. If
// ctx ends first, that goes on in the background.
func (f *File) Close(ctx context.Context) error {
	if f.closed.Swap(true) {
		return fs.ErrClosed
	}
	f.stream.drop()
	f.reportClose()
	e := f.node.engine
	err := f.finish(ctx)
	if interrupted(err) && e.ctx.Err() == nil {
		e.spawn(func() {
			_ = f.finish(e.ctx) // nobody is left to tell
			f.giveBack()
		})
		return err
	}
	f.giveBack()
	return err
}

// TryClose closes the file if that needs no waiting, and reports whether it did.
func (f *File) TryClose() (closed bool, err error) {
	n := f.node
	n.mu.Lock()
	idle := len(f.owners) == 0 && (!f.writable || n.mtime == 0 && len(n.tails) == 0 && len(n.flying) == 0 && time.Since(n.checked) < recentCheck/2)
	if n.mu.Unlock(); !idle {
		return false, nil
	}
	return true, f.Close(ended)
}

func (f *File) finish(ctx context.Context) error {
	err := f.Flush(ctx)
	f.node.mu.Lock()
	owners := slices.Clone(f.owners)
	f.node.mu.Unlock()
	for _, owner := range owners {
		if failure := f.node.unlockAll(ctx, owner); interrupted(failure) {
			return failure
		}
	}
	return err
}

func (f *File) giveBack() {
	n, e := f.node, f.node.engine
	n.mu.Lock()
	last := f.users == 1
	if !last {
		f.users--
	}
	if n.mu.Unlock(); !last {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	n.mu.Lock()
	defer n.mu.Unlock()
	if f.users--; f.users > 0 {
		return
	}
	if n.files = slices.DeleteFunc(n.files, func(other *File) bool { return other == f }); len(n.files) == 0 && e.nodes[n.ino] == n {
		delete(e.nodes, n.ino)
	}
	e.closed = append(e.closed, uint64(f.handle))
	select {
	case e.releasing <- struct{}{}:
	default:
	}
}

// DropSetID clears the set-id bits, as a write by an unprivileged caller does.
// It reports whether there were any.
func (f *File) DropSetID(ctx context.Context, c Caller) (bool, error) {
	n := f.node
	n.mu.Lock()
	mode := n.attr.Mode
	n.mu.Unlock()
	if mode&(syscall.S_ISUID|syscall.S_ISGID) == 0 {
		return false, nil
	}
	_, err := n.engine.SetAttr(ctx, c, n.ino, f, &pb.SetAttrRequest{DropSetId: true})
	return err == nil, err
}

// Truncate sets the size of an open file; one that is not open for writing
// needs the caller's permission, as O_TRUNC does.
func (f *File) Truncate(ctx context.Context, c Caller, size int64) (Attr, error) {
	return f.node.engine.SetAttr(ctx, c, f.node.ino, f, &pb.SetAttrRequest{Size: &size})
}
