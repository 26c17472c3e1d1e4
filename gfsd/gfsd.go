// Package gfsd is the file server: it keeps chunks on a local disk and serves
// them against grants from gfmd. It is the product's plumbing, not an API.
//
// A gfsd decides nothing. Which copies are current, and which chunks may change,
// is gfmd's knowledge, and reaches a gfsd as grants and fences. Every grant
// from before a gfsd's latest registration is void, so none of that needs to
// be stored here.
package gfsd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// AutoFloor keeps 1% of the disk free, but at most 1 GiB.
const AutoFloor = -1

const maxCopies = 32

// Config says how to run a gfsd.
type Config struct {
	Dir     string
	Listen  string
	Cluster config.Cluster
	// Advertise is the address that others dial, if that is not Listen.
	Advertise string
	// Name defaults to the one from last time, or one made from the host's.
	Name string
	// Domain is what fails together with this server: its host, by default.
	Domain string
	// Capacity bounds the bytes stored; zero is no bound.
	Capacity int64
	// Floor is the free space to leave on the disk, or AutoFloor.
	Floor int64
	// SnapshotSpace is kept for copy-on-write while the cluster has cloud trees.
	// Zero is 10% of the room for chunks, but at most 16 GiB.
	SnapshotSpace int64
	// Prefetch is prefetch.Default if zero.
	Prefetch prefetch.Settings
	// Salvage lets the directory be another cluster's, whose metadata is lost. Its
	// chunks are set aside, for fsck to keep.
	Salvage bool
	// DirectIO keeps chunk data out of the page cache.
	DirectIO bool
	// Transport is what the server offers beside TCP, and uses towards others.
	Transport rpc.Transport
	// Encrypt encrypts all connections to and from the server, which rules out RDMA.
	Encrypt    bool
	Congestion string
	Log        *slog.Logger
	// FS is for tests that inject faults.
	FS disk.FS
}

// Server is a running gfsd.
type Server struct {
	config    Config
	store     *store.Store
	listener  net.Listener
	gate      gate
	chooser   chooser
	damage    damageList
	diverged  divergence
	transfers transfers
	prefetch  prefetcher
	// copies and pulls bound the calls that fetch from another server into memory of
	// their own. They are apart, so that clients and repairs do not wait for each other.
	copies, pulls *semaphore.Weighted
	// identity is this process's, towards gfmd and other gfsd.
	identity  id.Client
	transport atomic.Pointer[string]
	keys      atomic.Pointer[pb.RegisterReply]
	// revocations belongs to the goroutine that keeps the lease.
	revocations *pb.Revocations

	// These are set by the first registration.
	id    id.Server
	name  string
	rpc   *rpc.Server
	peers *rpc.Links

	forwardedBytes atomic.Uint64

	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup
	ready   chan struct{}
}

// Start returns once the server is serving. It waits for gfmd for as long as
// ctx lets it.
func Start(ctx context.Context, c Config) (_ *Server, err error) {
	c.Congestion = cmp.Or(c.Congestion, rpc.DefaultCongestion)
	if c.FS == nil && c.DirectIO {
		c.FS = disk.Direct{From: store.DataOffset}
	} else if c.FS == nil {
		c.FS = disk.OS{}
	}
	s := &Server{config: c, identity: id.Random[id.Client](), ready: make(chan struct{})}
	s.copies, s.pulls = semaphore.NewWeighted(maxCopies), semaphore.NewWeighted(maxCopies)
	s.transfers.init()
	if s.store, err = store.Open(store.Options{Dir: c.Dir, FS: c.FS, Capacity: c.Capacity, Floor: c.Floor, SnapshotSpace: c.SnapshotSpace}); err != nil {
		return nil, err
	}
	if err := s.openPrefetcher(); err != nil {
		return nil, errors.Join(err, s.store.Close())
	}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	if err = s.listen(); err == nil {
		s.running.Go(s.stayRegistered)
		s.running.Go(func() { timing.Every(s.ctx, timing.Tick, s.store.Sweep) })
		// A port may come up, or go down, after the start.
		s.running.Go(func() { timing.Every(s.ctx, timing.TransportRetry, func() { _ = s.describeTransport() }) })
		select {
		case <-s.ready:
			s.running.Go(s.tendPrefetcher)
			return s, nil
		case <-s.ctx.Done():
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return nil, errors.Join(err, s.Close())
}

func (s *Server) listen() (err error) {
	if err := s.config.Transport.Check(); err != nil {
		return err
	}
	if s.listener, err = net.Listen("tcp", s.config.Listen); err != nil {
		return err
	}
	return s.describeTransport()
}

// describeTransport fails if RDMA was asked for, and does not work.
func (s *Server) describeTransport() error {
	text, err := s.offer()
	s.transport.Store(&text)
	return err
}

func (s *Server) offer() (string, error) {
	t, local := s.config.Transport, s.listener.Addr().(*net.TCPAddr).AddrPort().Addr()
	if s.config.Encrypt {
		return "no rdma: started with --encrypt, which rules it out", nil
	}
	if t == rpc.TCP || t == rpc.Shm {
		return "no rdma: started with transport " + string(t), nil
	}
	ports, err := rpc.RDMAPorts(local)
	switch {
	case err == nil:
		return "rdma on " + ports, nil
	case t == rpc.RDMA:
		return "no rdma: " + err.Error(), fmt.Errorf("transport rdma: %w", err)
	}
	return "no rdma: " + err.Error(), nil
}

// Name returns the name under which the cluster knows the server.
func (s *Server) Name() string { return s.name }

// Addr returns the address that the server listens on.
func (s *Server) Addr() net.Addr { return s.listener.Addr() }

// Done is closed when the server stops by itself; Close then says why.
func (s *Server) Done() <-chan struct{} { return s.ctx.Done() }

// Close stops the server, and syncs its disk.
func (s *Server) Close() error {
	s.stop(nil)
	s.running.Wait()
	s.transfers.close()
	if s.listener != nil {
		s.listener.Close()
	}
	if s.peers != nil {
		s.peers.Close()
	}
	s.closePrefetcher()
	cause := context.Cause(s.ctx)
	if errors.Is(cause, context.Canceled) {
		cause = nil
	}
	return errors.Join(cause, s.store.Close())
}

// serve begins to answer, once the server knows who it is and the cluster's keys.
func (s *Server) serve(joined *pb.RegisterReply) error {
	credential, err := auth.ParseCredential(joined.GetCredential())
	if err != nil {
		return err
	}
	s.id, s.name = id.Server(joined.GetServer()), joined.GetName()
	// Another server may offer less than this one, so a link to it may fall back.
	towardsPeers := rpc.Auto
	if s.config.Transport == rpc.TCP {
		towardsPeers = rpc.TCP
	}
	s.peers = rpc.NewLinks(rpc.Identity{Credential: credential, Client: s.identity}, rpc.LinkOptions{
		Transport: towardsPeers, Registration: rpc.Static, Encrypt: s.config.Encrypt, Congestion: s.config.Congestion, Log: s.config.Log,
	})
	s.rpc = rpc.NewServer(rpc.ServerOptions{
		ID: s.id, Keys: func() auth.Keys { return s.keys.Load().GetCredentialKeys() }, VerifyGrant: s.verifyGrant, Links: s.peers,
		Transport: s.config.Transport, Encrypt: s.config.Encrypt, Congestion: s.config.Congestion, Log: s.config.Log,
	})
	s.rpc.Refuse(s.revocations)
	rpc.Read.Handle(s.rpc, s.orPooled(onceArrived(s, readRange, withChunk(s, s.read))))
	rpc.Seek.Handle(s.rpc, onceArrived(s, seekRange, withChunk(s, s.seek)))
	rpc.Write.Handle(s.rpc, withChunk(s, s.write))
	rpc.Punch.Handle(s.rpc, withChunk(s, s.punch))
	rpc.Copy.Handle(s.rpc, withChunk(s, s.copyRange))
	rpc.Forward.Handle(s.rpc, forServers(withChunk(s, s.applyForward)))
	rpc.Hash.Handle(s.rpc, forServers(withChunk(s, s.hash)))
	rpc.Fence.Handle(s.rpc, forServers(s.fence))
	rpc.Sync.Handle(s.rpc, forServers(s.sync))
	rpc.Delete.Handle(s.rpc, forServers(s.delete))
	rpc.Pull.Handle(s.rpc, forServers(s.pull))
	rpc.Verify.Handle(s.rpc, forServers(s.verify))
	rpc.ListChunks.Handle(s.rpc, forServers(s.list))
	rpc.ListAside.Handle(s.rpc, forServers(s.listAside))
	rpc.Place.Handle(s.rpc, forServers(s.place))
	rpc.Snapshot.Handle(s.rpc, forServers(s.snapshot))
	rpc.Transfer.Handle(s.rpc, forServers(s.transfer))
	s.handlePrefetch()
	s.running.Go(func() { s.rpc.Serve(s.ctx, s.listener) })
	return nil
}

func hostname() string {
	name, _ := os.Hostname()
	return cmp.Or(name, "localhost")
}
