package rpc

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

func rawConnection(t *testing.T, s *memoryServer) *wire {
	c := must(newSocket(must(net.Dial("tcp", s.peer.Address))(t), ""))(t)
	t.Cleanup(func() { c.Close() })
	_ = c.SetDeadline(time.Now().Add(timing.Deadline))
	return newWire(c)
}

func TestWrongCredentialsAreRefused(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	promoted := s.identity()
	promoted.Credential.Claims = pb.Marshal(&pb.Claims{Id: 7, Key: 1, Role: pb.Role_ROLE_ADMIN})
	for name, who := range map[string]Identity{
		"another cluster's": {Credential: auth.NewKeys().Issue(&pb.Claims{Role: pb.Role_ROLE_ADMIN})},
		"changed claims":    promoted,
		"none":              {},
	} {
		if err := rawConnection(t, s).greet(who, 1, nil); !errors.Is(err, syscall.EACCES) || !strings.Contains(err.Error(), "credential") {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if err := rawConnection(t, s).greet(s.identity(), 2, nil); fault.KindOf(err) != fault.Unreachable {
		t.Errorf("the wrong server: got %v", err)
	}
	s.client(t, LinkOptions{}).roundTrip(t, 0, 100)
}

func TestAnUnknownVersionIsRefusedByName(t *testing.T) {
	w := rawConnection(t, startMemoryServer(t, "127.0.0.1", Auto))
	if err := w.send(header{code: codeHello}, &pb.Hello{MinVersion: 7, MaxVersion: 9}, nil); err != nil {
		t.Fatal(err)
	}
	if err := w.expect(codeReply, new(pb.Challenge)); err == nil || !strings.Contains(err.Error(), "versions 7 to 9, and this server version 1") {
		t.Errorf("got %v", err)
	}
}

func TestBadFramesEndOnlyTheirConnection(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	bystander := s.client(t, LinkOptions{})
	for want, frame := range map[string][]byte{
		"a message of 2097152 bytes exceeds": (&header{id: 1, code: Write.code, message: 2 << 20}).appendTo(nil),
		"a payload of 1048577 bytes exceeds": (&header{id: 1, code: Write.code, payload: MaxPayload + 1}).appendTo(nil),
		"unknown flags":                      (&header{id: 1, code: Write.code, flags: 0x80}).appendTo(nil),
		"or slot 600":                        (&header{id: 1, code: Write.code, slot: 600}).appendTo(nil),
		"wire-format":                        append((&header{id: 1, code: Write.code, message: 2}).appendTo(nil), 0xff, 0xff),
		"a message of 9000 bytes exceeds":    (&header{code: codeBind, message: 9000}).appendTo(nil),
	} {
		w := rawConnection(t, s)
		if err := w.greet(s.identity(), 1, nil); err != nil {
			t.Fatal(err)
		}
		must(w.socket.Write(frame))(t)
		if err := w.expect(codeReply, new(pb.Empty)); !errors.Is(err, syscall.EPROTO) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if _, err := w.readHeader(); err == nil {
			t.Errorf("%s: the connection goes on", want)
		}
		bystander.roundTrip(t, 0, 100_000)
	}
}

func TestNoiseIsSurvived(t *testing.T) {
	s, luck := startMemoryServer(t, "127.0.0.1", Auto), rand.NewChaCha8([32]byte{1})
	for i := range 100 {
		w, noise := rawConnection(t, s), make([]byte, 1+i*7)
		if i%2 == 0 {
			if err := w.greet(s.identity(), 1, nil); err != nil {
				t.Fatal(err)
			}
		}
		_, _ = luck.Read(noise)
		must(w.socket.Write(noise))(t)
		_ = w.plain.Use(func(fd uintptr) { _ = syscall.Shutdown(int(fd), syscall.SHUT_WR) })
		_, _ = io.Copy(io.Discard, w.in)
	}
	s.client(t, LinkOptions{}).roundTrip(t, 0, 100_000)
}

func TestCallsNeedAMethodAndAGrant(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	c, ctx := s.client(t, LinkOptions{}), context.Background()
	if _, err := Status.Over(ctx, c.link, &pb.Empty{}, Data{}); !errors.Is(err, syscall.ENOSYS) {
		t.Errorf("an unknown method: got %v", err)
	}
	if _, err := Write.Over(ctx, c.link, &pb.WriteRequest{}, Data{Send: []byte("x")}); !errors.Is(err, syscall.EACCES) {
		t.Errorf("no grant: got %v", err)
	}
	// More grants than slots: each call must still be under its own.
	grants := make([]*Grant, 2*grantSlots+1)
	for i := range grants {
		grants[i] = NewGrant(s.keys.Sign(&pb.Grant{Serial: uint64(i)}))
	}
	for _, i := range append(rand.Perm(len(grants)), rand.Perm(len(grants))...) {
		s.setHook(func(r *Request) {
			if r.Grant().Serial != uint64(i) {
				t.Errorf("call %d ran under grant %d", i, r.Grant().Serial)
			}
		})
		must(Write.Over(ctx, c.link, &pb.WriteRequest{}, Data{Grant: grants[i], Send: []byte("x")}))(t)
	}
}

func TestOldGrantsAreForgotten(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	c, data := s.client(t, LinkOptions{}), []byte("x")
	before := time.Now()
	c.roundTrip(t, 0, 1)
	s.sweep(before)
	c.roundTrip(t, 0, 1)
	if s.sweep(time.Now()); fault.KindOf(c.write(t.Context(), data, 0)) != fault.Stale {
		t.Error("a grant that was swept is not stale")
	}
	c.grant = NewGrant(s.keys.Sign(&pb.Grant{}))
	c.roundTrip(t, 0, 1)
}

func TestAServerTriesItsPinBudgetAgain(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	p := s.rdma.pins[serverClass]
	p.limit = 1
	if s.sweep(time.Now()); p.limit != p.budget {
		t.Errorf("the limit is still %d", p.limit)
	}
}

func TestASlowServerIsWaitedForUntilTheDeadline(t *testing.T) {
	t.Parallel()
	s := startMemoryServer(t, "127.0.0.1", Auto)
	s.setHook(func(r *Request) { _ = timing.Sleep(r.Context(), timing.Silence+2*timing.Tick) })
	patient, hasty := s.client(t, LinkOptions{}), s.client(t, LinkOptions{Deadline: timing.Tick})
	failed := make(chan error)
	go func() { failed <- hasty.write(context.Background(), []byte("x"), 0) }()
	if err := patient.write(context.Background(), []byte("x"), 0); err != nil {
		t.Errorf("a server that says it is busy was taken for dead: %v", err)
	}
	if err := <-failed; fault.KindOf(err) != fault.Unreachable || !strings.Contains(err.Error(), "no reply within 1s") {
		t.Errorf("got %v", err)
	}
}

func TestAStoppingServerGivesNoFinalAnswer(t *testing.T) {
	for range 50 {
		s, entered := startMemoryServer(t, "127.0.0.1", TCP), make(chan struct{})
		s.setHook(func(r *Request) {
			close(entered)
			for r.Context().Err() == nil {
				runtime.Gosched()
			}
			r.out = []byte{} // so that the handler fails
		})
		failed := make(chan error)
		c := s.client(t, LinkOptions{Transport: TCP})
		go func() { failed <- c.read(context.Background(), make([]byte, 1), 0) }()
		<-entered
		if s.stop(); fault.KindOf(<-failed) != fault.Unreachable {
			t.Fatal("the call did not fail as one to an unreachable server")
		}
	}
}

func TestPortsAreBounded(t *testing.T) {
	if err := (LinkOptions{Ports: maxPorts + 1}).Check(); err == nil || (LinkOptions{Ports: maxPorts}).Check() != nil {
		t.Errorf("the bound is not at %d: %v", maxPorts, err)
	}
}
