package rpc

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// memoryServer serves Read and Write on a slice, over real sockets and transports.
type memoryServer struct {
	*Server
	peer *pb.Peer
	keys auth.Keys
	stop func()

	mu   sync.Mutex
	data []byte
	// before, if set, runs in each handler before it does anything.
	before func(*Request)
}

const memorySize = 32 << 20

func startMemoryServer(t testing.TB, host string, offered Transport) *memoryServer {
	t.Helper()
	return joinMemoryServer(t, host, offered, auth.NewKeys(), 1)
}

// joinMemoryServer starts one of several servers that accept the same credentials.
func joinMemoryServer(t testing.TB, host string, offered Transport, keys auth.Keys, number id.Server, changes ...func(*Server)) *memoryServer {
	t.Helper()
	m := &memoryServer{keys: keys, data: make([]byte, memorySize)}
	m.Server = NewServer(ServerOptions{
		ID: number, Keys: func() auth.Keys { return m.keys }, Transport: offered, Log: slog.New(slog.DiscardHandler),
		VerifyGrant: func(_ *Peer, token []byte) (*pb.Grant, error) { return m.keys.Verify(token) },
	})
	Write.Handle(m.Server, func(r *Request, q *pb.WriteRequest) (*pb.WriteReply, error) {
		m.hook(r)
		m.mu.Lock()
		defer m.mu.Unlock()
		return &pb.WriteReply{Blocks: uint32(copy(m.data[q.Offset:], r.Payload))}, nil
	})
	Read.Handle(m.Server, func(r *Request, q *pb.ReadRequest) (*pb.ReadReply, error) {
		m.hook(r)
		buf, err := r.ReplyBuffer(int(q.Length))
		m.mu.Lock()
		defer m.mu.Unlock()
		copy(buf, m.data[q.Offset:])
		return &pb.ReadReply{}, err
	})
	for _, change := range changes {
		change(m.Server)
	}
	l := must(net.Listen("tcp", net.JoinHostPort(host, "0")))(t)
	m.peer = &pb.Peer{Id: uint32(number), Name: "memory", Address: l.Addr().String()}
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { m.Serve(ctx, l) })
	m.stop = func() { cancel(); serving.Wait() }
	t.Cleanup(m.stop)
	return m
}

func (m *memoryServer) hook(r *Request) {
	m.mu.Lock()
	before := m.before
	m.mu.Unlock()
	if before != nil {
		before(r)
	}
}

func (m *memoryServer) setHook(before func(*Request)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.before = before
}

func (m *memoryServer) holds(data []byte) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return bytes.HasPrefix(m.data, data)
}

func (m *memoryServer) identity() Identity {
	return Identity{Credential: m.keys.Issue(&pb.Claims{Id: 7, Role: pb.Role_ROLE_HOST}), Client: id.Random[id.Client]()}
}

// memoryClient is one link to a memoryServer.
type memoryClient struct {
	*Links
	link  *Link
	grant *Grant
}

func (m *memoryServer) client(t testing.TB, o LinkOptions) *memoryClient {
	ls := NewLinks(m.identity(), o)
	t.Cleanup(ls.Close)
	return &memoryClient{ls, ls.To(m.peer), NewGrant(m.keys.Sign(&pb.Grant{}))}
}

func (c *memoryClient) write(ctx context.Context, p []byte, offset int) error {
	_, err := Write.Over(ctx, c.link, &pb.WriteRequest{Offset: uint32(offset)}, Data{Grant: c.grant, Send: p})
	return err
}

func (c *memoryClient) read(ctx context.Context, p []byte, offset int) error {
	_, err := Read.Over(ctx, c.link, &pb.ReadRequest{Offset: uint32(offset), Length: uint32(len(p))}, Data{Grant: c.grant, Receive: p})
	return err
}

// roundTrip writes n new bytes at offset, and reads them back.
func (c *memoryClient) roundTrip(t testing.TB, offset, n int) {
	t.Helper()
	sent, got := id.Bytes(n), make([]byte, n)
	if err := c.write(context.Background(), sent, offset); err != nil {
		t.Errorf("write %d bytes: %v", n, err)
	} else if err := c.read(context.Background(), got, offset); err != nil {
		t.Errorf("read %d bytes: %v", n, err)
	} else if !bytes.Equal(got, sent) {
		t.Errorf("%d bytes at %d came back changed", n, offset)
	}
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}
