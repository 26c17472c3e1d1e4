package gfmd

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// standby is a Member between two tenures. It takes no calls: it tells those who
// connect where the others are, and the active gfmd where it is itself.
type standby struct {
	*Member
	// active is the address of the gfmd that was last seen to renew the lease.
	active  atomic.Pointer[string]
	serving bool
	running sync.WaitGroup
}

// standBy returns with the lease.
func (m *Member) standBy(ctx context.Context) (*sharedkv.Writer, error) {
	s := &standby{Member: m}
	s.active.Store(new(""))
	defer s.running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if err := s.serve(ctx, m.roster.knownCluster()); err != nil {
		return nil, err
	}
	timers := m.config.Timers
	return m.site.Campaign(ctx, sharedkv.Candidate{
		Name: m.roster.self, Lease: timers.MetaLease, Patience: timers.MetaPatience(),
		Waiting: func(h sharedkv.Holder) error {
			if m.served = time.Now(); *s.active.Swap(&h.Name) != h.Name {
				m.config.Log.Info("standing by", "active", h.Name)
			}
			if s.serving {
				return nil
			}
			cluster, err := m.peekCluster(ctx)
			if err != nil {
				return err
			}
			return s.serve(ctx, cluster)
		},
	})
}

// serve does nothing without a cluster.
func (s *standby) serve(ctx context.Context, cluster *pb.ClusterRecord) error {
	if cluster == nil {
		return nil
	}
	tls, err := auth.CA{Certificate: cluster.CaCertificate, Key: cluster.CaKey}.ServerTLS()
	if err == nil {
		err = s.roster.setCluster(cluster)
	}
	if err != nil {
		return err
	}
	server := rpc.NewServer(rpc.ServerOptions{Keys: func() auth.Keys { return cluster.CredentialKeys }, TLS: tls, Shared: s, Log: s.config.Log})
	listener := s.turn()
	s.running.Go(func() { server.Serve(ctx, listener) })
	s.running.Go(func() { s.report(ctx, cluster) })
	s.serving = true
	return nil
}

// Roster implements rpc.Shared.
func (s *standby) Roster() *pb.Roster {
	r := &pb.Roster{Self: s.roster.self, Addresses: s.roster.addresses()}
	if active := *s.active.Load(); active != r.Self {
		r.Active = active
	}
	return r
}

// Vouch implements rpc.Shared.
func (s *standby) Vouch(context.Context) error { return errors.New("a standby answers no call") }

// report tells the active gfmd of this one, until ctx ends. Only then is the member
// ready, so that others can learn of it from there on; but it also is once that has
// failed for longer than a takeover lasts.
func (s *standby) report(ctx context.Context, cluster *pb.ClusterRecord) {
	who := rpc.Identity{Credential: auth.Keys(cluster.CredentialKeys).Issue(&pb.Claims{Role: pb.Role_ROLE_SERVER}), Client: id.Random[id.Client]()}
	ca := auth.CA{Certificate: cluster.CaCertificate}.Fingerprint()
	warnings := rate.Sometimes{Interval: timing.Deadline}
	for heard := time.Now(); ctx.Err() == nil; _ = timing.Sleep(ctx, timing.Tick/5) {
		active := *s.active.Load()
		if active == "" {
			heard = time.Now()
			continue
		}
		conn, err := rpc.DialMeta(ctx, []string{active}, ca, who, timing.Silence)
		for err == nil {
			var reply *pb.Roster
			if reply, err = rpc.StandBy.Call(ctx, conn, &pb.MetaStatus{Address: s.roster.self}); err == nil {
				s.roster.learn(reply.Addresses)
				s.announce()
				heard, err = time.Now(), timing.Sleep(ctx, timing.Tick)
			}
			if err != nil {
				conn.Close()
			}
		}
		if time.Since(heard) > 2*s.config.Timers.MetaLease && ctx.Err() == nil {
			warnings.Do(func() {
				s.config.Log.Warn("cannot reach the active gfmd, so clients may not learn of this one (see --listen and --advertise)", "error", err)
			})
			s.announce()
		}
	}
}
