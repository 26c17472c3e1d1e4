package gfsd

import (
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// verifyGrant checks what never changes about a grant; the gate checks the rest.
// Servers pass on their clients' grants.
func (s *Server) verifyGrant(peer *rpc.Peer, token []byte) (*pb.Grant, error) {
	grant, err := s.grantKeys().Verify(token)
	if err != nil {
		return nil, fault.New(syscall.EACCES, "%v", err)
	}
	if !peer.Is(pb.Role_ROLE_SERVER) && (id.Client(grant.GetClient()) != peer.Client || grant.GetCredential() != peer.Claims.GetId()) {
		return nil, fault.New(syscall.EACCES, "the grant is another client's")
	}
	return grant, nil
}

func (s *Server) isSelf(peer *pb.Peer) bool { return id.Server(peer.GetId()) == s.id }

func nameOf(name *pb.ChunkName) store.Name {
	return store.Name{ID: id.ChunkOf(name.GetId()), Ino: id.Ino(name.GetIno()), Index: id.Index(name.GetIndex()), Mebibytes: name.GetMebibytes()}
}

func chunkName(name store.Name) *pb.ChunkName {
	return &pb.ChunkName{Id: name.ID[:], Ino: uint64(name.Ino), Index: uint64(name.Index), Mebibytes: name.Mebibytes}
}

// withChunk opens the chunk that a call's grant names.
func withChunk[Q, R any](s *Server, serve func(*rpc.Request, *store.Chunk, Q) (R, error)) func(*rpc.Request, Q) (R, error) {
	return func(r *rpc.Request, q Q) (reply R, err error) {
		c, err := s.open(r.Grant())
		if err == nil {
			reply, err = serve(r, c, q)
			c.Release()
		}
		return reply, s.judge(r.Grant(), err)
	}
}

func (s *Server) open(grant *pb.Grant) (*store.Chunk, error) {
	if !slices.ContainsFunc(grant.GetReplicas(), s.isSelf) {
		return nil, fault.New(syscall.EACCES, "the grant is for other servers")
	}
	if err := s.gate.check(grant); err != nil {
		return nil, err
	}
	c, err := s.store.Get(nameOf(grant.GetChunk()))
	if err != nil {
		return nil, err
	}
	if err = c.Recheck(id.Serial(grant.GetSerial())); err == nil {
		err = s.claim(c, grant)
	}
	if err == nil {
		_, _, err = c.Extent()
	}
	if err == nil && grant.Digest != nil && grant.GetRecall() == 0 {
		if state, _ := c.State(); state.Digest != grant.GetDigest() {
			err = fault.Of(fault.Damaged, "chunk %v is missing, or is not the copy that was sealed", nameOf(grant.GetChunk()).ID)
		}
	}
	if err != nil {
		c.Release()
		return nil, err
	}
	return c, nil
}

// judge tells real damage from a chunk that changed under a grant that has
// since been revoked, and makes sure that gfmd hears of the former.
func (s *Server) judge(grant *pb.Grant, err error) error {
	if fault.KindOf(err) != fault.Damaged || fault.As(err).Server != 0 {
		return err
	}
	if void := s.gate.check(grant); void != nil {
		return void
	}
	s.noteDamage(grant.GetChunk(), err)
	return err
}

func forServers[Q, R any](serve func(*rpc.Request, Q) (R, error)) func(*rpc.Request, Q) (R, error) {
	return func(r *rpc.Request, q Q) (reply R, err error) {
		if !r.Is(pb.Role_ROLE_SERVER) {
			return reply, fault.New(syscall.EACCES, "only the cluster's servers may make this call")
		}
		return serve(r, q)
	}
}

// span checks that n bytes at offset lie within the chunk.
func span(grant *pb.Grant, offset, n int) error {
	if n <= 0 || offset+n > min(int(grant.GetLimit()), store.MaxLength) {
		return fault.New(syscall.EINVAL, "%d bytes at %d are not within a chunk of %d", n, offset, grant.GetLimit())
	}
	return nil
}
