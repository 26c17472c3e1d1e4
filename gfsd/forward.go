package gfsd

import (
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/parity"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/rpc"
)

// denseShare says from which part of a write's size its parity may not be the smallest form.
const denseShare = 16

// toFollowers calls every replica but the first, all at once, and returns the
// first one's error that has any.
func toFollowers(grant *pb.Grant, call func(*pb.Peer) error) error {
	followers := grant.GetReplicas()[1:]
	if len(followers) == 0 {
		return nil
	}
	errs := make([]error, len(followers))
	var others sync.WaitGroup
	for i, peer := range followers[1:] {
		others.Go(func() { errs[i+1] = call(peer) })
	}
	errs[0] = call(followers[0])
	others.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// encoded is one form of a write, ready to send.
type encoded struct {
	request *pb.ForwardRequest
	payload []byte
}

// encoder makes each form of one write at most once, for all its links.
type encoder struct {
	chunk  *store.Chunk
	blocks store.Blocks

	mu      sync.Mutex
	made    map[plan]*encoded
	buffers []*pool.Buffer
}

func (s *Server) forward(r *rpc.Request, c *store.Chunk, b store.Blocks) error {
	grant := r.Grant()
	if len(grant.GetReplicas()) == 1 {
		return nil
	}
	e := &encoder{chunk: c, blocks: b}
	defer e.release()
	fresh := c.Vacant(b.Offset, len(b.Data))
	return toFollowers(grant, func(peer *pb.Peer) error {
		history := s.chooser.link(id.Server(peer.GetId()))
		form := e.full()
		if p := history.plan(grant.GetEncoding(), fresh); p.encoding != pb.Encoding_ENCODING_FULL {
			compact := e.encode(p)
			if history.encoded(p, compact != nil); compact != nil {
				form = compact
			}
			// Where data has moved, not changed, its XOR is denser than itself.
			if p.encoding == pb.Encoding_ENCODING_PARITY && p.compress && len(form.payload) > len(b.Data)/denseShare {
				plain := e.encode(plan{encoding: pb.Encoding_ENCODING_COMPRESSED, worthwhile: 1})
				if plain != nil && len(plain.payload) < len(form.payload) {
					form = plain
				}
			}
		}
		started := time.Now()
		err := s.send(r, peer, form)
		if fault.KindOf(err) == fault.NeedFull {
			return s.send(r, peer, e.full())
		}
		if err == nil {
			history.sent(len(form.payload), time.Since(started))
		}
		return err
	})
}

func (s *Server) send(r *rpc.Request, peer *pb.Peer, form *encoded) error {
	s.forwardedBytes.Add(uint64(form.request.GetLength()))
	_, err := rpc.Forward.Over(r.Context(), s.peers.To(peer), form.request, rpc.Data{Grant: r.Token(), Send: form.payload})
	return err
}

func (e *encoder) request(encoding pb.Encoding) *pb.ForwardRequest {
	return &pb.ForwardRequest{Block: uint32(e.blocks.Offset / sums.BlockSize), Length: uint32(len(e.blocks.Data)), Encoding: encoding}
}

func (e *encoder) full() *encoded {
	q := e.request(pb.Encoding_ENCODING_FULL)
	q.Sums = e.blocks.Sums
	return &encoded{q, e.blocks.Data}
}

// encode returns nil if the planned form is not small enough to be worth it.
func (e *encoder) encode(p plan) *encoded {
	e.mu.Lock()
	defer e.mu.Unlock()
	form, made := e.made[p]
	if made {
		return form
	}
	data := e.blocks.Data
	q, limit := e.request(p.encoding), int(float64(len(data))*p.worthwhile)
	var payload []byte
	if p.encoding == pb.Encoding_ENCODING_COMPRESSED {
		q.Sums, payload = e.blocks.Sums, parity.Compress(e.scratch()[:0], data)
	} else if old := e.scratch(); e.chunk.ReadRaw(old, e.blocks.Offset) == nil {
		// A damaged base needs no check here: the replica's will differ from it.
		q.Base = xxhash.Sum64(old)
		runs := limit
		if p.compress {
			runs = min(len(data)+len(data)/2, pool.MaxSize)
		}
		if payload = parity.Encode(e.scratch(), old, data, runs, p.compress); payload != nil {
			q.Result = xxhash.Sum64(data)
		}
	}
	if payload != nil && len(payload) < limit {
		form = &encoded{q, payload}
	}
	if e.made == nil {
		e.made = map[plan]*encoded{}
	}
	e.made[p] = form
	return form
}

func (e *encoder) scratch() []byte {
	b := pool.Scratch(len(e.blocks.Data))
	e.buffers = append(e.buffers, b)
	return b.B
}

func (e *encoder) release() {
	for _, b := range e.buffers {
		b.Release()
	}
}

// applyForward is a following replica's part.
func (s *Server) applyForward(r *rpc.Request, c *store.Chunk, q *pb.ForwardRequest) (*pb.Empty, error) {
	b := store.Blocks{Offset: int(q.GetBlock()) * sums.BlockSize, Data: r.Payload, Sums: q.GetSums(), Tree: treeOf(r.Grant())}
	n := int(q.GetLength())
	if err := fitsOneCall(b.Offset, n); err != nil {
		return nil, err
	}
	_, err := s.change(r, c, b.Offset, n, func() (err error) {
		if q.GetEncoding() == pb.Encoding_ENCODING_FULL && len(b.Data) == n {
			err = checkPayload(b.Sums, b.Data, b.Offset)
		} else {
			buf := pool.Scratch(n)
			defer buf.Release()
			b.Data = buf.B
			err = decode(c, &b, q, r.Payload)
		}
		if err != nil {
			return err
		}
		room, err := c.Reserve(b.Offset, n)
		if err != nil {
			return err
		}
		defer room.Release()
		return c.Write(b)
	})
	return &pb.Empty{}, err
}

// decode fills b from an encoded payload. XOR applied twice, or to another
// base, would corrupt silently, so both the base and the result must have the
// sender's hashes. On any doubt the answer is a call for the plain blocks.
func decode(c *store.Chunk, b *store.Blocks, q *pb.ForwardRequest, payload []byte) error {
	switch q.GetEncoding() {
	case pb.Encoding_ENCODING_COMPRESSED:
		if parity.Decompress(b.Data, payload) == nil && b.Sums.Matches(b.Data, b.Offset) {
			return nil
		}
	case pb.Encoding_ENCODING_PARITY:
		if c.ReadRaw(b.Data, b.Offset) == nil && xxhash.Sum64(b.Data) == q.GetBase() && parity.Apply(b.Data, payload) == nil {
			if b.Sums = sums.Compute(b.Data, b.Offset); xxhash.Sum64(b.Data) == q.GetResult() {
				return nil
			}
		}
	default:
	}
	return fault.Of(fault.NeedFull, "the encoded write does not apply to this copy")
}
