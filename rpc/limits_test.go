package rpc

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/timing"
)

// The bounds that follow from so few descriptors.
const (
	fewFiles     = 256
	fewClients   = fewFiles / descriptorShare
	fewStrangers = fewClients / strangerShare
)

// limitFiles affects the whole process, so it is not for parallel tests.
func limitFiles(t *testing.T, files uint64) {
	var before syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &before)
	if err = errors.Join(err, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: files, Max: before.Max})); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &before) })
}

// startTicking starts a server for which a second takes so long.
func startTicking(t *testing.T, second time.Duration) *memoryServer {
	return joinMemoryServer(t, "127.0.0.1", Auto, auth.NewKeys(), 1, func(s *Server) { s.tick = second })
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(start) > timing.Deadline {
			t.Fatalf("never true: %s", what)
		}
	}
}

func (m *memoryServer) holder(credential id.Credential, role pb.Role) Identity {
	return Identity{Credential: m.keys.Issue(&pb.Claims{Id: uint64(credential), Role: role}), Client: id.Random[id.Client]()}
}

// join returns both ends of an authenticated connection.
func (m *memoryServer) join(t *testing.T, who Identity) (*wire, *Peer) {
	t.Helper()
	w := rawConnection(t, m)
	if err := w.greet(who, 1, nil); err != nil {
		t.Fatal(err)
	}
	m.Server.mu.Lock()
	defer m.Server.mu.Unlock()
	return w, m.lanes[lane{id.Credential(who.Credential.Stated().GetId()), who.Client}]
}

func (m *memoryServer) outOfBuffers() bool {
	b := m.payloads[clientClass].TryGet(MaxPayload)
	b.Release()
	return b == nil
}

func TestStrangersLockNobodyOut(t *testing.T) {
	limitFiles(t, fewFiles)
	s := startTicking(t, time.Hour)
	unhurried, flooder := rawConnection(t, s), net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	// The server has too few descriptors for these, which stay open at this end.
	flood := make([]net.Conn, fewFiles/2)
	for i := range flood {
		flood[i] = must(flooder.Dial("tcp", s.peer.Address))(t)
		defer flood[i].Close()
		if oldest := i + 1 - fewStrangers; oldest >= 0 {
			_ = flood[oldest].SetDeadline(time.Now().Add(timing.Stall / 2))
			if _, err := flood[oldest].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
				t.Fatalf("stranger %d did not make way for stranger %d: %v", oldest, i, err)
			}
		}
	}
	if err := unhurried.greet(s.identity(), 1, nil); err != nil {
		t.Errorf("a handshake from another host was cut short: %v", err)
	}
	s.client(t, LinkOptions{}).roundTrip(t, 0, MaxPayload)
}

func TestWhoGetsIntoAFullServer(t *testing.T) {
	limitFiles(t, fewFiles)
	s := startTicking(t, time.Hour) // so none counts as idle
	const greedy, modest = 1, 2
	who := s.holder(modest, pb.Role_ROLE_USER)
	s.join(t, who)
	var crowd []*Peer
	for range fewClients - 1 {
		_, p := s.join(t, s.holder(greedy, pb.Role_ROLE_USER))
		crowd = append(crowd, p)
	}
	lost := func(after string, want int) {
		t.Helper()
		for _, p := range crowd {
			if p.Gone() {
				want--
			}
		}
		if want != 0 {
			t.Fatalf("after %s, the crowd has lost %+d connections more than it should", after, -want)
		}
	}
	err := rawConnection(t, s).greet(s.holder(greedy, pb.Role_ROLE_USER), 1, nil)
	if fault.KindOf(err) != fault.Unreachable || !strings.Contains(err.Error(), "limit of 32 connections") {
		t.Errorf("one more of the crowd: got %v", err)
	}
	s.join(t, s.holder(greedy, pb.Role_ROLE_SERVER))
	lost("a server", 0)
	_, early := s.join(t, who)
	lost("a client's next connection", 0)
	s.client(t, LinkOptions{Transport: TCP}).roundTrip(t, 0, MaxPayload)
	if lost("another credential", 1); early.Gone() {
		t.Error("a credential lost its only connection")
	}
}

func TestRailsTakePlacesAndNobodyMakesWayForOne(t *testing.T) {
	limitFiles(t, fewFiles)
	s := startTicking(t, time.Hour)
	_, modest := s.join(t, s.holder(1, pb.Role_ROLE_USER))
	_, exempt := s.join(t, s.holder(2, pb.Role_ROLE_ADMIN))
	_, greedy := s.join(t, s.holder(2, pb.Role_ROLE_ADMIN))
	exempt.Exempt()
	made := 0
	install := func(number uint32) error {
		return greedy.install(number, maxQueuePairs, func() (remoteMemory, error) {
			made++
			return shmMemory(must(pool.Map(-1, 4096))(t)), nil
		})
	}
	for range maxRails {
		if err := greedy.install(0, maxQueuePairs, func() (remoteMemory, error) { return nil, io.EOF }); !errors.Is(err, io.EOF) {
			t.Fatalf("rails that failed still count: %v", err)
		}
	}
	var err error
	for number := uint32(0); err == nil; number++ {
		err = install(number)
	}
	if !errors.Is(err, syscall.EOPNOTSUPP) || !errors.Is(install(0), syscall.EINVAL) || made != (fewClients-2)/2 || modest.Gone() {
		t.Errorf("after %d rails: %v", made, err)
	}
	if s.join(t, s.holder(3, pb.Role_ROLE_USER)); !greedy.Gone() || modest.Gone() || exempt.Gone() {
		t.Error("it was not the connection with all the rails that made way")
	}
}

func TestAnIdleConnectionMakesWay(t *testing.T) {
	limitFiles(t, fewFiles)
	s := startTicking(t, 100*time.Millisecond)
	s.setHook(func(r *Request) { <-r.Context().Done() })
	token := s.keys.Sign(&pb.Grant{})
	call := append(append((&header{code: codeBind, message: len(token)}).appendTo(nil), token...),
		frame(t, header{id: 1, code: Read.code, flags: flagGrant}, &pb.ReadRequest{Length: 1}, nil)...)
	var busy []*Peer
	for range fewClients - 1 {
		w, p := s.join(t, s.identity())
		must(w.socket.Write(call))(t)
		eventually(t, "the call is in hand", func() bool { return len(p.slots) == 1 })
		busy = append(busy, p)
	}
	_, idle := s.join(t, s.identity())
	eventually(t, "the connection is idle", func() bool { return idle.idleTicks() > 0 })
	if s.join(t, s.identity()); !idle.Gone() {
		t.Error("the idle connection is still there")
	}
	for _, p := range busy {
		if p.Gone() {
			t.Fatal("a connection with a call in hand was closed")
		}
	}
}

// The slow peers are never timed out here.
func TestSlowPeersStarveNobody(t *testing.T) {
	halfFrames := func(count int, h header) func(*testing.T, *memoryServer) {
		return func(t *testing.T, s *memoryServer) {
			for range count {
				w, p := s.join(t, s.identity())
				must(w.socket.Write(append(h.appendTo(nil), 0)))(t)
				eventually(t, "the server waits for the rest", func() bool { return p.bodies.Load() == 1 })
			}
		}
	}
	for name, hog := range map[string]func(*testing.T, *memoryServer){
		"half a payload": halfFrames(payloadMemory/MaxPayload+2, header{id: 1, code: Write.code, payload: MaxPayload}),
		"half a message": halfFrames(messageMemory/maxMessage, header{id: 1, code: Transfer.code, message: maxMessage}),
		"unread replies": func(t *testing.T, s *memoryServer) { askWithoutReading(t, s) },
	} {
		t.Run(name, func(t *testing.T) {
			s := joinMemoryServer(t, "127.0.0.1", Auto, auth.NewKeys(), 1, func(s *Server) {
				s.tick = time.Hour
				Transfer.Handle(s, func(*Request, *pb.TransferRequest) (*pb.TransferReply, error) { return &pb.TransferReply{}, nil })
			})
			hog(t, s)
			c := s.client(t, LinkOptions{Transport: TCP})
			c.roundTrip(t, 0, MaxPayload)
			long := &pb.WriteRequest{Sums: make([]byte, maxRequest/2)}
			must(Write.Over(t.Context(), c.link, long, Data{Grant: c.grant, Send: make([]byte, MaxPayload)}))(t)
			if !s.messages[serverClass].TryAcquire(messageMemory) {
				t.Error("clients hold memory that is for servers")
			}
		})
	}
}

func askWithoutReading(t *testing.T, s *memoryServer) *Peer {
	w, p := s.join(t, s.identity())
	token := s.keys.Sign(&pb.Grant{})
	calls := append((&header{code: codeBind, message: len(token)}).appendTo(nil), token...)
	for range 2 * payloadMemory / MaxPayload {
		calls = append(calls, frame(t, header{id: 1, code: Read.code, flags: flagGrant}, &pb.ReadRequest{Length: MaxPayload}, nil)...)
	}
	must(w.socket.Write(calls))(t)
	eventually(t, "it has all buffers, or has been closed", func() bool { return s.outOfBuffers() || p.Gone() })
	return p
}

func TestAStalledConnectionIsClosed(t *testing.T) {
	s := startTicking(t, time.Millisecond)
	half := (&header{id: 1, code: Write.code, payload: MaxPayload}).appendTo(nil)
	w, silent := s.join(t, s.identity())
	must(w.socket.Write(half))(t)
	eventually(t, "a silent one is closed", silent.Gone)

	w, crawling := s.join(t, s.identity())
	must(w.socket.Write(half))(t)
	eventually(t, "one that sends byte by byte is closed", func() bool {
		_, _ = w.socket.Write([]byte{0}) // fails once that is so
		return crawling.Gone()
	})

	deaf := askWithoutReading(t, s)
	eventually(t, "one that reads nothing is closed", deaf.Gone)
	for _, p := range []*Peer{silent, crawling, deaf} {
		<-p.Finished()
	}
	for i := range payloadMemory / MaxPayload {
		b := s.payloads[clientClass].TryGet(MaxPayload)
		if b == nil {
			t.Fatalf("only %d buffers came back", i)
		}
		defer b.Release()
	}
}

func TestSharedMemoryThatNeverComesHoldsOneDescriptor(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	offer := &pb.SharedMemory{Name: id.Bytes(nonceSize), Nonce: id.Bytes(nonceSize)}
	listener := must(net.ListenUnix("unix", shmAddress(offer)))(t)
	defer listener.Close()
	w, _ := s.join(t, s.identity())
	call := frame(t, header{id: 1, code: setUpShm.code}, offer, nil)
	must(w.socket.Write(call))(t)
	waiting := must(listener.Accept())(t)
	defer waiting.Close()
	must(w.socket.Write(call))(t)
	for must(w.in.Peek(headerSize))(t)[4] == byte(codeBusy) {
		must(w.readHeader())(t)
	}
	if err := w.expect(codeReply, new(pb.Empty)); !errors.Is(err, syscall.EBUSY) {
		t.Errorf("a second offer: got %v", err)
	}
}

// exhausted fails one Accept as a process without descriptors does.
type exhausted struct {
	net.Listener
	accepts atomic.Int32
}

func (l *exhausted) Accept() (net.Conn, error) {
	if l.accepts.Add(1) == 2 {
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestAServerOutOfDescriptorsDropsAStrangerAndGoesOn(t *testing.T) {
	s := startTicking(t, time.Hour)
	s.stop()
	l := &exhausted{Listener: must(net.Listen("tcp", "127.0.0.1:0"))(t)}
	s.peer.Address = l.Addr().String()
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() { s.Serve(ctx, l); close(stopped) }()
	defer func() { cancel(); <-stopped }()
	stranger := rawConnection(t, s)
	_ = stranger.socket.SetDeadline(time.Now().Add(timing.Stall / 2))
	if _, err := stranger.readHeader(); !errors.Is(err, io.EOF) {
		t.Errorf("the stranger: got %v", err)
	}
	s.client(t, LinkOptions{}).roundTrip(t, 0, MaxPayload)
}
