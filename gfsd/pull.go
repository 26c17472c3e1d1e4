package gfsd

import (
	"context"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/rpc"
)

const segmentBlocks = rpc.MaxPayload / sums.BlockSize

// fetch reads from another gfsd, and checks what arrives.
func (s *Server) fetch(ctx context.Context, from *pb.Peer, token *rpc.Grant, buf []byte, offset int) (sums.List, error) {
	q := &pb.ReadRequest{Offset: uint32(offset), Length: uint32(len(buf)), Verify: true}
	reply, err := rpc.Read.Over(ctx, s.peers.To(from), q, rpc.Data{Grant: token, Receive: buf})
	if err != nil {
		return nil, err
	}
	return reply.GetSums(), checkPayload(reply.GetSums(), buf, offset)
}

// puller makes the local copy of a chunk equal to its sources', a segment at
// a time, moving only the blocks that differ.
type puller struct {
	*Server
	ctx    context.Context
	chunk  *store.Chunk
	grant  *pb.Grant
	token  *rpc.Grant
	length int
	buf    []byte
	reply  *pb.PullReply
}

func (s *Server) pull(r *rpc.Request, q *pb.PullRequest) (*pb.PullReply, error) {
	grant, err := s.verifyGrant(r.Peer, q.GetGrant())
	if err != nil {
		return nil, err
	}
	if q.GetLength() > grant.GetLimit() {
		return nil, syscall.EINVAL
	}
	if err := s.pulls.Acquire(r.Context(), 1); err != nil {
		return nil, err
	}
	defer s.pulls.Release(1)
	c, err := s.store.Get(nameOf(grant.GetChunk()))
	if err != nil {
		return nil, err
	}
	defer c.Release()
	buf := pool.Scratch(rpc.MaxPayload)
	defer buf.Release()
	p := &puller{s, r.Context(), c, grant, rpc.NewGrant(q.GetGrant()), int(q.GetLength()), buf.B, new(pb.PullReply)}
	if err := p.run(); err != nil {
		return nil, err
	}
	p.reply.Copy, err = describe(c.State())
	return p.reply, err
}

func (p *puller) run() error {
	c, isSource := p.chunk, slices.ContainsFunc(p.grant.GetReplicas(), p.isSelf)
	err := p.locked(c.LockAll(), func() error {
		err := c.Reload()
		if err == nil && !isSource {
			err = c.DiscardIfUnusable()
		}
		if length, _, _ := c.Extent(); err == nil {
			err = c.Resize(min(length, p.length))
		}
		return err
	})
	blocks := sums.Count(0, p.length)
	for first := 0; err == nil && first < blocks; first += segmentBlocks {
		err = p.segment(first, min(segmentBlocks, blocks-first))
	}
	if err != nil {
		return err
	}
	if p.reply.GetLostBlocks() > 0 && !isSource {
		return fault.Of(fault.Damaged, "%d blocks are intact on no replica", p.reply.GetLostBlocks())
	}
	if err := p.locked(c.LockAll(), func() error { return c.Resize(p.length) }); err != nil {
		return err
	}
	return c.Sync()
}

// locked changes the copy unless the pull has been overtaken by a fence.
func (p *puller) locked(held *store.Held, change func() error) error {
	defer held.Unlock()
	if err := p.gate.check(p.grant); err != nil {
		return err
	}
	return change()
}

// step is what to do about one block.
type step struct {
	// from is the source to fetch it from; nil to leave it or make it a hole.
	from *pb.Peer
	hole bool
}

func (p *puller) segment(first, count int) error {
	steps, err := p.compare(first, count)
	for i := 0; err == nil && i < count; {
		run := 1
		for i+run < count && steps[i+run] == steps[i] {
			run++
		}
		offset := (first + i) * sums.BlockSize
		n := run * sums.BlockSize
		if steps[i].hole {
			err = p.locked(p.chunk.Lock(offset, n), func() error { return p.chunk.Punch(offset, n) })
		} else if steps[i].from != nil {
			err = p.take(steps[i].from, offset, min(n, p.length-offset))
		}
		i += run
	}
	return err
}

// compare finds, for each block, the first source that has it intact.
func (p *puller) compare(first, count int) ([]step, error) {
	own := p.chunk.Hashes(first, count)
	steps, decided, open := make([]step, count), make([]bool, count), count
	for _, source := range p.grant.GetReplicas() {
		hashes := own
		if !p.isSelf(source) {
			q := &pb.HashRequest{Block: uint32(first), Count: uint32(count)}
			reply, err := rpc.Hash.Over(p.ctx, p.peers.To(source), q, rpc.Data{Grant: p.token})
			if err != nil {
				return nil, err
			}
			hashes = reply.GetHashes()
		}
		for i, hash := range hashes[:min(len(hashes), count)] {
			if decided[i] || hash == store.DamagedBlock {
				continue
			}
			decided[i], open = true, open-1
			if hash == store.HoleBlock && own[i] != hash {
				steps[i].hole = true
			} else if own[i] != hash {
				steps[i].from = source
			}
		}
		if open == 0 {
			break
		}
	}
	p.reply.LostBlocks += uint32(open)
	return steps, nil
}

func (p *puller) take(from *pb.Peer, offset, n int) error {
	list, err := p.fetch(p.ctx, from, p.token, p.buf[:n], offset)
	if err != nil {
		return err
	}
	p.reply.FetchedBytes += uint64(n)
	return p.locked(p.chunk.Lock(offset, n), func() error {
		room, err := p.chunk.Reserve(offset, n)
		if err != nil {
			return err
		}
		defer room.Release()
		return p.chunk.Write(store.Blocks{Offset: offset, Data: p.buf[:n], Sums: list})
	})
}
