package engine

import (
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/rpc"
)

// The transfers of a stream are started on the caller's own goroutine where all
// is at hand for that. The data is then still in that processor's cache, and no
// thread has to wake. Whatever fails is done again in the ordinary way.

// bufferFor returns a buffer for count bytes at offset, or nil if there is no
// room. A large one is, if possible, memory that the server uses in place.
func (n *node) bufferFor(offset int64, count int) *pool.Buffer {
	if count > Unit/2 {
		if b := n.borrowBuffer(offset, count); b != nil {
			return b
		}
	}
	return n.engine.buffers.TryGet(count)
}

// borrowBuffer returns memory that is shared with the server for offset, if there is any.
func (n *node) borrowBuffer(offset int64, count int) (b *pool.Buffer) {
	index, _ := n.locate(offset)
	n.mu.Lock()
	l := n.layouts[index]
	n.mu.Unlock()
	if l != nil && len(l.Replicas) > 0 {
		if b = n.engine.links.To(l.source()).Lend(); b != nil {
			b.B = b.B[:count]
		}
	}
	return b
}

// startWrite reports whether it has taken w on.
func (n *node) startWrite(w *write, haste rpc.Haste) bool {
	index, inner := n.locate(w.offset)
	c, ok := n.cached(&need{index: index, write: true})
	if !ok {
		return false
	}
	var started *rpc.Started
	if data, link := w.data(), n.engine.links.To(c.Replicas[0]); link.Prompt(data) {
		q := &pb.WriteRequest{Offset: uint32(inner), Sums: sums.Compute(data, inner)}
		started = rpc.Write.Start(link, q, rpc.Data{Grant: c.token, Send: data}, haste, func(reply *pb.WriteReply, _ bool, err error) {
			if err == nil {
				n.settle(w, receipt{c.layout, inner + len(data), int(reply.Blocks)}, nil)
				return
			}
			n.busy.Add(-1)
			go n.engine.spawn(func() { n.store(w) })
		})
	}
	if w.call = started; started == nil {
		n.busy.Add(-1)
	}
	return started != nil
}

// startRead reports whether it has taken b on, which must lie within the stored
// part of a chunk for that.
func (n *node) startRead(b *block) bool {
	index, inner := n.locate(b.offset)
	c, ok := n.cached(&need{index: index})
	into := b.buffer.B
	if !ok || len(c.Replicas) == 0 || inner+len(into) > c.stored || b.end > c.fileSize {
		return false
	}
	q := &pb.ReadRequest{Offset: uint32(inner), Length: uint32(len(into))}
	b.call = rpc.Read.Start(n.engine.links.To(c.source()), q, rpc.Data{Grant: c.token, Receive: into}, rpc.AtOnce, func(reply *pb.ReadReply, diverted bool, err error) {
		if err == nil && diverted {
			b.unchecked = reply.Sums
		} else if err == nil && sums.List(reply.Sums).Matches(into, inner) {
			b.filled = len(into)
		}
		close(b.ready)
		b.release()
	})
	return b.call != nil
}
