package gfmd

import (
	"context"
	"fmt"
	"path/filepath"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/keyring"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

var errNotServer = fault.New(syscall.EPERM, "a gfsd needs an admin or server credential")

func mayServe(p *rpc.Peer) bool { return p.Is(pb.Role_ROLE_ADMIN) || p.Is(pb.Role_ROLE_SERVER) }

func (s *Server) handleCredentials(ctx context.Context, server *rpc.Server) (err error) {
	handle(s, server, rpc.Issue, adminsOnly(call.issue))
	handle(s, server, rpc.Revoke, adminsOnly(call.revoke))
	handle(s, server, rpc.Credentials, adminsOnly(call.credentials))
	rpc.Revocations.Handle(server, func(r *rpc.Request, _ *pb.Empty) (*pb.Revocations, error) {
		if !mayServe(r.Peer) {
			return nil, errNotServer
		}
		return s.keyring.Revocations(), nil
	})
	s.keyring, err = keyring.Load(ctx, s.db, s.cluster.Admin, server.Refuse)
	return err
}

func (c call) issue(q *pb.IssueRequest) (*pb.IssueReply, error) {
	claims, err := c.keyring.Issue(c.ctx, q)
	if err != nil {
		return nil, err
	}
	c.config.Log.Info("issued a credential", "name", q.Name, "generation", claims.Generation, "by", c.client.Host)
	credential := c.Issue(claims)
	if claims.Id == c.cluster.Admin.Id {
		err = c.config.renewAccess(credential)
	}
	return &pb.IssueReply{Credential: credential.Text()}, err
}

// renewAccess puts a later generation of the first credential into cluster.toml.
func (c Config) renewAccess(credential auth.Credential) error {
	path := filepath.Join(c.Dir, config.FileName)
	if written, err := config.Load(path); err == nil && credential.Succeeds(written.Credential) {
		written.Credential = credential
		return written.Save(path)
	}
	return nil
}

// revoke returns once every gfsd has heard, or has lost its lease: a gfsd acts on
// the revision in a heartbeat's reply before it confirms the floor in it.
func (c call) revoke(q *pb.RevokeRequest) (*pb.Empty, error) {
	if err := c.keyring.Revoke(c.ctx, c.claims, q); err != nil {
		return nil, err
	}
	c.config.Log.Info("revoked a credential", "id", fmt.Sprintf("%016x", q.Id), "before_generation", q.Before, "by", c.client.Host)
	return &pb.Empty{}, c.fleet.Revoke(c.ctx)
}

func (c call) credentials(q *pb.CredentialsRequest) (*pb.CredentialsReply, error) {
	page, more, err := c.keyring.List(c.ctx, id.Credential(q.From))
	reply := &pb.CredentialsReply{More: more}
	for i := 0; err == nil && i < len(page); i++ {
		entry := &pb.CredentialsReply_Entry{Record: page[i]}
		if reply.Credentials = append(reply.Credentials, entry); page[i].Claims.Top != 0 {
			err = c.db.Run(c.ctx, func(tx *record.Tx) error {
				entry.Subtree = tx.Path(id.Ino(page[i].Claims.Top))
				return nil
			})
		}
	}
	return reply, err
}
