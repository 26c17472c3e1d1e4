package fleet

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

const maxServers = 1 << 16

var (
	goodName  = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,79}$`)
	badInName = regexp.MustCompile(`^[^A-Za-z0-9]+|[^A-Za-z0-9._-]`)
)

var errUnregistered = fault.Of(fault.Again, "the server is not registered")

func errRetired(name string) error {
	return fault.New(syscall.ESHUTDOWN, "server %q was drained and has left the cluster; to join again, start it on an empty directory", name)
}

// Register admits a gfsd, new or known. It voids every grant that the server
// may have seen, but gives no lease: the first heartbeat does.
func (f *Fleet) Register(ctx context.Context, conn *rpc.Peer, q *pb.RegisterRequest) (*pb.RegisterReply, error) {
	if _, _, err := net.SplitHostPort(q.Address); err != nil || len(q.Identity) == 0 || max(len(q.Address), len(q.Host), len(q.Domain), len(q.Identity)) > 255 {
		return nil, fault.New(syscall.EINVAL, "the address, host or failure domain is malformed, or longer than 255 bytes")
	}
	if len(q.Cluster) > 0 && !bytes.Equal(q.Cluster, f.cluster.Id) {
		return nil, fault.New(syscall.EINVAL, "the directory belongs to another cluster (%x, not %x); give that cluster's configuration, or an empty directory; if its metadata and all dumps are lost, --salvage brings the data here", q.Cluster, f.cluster.Id)
	}
	f.editing.Lock()
	defer f.editing.Unlock()
	r, err := f.admit(conn, q)
	if err == nil {
		err = f.save(ctx, r)
	}
	if err != nil {
		return nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	// The floor is drawn after the new restart counts show. Whoever drew a serial
	// and then saw the old counts therefore holds a void one.
	m := f.install(r)
	if m.conn != nil {
		delete(f.byConn, m.conn.Client)
	}
	m.conn, m.reachable, f.byConn[conn.Client] = conn, false, id.Server(r.Id)
	f.log.Info("gfsd registered", "name", r.Name, "address", r.Address)
	return &pb.RegisterReply{
		Cluster: f.cluster.Id, Server: r.Id, Name: r.Name, Run: uint64(f.Run), Floor: f.Order().Serial,
		CredentialKeys: f.cluster.CredentialKeys, GrantKeys: f.cluster.GrantKeys,
		Credential: f.credential(id.Server(r.Id)).Text(), LeaseNanos: int64(f.timers.ServerLease),
	}, nil
}

func (f *Fleet) admit(conn *rpc.Peer, q *pb.RegisterRequest) (*pb.ServerRecord, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	r := &pb.ServerRecord{
		Id: f.freeID(id.Server(q.Server)), Identity: q.Identity, Name: q.Name, Address: q.Address,
		Host: q.Host, Domain: q.Domain, Restarts: q.Restarts,
		Aside: q.Server != 0, // the store has forgotten it, unless it is found below
	}
	taken := map[string]bool{}
	for _, m := range f.members {
		known := m.record
		switch {
		case !bytes.Equal(known.Identity, q.Identity):
			taken[known.Name] = taken[known.Name] || !known.Retired
			continue
		case known.Retired:
			return nil, errRetired(known.Name)
		case m.snapshot(time.Now()).Up && m.conn.Client != conn.Client:
			return nil, fault.Of(fault.Again, "server %q is already running at %s", known.Name, known.Address)
		}
		if r.Id, r.Draining, r.Aside = known.Id, known.Draining, known.Aside; r.Name == "" {
			r.Name = known.Name
		}
	}
	if r.Name == "" {
		host, _, _ := strings.Cut(badInName.ReplaceAllString(q.Host, ""), ".")
		host = host[:min(len(host), 64)]
		r.Name = host
		for n := 2; r.Name == "" || taken[r.Name]; n++ {
			r.Name = strings.TrimPrefix(fmt.Sprintf("%s-%d", host, n), "-")
		}
	}
	switch {
	case !goodName.MatchString(r.Name):
		return nil, fault.New(syscall.EINVAL, "%q is no server name: use up to 80 letters, digits, dots, dashes and underscores", r.Name)
	case taken[r.Name]:
		return nil, fault.New(syscall.EEXIST, "the name %q belongs to a server with another directory; choose another name, or drain that server first", r.Name)
	case r.Id > maxServers:
		return nil, fault.New(syscall.EUSERS, "the cluster has had its limit of %d servers", maxServers)
	}
	return r, nil
}

// freeID returns the id that a server had, if it is free: the store is then from before
// the server joined. The caller holds mu.
func (f *Fleet) freeID(had id.Server) uint32 {
	if had != 0 && had <= maxServers && f.members[had] == nil {
		return uint32(had)
	}
	var highest id.Server
	for server := range f.members {
		highest = max(highest, server)
	}
	return uint32(highest) + 1
}

// Heartbeat extends the lease of the server that registered on conn.
func (f *Fleet) Heartbeat(ctx context.Context, conn *rpc.Peer, q *pb.HeartbeatRequest) (*pb.HeartbeatReply, error) {
	m, s, reachable := f.registeredOn(conn)
	if m == nil {
		return nil, errUnregistered
	}
	if s.Retired {
		return nil, errRetired(s.Name)
	}
	if s.Aside != q.Aside {
		if err := f.noteAside(ctx, s.ID(), q.Aside); err != nil {
			return nil, fault.Of(fault.Again, "%v", err)
		}
	}
	if !reachable {
		if _, err := Call(ctx, f, s, rpc.Sync, &pb.ChunkList{Order: f.Order()}); err != nil {
			return nil, fault.Of(fault.Again, "gfmd cannot reach this server at %s (see --listen and --advertise): %v", s.Address, err)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	// A server whose lease lapsed may have been cut out of chunks for which
	// it still knows grants.
	if m.conn != conn || m.served == conn && time.Now().After(m.leaseUntil) {
		return nil, fault.Of(fault.Again, "the server's lease has lapsed")
	}
	if !reachable {
		m.reachable, m.upsets = true, m.upsets+1
	}
	m.served, m.leaseUntil = conn, f.leaseEnd()
	m.floor, m.report, m.space = id.Serial(q.Floor), q, q.Space
	return &pb.HeartbeatReply{Floor: uint64(f.floor), Snapshots: f.HasClouds()}, nil
}

// Caller returns the server that has registered on conn.
func (f *Fleet) Caller(conn *rpc.Peer) (Server, error) {
	m, s, _ := f.registeredOn(conn)
	if m == nil {
		return s, errUnregistered
	}
	return s, nil
}

func (f *Fleet) registeredOn(conn *rpc.Peer) (m *member, s Server, reachable bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if m = f.members[f.byConn[conn.Client]]; m == nil || m.conn != conn {
		return nil, s, false
	}
	return m, m.snapshot(time.Now()), m.reachable
}

// Gathering reports whether a server on record has yet to get its first lease from
// this run of gfmd, and may still have one from the last. For so long it is not
// known which servers are down.
func (f *Fleet) Gathering() bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	now := time.Now()
	for _, m := range f.members {
		if m.served == nil && !m.record.Retired && now.Before(m.leaseUntil) {
			return true
		}
	}
	return false
}
