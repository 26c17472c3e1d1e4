package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/tally"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	maxConnections = 16384
	// maxStrangers bounds the connections that have yet to authenticate. The
	// oldest makes way for a new one, so idle ones cannot lock clients out.
	maxStrangers = 1024
	// messageMemory bounds the large requests that are held at once.
	messageMemory = 256 << 20
	// payloadMemory bounds the payloads that are held at once, per class.
	payloadMemory = 64 << 20
)

// class separates the memory of clients' calls from that of servers' calls. A
// client's write holds its buffer while it waits for another server; if that
// server's call needed the same memory, two servers could wait for each other.
type class uint8

const (
	clientClass class = iota
	serverClass
	classes
)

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
	messages *semaphore.Weighted
	payloads [classes]*pool.Pool
	rdma     *rdmaServer
	overseer overseer
	activity activity
	// latest is the peer that was last read from.
	latest atomic.Pointer[Peer]
	// toServers counts the bytes sent to peers with the server role.
	toServers atomic.Uint64

	mu          sync.Mutex
	peers       map[*Peer]struct{}
	strangers   []*Peer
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
		options: options, messages: semaphore.NewWeighted(messageMemory), rdma: newRDMAServer(),
		peers: map[*Peer]struct{}{}, lanes: map[lane]*Peer{},
	}
	s.overseer.woken = make(chan struct{}, 1)
	for c := range s.payloads {
		s.payloads[c] = pool.New(payloadMemory)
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
	var running, overseeing sync.WaitGroup
	defer overseeing.Wait()
	overseen, stop := context.WithCancel(context.Background())
	defer stop()
	overseeing.Go(func() { s.overseer.run(overseen) })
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
			s.options.Log.Warn("cannot accept a connection", "error", err)
			_ = timing.Sleep(ctx, 100*time.Millisecond)
			continue
		}
		if p := s.admit(ctx, socket); p != nil {
			running.Go(p.run)
		}
	}
}

func (s *Server) admit(ctx context.Context, socket *socket) *Peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.peers) >= maxConnections {
		socket.Close()
		return nil
	}
	if len(s.strangers) >= maxStrangers {
		s.strangers[0].Close()
		s.strangers = s.strangers[1:]
	}
	p := newPeer(ctx, s, socket)
	s.peers[p] = struct{}{}
	s.strangers = append(s.strangers, p)
	return p
}

// enter gives p its lane, once the connection that had it has finished. It
// refuses a revoked credential under the lock, so that Refuse misses none.
func (s *Server) enter(p *Peer) error {
	s.mu.Lock()
	if err := auth.Admit(s.revocations, p.Claims); err != nil {
		s.mu.Unlock()
		return err
	}
	s.recognise(p)
	previous := s.lanes[p.lane]
	s.lanes[p.lane] = p
	s.mu.Unlock()
	if previous != nil {
		previous.Close()
		<-previous.finished
	}
	return nil
}

func (s *Server) recognise(p *Peer) {
	for i, stranger := range s.strangers {
		if stranger == p {
			s.strangers = append(s.strangers[:i], s.strangers[i+1:]...)
			return
		}
	}
}

func (s *Server) leave(p *Peer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recognise(p)
	delete(s.peers, p)
	if s.lanes[p.lane] == p {
		delete(s.lanes, p.lane)
	}
}
