package engine

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// hopeless is how often damage, garbling or a full disk is met before it is believed.
	hopeless = 3
	// smallPiece splits requests of up to splitSmall, so that even one of a Unit
	// keeps checksums, network and disk busy at once.
	smallPiece = 256 << 10
	splitSmall = 2 * Unit
	// piecesAtOnce is how many calls one request has under way.
	piecesAtOnce = 8
)

// onChunk calls attempt with a chunk's layout until that works, and tells gfmd
// of each failure, so that the next layout is a better one.
func (n *node) onChunk(ctx context.Context, want need, attempt func(chunk) error) error {
	wait, refusals := n.engine.patience(), 0
	for {
		c, err := n.chunk(ctx, wait, &want)
		if err != nil {
			return err
		}
		if err = attempt(c); err == nil || ctx.Err() != nil {
			return errOr(err, ctx.Err())
		}
		cause := fault.As(err)
		switch cause.Kind {
		case fault.Final:
			return err
		case fault.Damaged, fault.Garbled, fault.Transport:
			if refusals++; refusals >= hopeless {
				return fault.New(syscall.EIO, "%v", err)
			}
		default:
		}
		failure := &pb.Failure{Chunk: c.Id, Epoch: c.Epoch, Server: uint32(cause.Server), Fault: cause.Kind}
		failure.Repeated = want.failure.GetServer() == failure.Server && want.failure.GetFault() == failure.Fault
		want.failed, want.failure = c.layout, failure
		if err := wait.pause(ctx, err); err != nil {
			return err
		}
	}
}

// errOr returns instead in place of err, unless err is nil.
func errOr(err, instead error) error {
	if err == nil {
		return nil
	}
	return instead
}

// readPiece fills p, which lies within one chunk and one call. It comes back
// short only at the end of the file.
func (n *node) readPiece(ctx context.Context, p []byte, offset int64, whole int) (count int, err error) {
	index, inner := n.locate(offset)
	err = n.onChunk(ctx, need{index: index}, func(c chunk) error {
		count = int(min(int64(len(p)), max(c.fileSize-offset, 0)))
		stored := min(count, max(c.stored-inner, 0))
		if clear(p[stored:count]); stored == 0 {
			return nil
		}
		data := rpc.Data{Grant: c.token, Receive: p[:stored], Whole: whole}
		if n.fromPool(ctx, c.layout, inner, data) {
			return nil
		}
		return n.fromAnyReplica(c, func(link *rpc.Link) error { return fetch(ctx, link, inner, data) })
	})
	if err != nil {
		return 0, err
	}
	return count, nil
}

// fromAnyReplica tries the replicas in gfmd's order, but those that just could
// not be reached last. If all fail, it returns the error with the most hope.
func (n *node) fromAnyReplica(c chunk, read func(*rpc.Link) error) (err error) {
	links := n.engine.links
	if len(c.Replicas) == 1 {
		return fault.Blame(read(links.To(c.Replicas[0])), c.Replicas[0])
	}
	peers := slices.Clone(c.Replicas)
	for _, peer := range c.Replicas {
		if links.To(peer).Suspect() {
			peers = append(slices.DeleteFunc(peers, func(p *pb.Peer) bool { return p == peer }), peer)
		}
	}
	for _, peer := range peers {
		failure := fault.Blame(read(links.To(peer)), peer)
		kind := fault.KindOf(failure)
		if failure == nil || kind == fault.Stale || interrupted(failure) {
			return failure
		}
		if err == nil || kind == fault.Unreachable {
			err = failure
		}
	}
	return err
}

// fetch reads and checks. A mismatch may be a race with a write, so the server
// is asked to look for itself: only it declares damage.
func fetch(ctx context.Context, link *rpc.Link, offset int, data rpc.Data) error {
	for _, verify := range []bool{false, true} {
		reply, err := rpc.Read.Over(ctx, link, &pb.ReadRequest{Offset: uint32(offset), Length: uint32(len(data.Receive)), Verify: verify}, data)
		if err != nil || sums.List(reply.Sums).Matches(data.Receive, offset) {
			return err
		}
	}
	return fault.Of(fault.Garbled, "the data does not match its checksums")
}

// receipt is a server's acknowledgement of a change that reaches to length.
type receipt struct {
	layout         *layout
	length, blocks int
}

// sender makes one change at inner, through the first replica.
type sender func(link *rpc.Link, token *rpc.Grant, inner int) (*pb.WriteReply, error)

// changePiece changes count bytes within one chunk. Its receipt must be recorded.
func (n *node) changePiece(ctx context.Context, offset int64, count int, send sender) (r receipt, err error) {
	index, inner := n.locate(offset)
	sent := false
	err = n.onChunk(ctx, need{index: index, write: true}, func(c chunk) error {
		reply, err := send(n.engine.links.To(c.Replicas[0]), c.token, inner)
		if sent = true; err != nil {
			n.busy.Add(-1)
			return err
		}
		r = receipt{c.layout, inner + count, int(reply.Blocks)}
		return nil
	})
	if err != nil && sent {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.noteTail(index)
	}
	return r, err
}

// record enters a receipt. The caller holds mu.
func (n *node) record(r receipt) *extent {
	defer n.busy.Add(-1)
	return n.stored(r.layout, r.length, r.blocks)
}

func (n *node) writePiece(ctx context.Context, p []byte, offset int64, whole int) (receipt, error) {
	return n.changePiece(ctx, offset, len(p), func(link *rpc.Link, token *rpc.Grant, inner int) (*pb.WriteReply, error) {
		q := &pb.WriteRequest{Offset: uint32(inner), Sums: sums.Compute(p, inner)}
		return rpc.Write.Over(ctx, link, q, rpc.Data{Grant: token, Send: p, Whole: whole})
	})
}

// pieces splits count bytes at offset at the multiples of a piece size.
type pieces struct {
	offset      int64
	count, size int
}

func split(offset int64, count int) pieces {
	if count <= splitSmall {
		return pieces{offset, count, smallPiece}
	}
	return pieces{offset, count, Unit}
}

func (p pieces) lead() int { return int(p.offset % int64(p.size)) }

func (p pieces) len() int { return (p.lead() + p.count + p.size - 1) / p.size }

// at returns where the ith piece begins and ends within the request.
func (p pieces) at(i int) (from, to int) {
	return max(i*p.size-p.lead(), 0), min((i+1)*p.size-p.lead(), p.count)
}

// run does the pieces in a pipeline. It returns how many bytes from the start
// were done, and the error of the first piece that was not.
func (p pieces) run(do func(i, from, to int) (int, error)) (int, error) {
	if p.len() == 1 {
		return do(0, 0, p.count)
	}
	var (
		next    atomic.Int64
		workers sync.WaitGroup
		mu      sync.Mutex
		done    = p.count
		failure error
	)
	work := func() {
		for i := int(next.Add(1) - 1); i < p.len(); i = int(next.Add(1) - 1) {
			from, to := p.at(i)
			if count, err := do(i, from, to); from+count < to {
				next.Store(int64(p.len()))
				mu.Lock()
				if from+count < done {
					done, failure = from+count, err
				}
				mu.Unlock()
			}
		}
	}
	for range min(p.len(), piecesAtOnce) - 1 {
		workers.Go(work)
	}
	work()
	workers.Wait()
	return done, failure
}
