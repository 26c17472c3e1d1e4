package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/tally"
	"github.com/furrowfs/furrow/internal/timing"
)

// freeWarnings is how many warnings about connections are logged before they are limited to one a second.
const freeWarnings = 100

// ServerOptions configures a Server.
type ServerOptions struct {
	// ID is the gfsd's; zero for gfmd.
	ID id.Server
	// Keys returns the keys that credentials are checked with.
	Keys func() auth.Keys
	// TLS is set for gfmd.
	TLS *tls.Config
	// Shared is set for a gfmd that others can take over from.
	Shared Shared
	// VerifyGrant is set for a gfsd. It checks a grant as a peer presents it.
	VerifyGrant func(peer *Peer, token []byte) (*pb.Grant, error)
	// Encrypt has a gfsd encrypt every connection, and not just those that ask for it.
	Encrypt bool
	// Links, if set, are the server's own, which Inspect describes.
	Links *Links
	// Transport limits the one-sided transports on offer.
	Transport  Transport
	Congestion string
	Log        *slog.Logger
}

type handler struct {
	name       string
	calls      tally.Calls
	traits     traits
	newRequest func() proto.Message
	serve      func(*Request) (proto.Message, error)
}

// Server answers calls.
type Server struct {
	options  ServerOptions
	handlers [256]*handler
	messages [classes]*semaphore.Weighted
	payloads [classes]*pool.Pool
	turnover [classes]turnover
	rdma     *rdmaServer
	overseer overseer
	activity activity
	// latest is the peer that was last read from.
	latest atomic.Pointer[Peer]
	// toServers counts the bytes sent to peers with the server role.
	toServers   atomic.Uint64
	connections atomic.Int32
	warnings    rate.Sometimes
	// tick is timing.Tick, unless a test has time pass faster.
	tick time.Duration

	mu          sync.Mutex
	lanes       map[lane]*Peer
	revocations *pb.Revocations
}

// lane is a place for one connection at a time.
type lane struct {
	credential id.Credential
	client     id.Client
}

// NewServer returns a server with only the methods that all have.
func NewServer(options ServerOptions) *Server {
	s := &Server{
		options: options, rdma: newRDMAServer(), lanes: map[lane]*Peer{},
		warnings: rate.Sometimes{First: freeWarnings, Interval: timing.Tick}, tick: timing.Tick,
	}
	s.overseer.woken = make(chan struct{}, 1)
	for c := range s.payloads {
		s.messages[c], s.payloads[c] = semaphore.NewWeighted(messageMemory), pool.New(payloadMemory)
	}
	s.handleInspection()
	if options.VerifyGrant != nil {
		setUpRDMA.Handle(s, s.setUpRDMA)
		setUpShm.Handle(s, s.setUpShm)
		probe.Handle(s, answerProbe)
	}
	return s
}

// SentToServers returns the bytes sent to other servers, by any transport.
func (s *Server) SentToServers() uint64 { return s.toServers.Load() }

// Serve answers connections on l until ctx ends. It closes l, and returns once
// every handler has.
func (s *Server) Serve(ctx context.Context, l net.Listener) {
	defer processDoor.open()()
	var running, overseeing sync.WaitGroup
	defer overseeing.Wait()
	overseen, stop := context.WithCancel(context.Background())
	defer stop()
	overseeing.Go(func() { s.overseer.run(overseen) })
	overseeing.Go(func() {
		timing.Every(overseen, pinIdle/2, func() { s.sweep(time.Now().Add(-timing.Default().GrantLife)) })
	})
	defer running.Wait()
	defer context.AfterFunc(ctx, func() { l.Close() })()
	for {
		accepted, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		var socket *socket
		if err == nil {
			socket, err = newSocket(accepted, s.options.Congestion)
		}
		if err != nil {
			s.warn("cannot accept a connection", "error", err)
			processDoor.shed()
			_ = timing.Sleep(ctx, 100*time.Millisecond)
			continue
		}
		p := newPeer(ctx, s, socket)
		s.connections.Add(1)
		processDoor.knock(p)
		running.Go(p.run)
	}
}

// sweep gives back idle pinned memory, and the grants that were bound before a time.
func (s *Server) sweep(before time.Time) {
	for _, p := range s.rdma.pins {
		p.sweep()
	}
	s.mu.Lock()
	peers := slices.Collect(maps.Values(s.lanes))
	s.mu.Unlock()
	for _, p := range peers {
		p.grants.expire(before)
	}
}

// warn is for what a peer can cause at will, and must not be able to fill the log with.
func (s *Server) warn(message string, args ...any) {
	s.warnings.Do(func() { s.options.Log.Warn(message, args...) })
}

// enter gives p its lane, once the connection that had it has finished.
func (s *Server) enter(p *Peer) error {
	previous, dropped, err := s.takeLane(p)
	if dropped != nil && dropped != previous {
		s.warn("closed a connection to make room for another", "from", dropped.wire.plain.remote)
	}
	if previous != nil {
		previous.Close()
		<-previous.finished
	}
	return err
}

// takeLane refuses a revoked credential under the lock, so that Refuse misses none.
func (s *Server) takeLane(p *Peer) (previous, dropped *Peer, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err = auth.Admit(s.revocations, p.Claims); err == nil {
		dropped, err = processDoor.enter(p)
	}
	if err == nil {
		previous, s.lanes[p.lane] = s.lanes[p.lane], p
	}
	return previous, dropped, err
}

func (s *Server) leave(p *Peer) {
	processDoor.leave(p)
	s.connections.Add(-1)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lanes[p.lane] == p {
		delete(s.lanes, p.lane)
	}
}

// Refuse has the server refuse revoked credentials from now on. It returns once
// their connections, and the calls on them, have ended.
func (s *Server) Refuse(r *pb.Revocations) {
	var refused []*Peer
	s.mu.Lock()
	s.revocations = r
	for _, p := range s.lanes {
		if auth.Admit(r, p.Claims) != nil {
			refused = append(refused, p)
		}
	}
	s.mu.Unlock()
	for _, p := range refused {
		p.Close()
	}
	for _, p := range refused {
		<-p.finished
	}
}
