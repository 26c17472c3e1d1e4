package gfsd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	registerPause = 100 * time.Millisecond
	beatsPerLease = 5
)

// stayRegistered keeps the server's lease. A refusal ends a server that is
// starting; one that has served keeps its data on offer and keeps asking.
func (s *Server) stayRegistered() {
	var said string
	who := rpc.Identity{Renewal: s.config.Cluster.Renewal(), Client: s.identity}
	for metas := rpc.NewMetas(s.config.Cluster.Addresses, s.config.Cluster.CA); ; {
		err := s.attend(metas, who)
		if s.ctx.Err() != nil {
			return
		}
		if fault.KindOf(err) == fault.Final && !ready.Closed(s.ready) {
			s.stop(err)
			return
		}
		if errors.Is(err, syscall.ESHUTDOWN) {
			s.config.Log.Info("drained; stopping")
			s.stop(nil)
			return
		}
		if err.Error() != said {
			said = err.Error()
			s.config.Log.Warn("waiting for gfmd", "error", err)
		}
		_ = timing.Sleep(s.ctx, registerPause)
	}
}

// attend registers, then sends heartbeats until one fails.
func (s *Server) attend(metas *rpc.Metas, who rpc.Identity) error {
	conn, err := metas.Dial(s.ctx, who, timing.Deadline)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer s.store.EndSnapshots() // the gfmd that took them may be gone
	if err := s.learnRevocations(conn); err != nil {
		return err
	}
	lease, err := s.register(conn)
	if err == nil {
		err = s.introduce()
	}
	if err != nil {
		return err
	}
	for {
		sent := time.Now()
		floor := s.gate.drainedFloor()
		reply, err := rpc.Heartbeat.Call(s.ctx, conn, s.report(floor))
		if err == nil && reply.GetRevocations() != s.revocations.GetRevision() {
			err = s.learnRevocations(conn)
		}
		if err != nil {
			return err
		}
		s.store.Advance(momentOf(reply.GetMoment()))
		metas.Learn(reply.GetGfmd())
		s.store.KeepSnapshotSpace(reply.GetSnapshots())
		// gfmd counts the lease from when it heard this, which is later.
		if s.gate.renew(sent.Add(lease), id.Serial(reply.GetFloor())); !ready.Closed(s.ready) {
			close(s.ready)
		}
		pause := lease / beatsPerLease
		if id.Serial(reply.GetFloor()) != floor {
			pause /= 10 // gfmd may be waiting to hear that the floor holds
		}
		select {
		case <-time.After(pause):
		case <-conn.Closed():
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		}
	}
}

func (s *Server) learnRevocations(conn *rpc.Conn) error {
	latest, err := rpc.Revocations.Call(s.ctx, conn, &pb.Empty{})
	if err != nil {
		return err
	}
	if s.revocations = latest; s.rpc != nil {
		s.rpc.Refuse(latest)
	}
	return nil
}

func (s *Server) register(conn *rpc.Conn) (lease time.Duration, err error) {
	restarts := s.store.Restarts()
	reply, err := rpc.Register.Call(s.ctx, conn, &pb.RegisterRequest{
		Cluster: s.store.Cluster(), Identity: s.store.Identity(), Name: s.config.Name, Address: s.address(conn),
		Host: hostname(), Domain: cmp.Or(s.config.Domain, hostname()),
		Restarts: &pb.Restarts{Crashes: restarts.Crashes, PowerLosses: restarts.PowerLosses},
		Moment:   s.moment(), Server: uint32(s.store.Server()), Salvage: s.config.Salvage,
	})
	if err != nil {
		return 0, fmt.Errorf("register %s: %w", s.config.Dir, err)
	}
	if reply.GetOlder() {
		return 0, s.setAside(reply.GetCluster())
	}
	if s.rpc != nil && id.Server(reply.GetServer()) != s.id {
		return 0, errors.New("gfmd now knows this server under another id; restart this gfsd")
	}
	if err := s.store.Join(reply.GetCluster(), id.Server(reply.GetServer()), momentOf(reply.GetMoment())); err != nil {
		return 0, err
	}
	s.keys.Store(reply)
	s.gate.reset(id.Run(reply.GetRun()), id.Serial(reply.GetFloor()))
	s.prefetch.meta.Store(conn) // before any call can need it
	if s.rpc == nil {
		err = s.serve(reply)
	}
	return time.Duration(reply.GetLeaseNanos()), err
}

// address is where others find this server. One that listens everywhere gives
// the address from which it reaches gfmd.
func (s *Server) address(conn *rpc.Conn) string {
	local := s.listener.Addr().(*net.TCPAddr)
	if _, _, err := net.SplitHostPort(s.config.Advertise); err == nil {
		return s.config.Advertise
	}
	host := local.IP
	if host.IsUnspecified() {
		host = conn.LocalAddr().IP
	}
	return net.JoinHostPort(cmp.Or(s.config.Advertise, host.String()), strconv.Itoa(local.Port))
}

func (s *Server) report(floor id.Serial) *pb.HeartbeatRequest {
	return &pb.HeartbeatRequest{
		Space: s.space(), Floor: uint64(floor), Damaged: s.damage.take(), Transport: *s.transport.Load(), Aside: s.store.HasAside(),
		Traffic: &pb.Traffic{
			PeerBytes: s.peers.Sent() + s.rpc.SentToServers(), ForwardedBytes: s.forwardedBytes.Load(),
		},
	}
}

func (s *Server) space() *pb.Space {
	space := s.store.Space()
	return &pb.Space{Total: uint64(space.Total), Free: uint64(space.Free), Device: space.Device}
}

func (s *Server) grantKeys() auth.Keys { return s.keys.Load().GetGrantKeys() }
