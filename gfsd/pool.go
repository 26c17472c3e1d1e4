package gfsd

import (
	"context"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfsd/internal/cache"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// warmBytes is how much of a file one call of a warm-up queues.
const warmBytes = 64 * size.MiB

type reader = func(*rpc.Request, *pb.ReadRequest) (*pb.ReadReply, error)

func contentOf(grant *pb.Grant) cache.Content {
	name := nameOf(grant.GetChunk())
	return cache.Content{
		Place: cache.Place{Ino: name.Ino, Index: name.Index}, Chunk: name.ID,
		Generation: grant.GetGeneration(), Digest: grant.GetDigest(), Length: int(grant.GetLength()),
	}
}

func poolCopy(c cache.Content) *pb.PoolCopy {
	return &pb.PoolCopy{Chunk: &pb.ChunkName{Id: c.Chunk[:], Ino: uint64(c.Ino), Index: uint64(c.Index)}, Generation: c.Generation}
}

// orPooled serves a read from the pool if its grant sends it there. No other call reaches the pool's data.
func (s *Server) orPooled(fromReplica reader) reader {
	return func(r *rpc.Request, q *pb.ReadRequest) (*pb.ReadReply, error) {
		if id.Server(r.Grant().GetCache()) == s.id {
			return s.readPooled(r, q)
		}
		if !r.Grant().GetLocal() {
			s.prefetch.demand.note()
		}
		return fromReplica(r, q)
	}
}

func (s *Server) readPooled(r *rpc.Request, q *pb.ReadRequest) (*pb.ReadReply, error) {
	grant, offset, n := r.Grant(), int(q.GetOffset()), int(q.GetLength())
	if grant.GetBlind() || grant.Digest == nil || n == 0 || n > rpc.MaxPayload || offset+n > int(grant.GetLength()) {
		return nil, fault.New(syscall.EINVAL, "the grant does not allow reading %d bytes at %d from the pool", n, offset)
	}
	if err := s.gate.check(grant); err != nil {
		return nil, err
	}
	extent, err := s.prefetch.pool.Find(contentOf(grant), offset, n, s.source(grant, r.Token()))
	if err != nil {
		return nil, fault.Of(fault.Stale, "%v", err)
	}
	buf, err := r.ReplyBuffer(n)
	if err != nil {
		return nil, err
	}
	list, err := extent.Read(buf, q.GetVerify())
	if err != nil {
		return nil, fault.Of(fault.Stale, "%v", err)
	}
	return &pb.ReadReply{Sums: list}, nil
}

// source reads from a grant's replicas. Its calls are never given up, as that
// would end a connection that replicated writes use too.
func (s *Server) source(grant *pb.Grant, token *rpc.Grant) cache.Source {
	return func(buf []byte, offset int, urgent bool) (sums.List, error) {
		method, q := rpc.ReadSpare, &pb.ReadRequest{Offset: uint32(offset), Length: uint32(len(buf))}
		if urgent {
			method = rpc.Read
		}
		for _, peer := range grant.GetReplicas() {
			reply, err := method.Over(s.ctx, s.peers.To(peer), q, rpc.Data{Grant: token, Receive: buf})
			if err == nil && sums.List(reply.GetSums()).Matches(buf, offset) {
				return reply.GetSums(), nil
			}
		}
		return nil, cache.ErrMiss
	}
}

// whenSpare lets the reads that someone waits for go first.
func (s *Server) whenSpare(read reader) reader {
	return func(r *rpc.Request, q *pb.ReadRequest) (*pb.ReadReply, error) {
		if err := s.prefetch.demand.awaitLull(r.Context()); err != nil {
			return nil, err
		}
		return read(r, q)
	}
}

// located is a chunk that may be copied, if it has a source.
type located struct {
	*pb.LocateReply_Chunk
	content cache.Content
	source  cache.Source
}

// locate has gfmd name this pool for some chunks. visit must add them to it, or decline them.
func (s *Server) locate(ctx context.Context, q *pb.LocateRequest, visit func(located)) error {
	s.prefetch.locating.RLock()
	defer s.prefetch.locating.RUnlock()
	reply, err := rpc.Locate.Call(ctx, s.prefetch.meta.Load(), q)
	if err != nil {
		return err
	}
	for _, m := range reply.GetChunks() {
		c := located{LocateReply_Chunk: m}
		if grant, err := s.grantKeys().Verify(m.GetGrant()); err == nil {
			c.content, c.source = contentOf(grant), s.source(grant, rpc.NewGrant(m.GetGrant()))
		}
		visit(c)
	}
	return nil
}

func (s *Server) warm(r *rpc.Request, q *pb.WarmRequest) (*pb.WarmReply, error) {
	p := &s.prefetch
	if err := s.checkTicket(r, q.GetIno(), q.GetTicket()); err != nil {
		return nil, err
	}
	if p.settings.Mode == prefetch.Off {
		return nil, fault.New(syscall.EOPNOTSUPP, "it runs with --prefetch off")
	}
	ctx, cancel := context.WithTimeout(r.Context(), timing.Deadline/2)
	defer cancel()
	var chunks []located
	var copies []*cache.Copy
	err := s.locate(ctx, &pb.LocateRequest{
		Inos: []uint64{q.GetIno()}, Purpose: pb.LocateRequest_PURPOSE_REQUESTED, From: q.GetFrom(),
		FileBytes: min(warmBytes, max(p.settings.Pool/2, 1)), Bytes: size.TiB, ByHost: q.GetByHost(),
	}, func(c located) {
		var added *cache.Copy
		if c.source != nil {
			added = p.pool.Add(c.content, cache.Requested, c.source)
		}
		chunks, copies = append(chunks, c), append(copies, added)
	})
	if err != nil {
		return nil, err
	}
	reply, patience := &pb.WarmReply{Pool: p.settings.Pool}, time.After(timing.Poll)
	for i, c := range chunks {
		switch reply.Next = new(c.GetIndex()); {
		case c.GetState() == pb.LocateReply_STATE_LOCAL:
			reply.Local += int64(c.GetLength())
		case c.GetState() == pb.LocateReply_STATE_RECALLING:
			return reply, nil
		case copies[i] == nil:
			return nil, fault.New(syscall.EBUSY, "chunk %d is being written, or no server that holds it is up", c.GetIndex())
		default:
			select {
			case <-copies[i].Done():
			case <-patience:
				return reply, nil
			case <-ctx.Done():
				return nil, ctx.Err()
			}
			if !copies[i].Whole() {
				return nil, fault.New(syscall.EIO, "chunk %d could not be read, or does not fit the free space or the pool of %v", c.GetIndex(), size.Bytes(p.settings.Pool))
			}
			reply.Pooled += int64(c.GetLength())
		}
		*reply.Next++
	}
	return reply, nil
}

func (s *Server) poolHolds(_ *rpc.Request, q *pb.PoolRange) (*pb.PoolCopies, error) {
	reply := new(pb.PoolCopies)
	for _, c := range s.prefetch.pool.Holds(id.Ino(q.GetIno()), id.Index(q.GetFirst()), id.Index(q.GetLast())) {
		reply.Copies = append(reply.Copies, poolCopy(c))
	}
	return reply, nil
}

func (s *Server) poolDrop(_ *rpc.Request, q *pb.PoolRange) (*pb.Empty, error) {
	s.prefetch.pool.Drop(id.Ino(q.GetIno()), id.Index(q.GetFirst()), id.Index(q.GetLast()))
	return &pb.Empty{}, nil
}
