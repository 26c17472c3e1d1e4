package rpc

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// recording is a socket whose other end has said all that it will, and listens to nothing.
type recording struct {
	net.Conn
	said *bytes.Reader
}

func (r recording) Read(p []byte) (int, error) { return r.said.Read(p) }
func (recording) Write(p []byte) (int, error)  { return len(p), nil }
func (recording) Close() error                 { return nil }

func replay(said []byte) *wire {
	w := &wire{socket: recording{said: bytes.NewReader(said)}}
	w.in = bufio.NewReaderSize(w, 8<<10)
	return w
}

func frame(t testing.TB, h header, m proto.Message, payload []byte) []byte {
	h.payload += len(payload)
	return append(must(appendFrame(nil, h, m))(t), payload...)
}

var fixedKeys = auth.Keys{{Id: 1, Secret: []byte("the same in every process")}}

func FuzzHeader(f *testing.F) {
	f.Add((&header{id: 1, code: Write.code, flags: flagGrant, slot: 511, message: 20, payload: MaxPayload}).appendTo(nil))
	f.Add((&header{id: 2, code: Read.code, flags: knownFlags, payload: 1, window: window{addr: 1 << 40, key: 7, rail: 3}}).appendTo(nil))
	f.Fuzz(func(t *testing.T, said []byte) {
		h, err := replay(said).readHeader()
		if err == nil && (h.payload > MaxPayload || h.slot >= grantSlots || !bytes.HasPrefix(said, h.appendTo(nil))) {
			t.Errorf("%+v is past a limit, or is not what was said", h)
		}
	})
}

// No recording passes at either end, as each picks a new nonce.
func FuzzHandshake(f *testing.F) {
	who := Identity{Credential: fixedKeys.Issue(&pb.Claims{Id: 7, Role: pb.Role_ROLE_HOST}), Client: 9}
	hello := &pb.Hello{MinVersion: Version, MaxVersion: Version, Claims: who.Credential.Claims, Nonce: make([]byte, nonceSize), Client: 9, Server: 1}
	challenge := &pb.Challenge{Version: Version, Nonce: make([]byte, nonceSize)}
	client, server := proofs(who.Credential.Secret, nil, hello, challenge)
	f.Add(append(frame(f, header{code: codeHello}, hello, nil), frame(f, header{code: codeProof}, &pb.Proof{Mac: client}, nil)...))
	f.Add(append(frame(f, header{code: codeReply}, challenge, nil), frame(f, header{code: codeReply}, &pb.Proof{Mac: server}, nil)...))
	f.Add(frame(f, header{code: codeError}, fault.Encode(errStandby), nil))
	f.Fuzz(func(t *testing.T, said []byte) {
		if _, _, _, err := replay(said).challenge(1, fixedKeys, false); err == nil {
			t.Error("the server let a recording in")
		}
		if replay(said).greet(who, 1, nil) == nil {
			t.Error("the client took a recording for its server")
		}
	})
}

func FuzzCalls(f *testing.F) {
	s := NewServer(ServerOptions{
		Transport: TCP, Log: slog.New(slog.DiscardHandler),
		VerifyGrant: func(_ *Peer, token []byte) (*pb.Grant, error) { return fixedKeys.Verify(token) },
	})
	granted, seed := &pb.Grant{Serial: 5}, make([]byte, seedSize)
	token := fixedKeys.Sign(granted)
	Write.Handle(s, func(*Request, *pb.WriteRequest) (*pb.WriteReply, error) { return nil, nil })
	bind := append((&header{code: codeBind, slot: 3, message: len(token)}).appendTo(nil), token...)
	f.Add(append(bind, frame(f, header{id: 1, code: Write.code, flags: flagGrant, slot: 3}, &pb.WriteRequest{Offset: 8}, []byte("data"))...))
	f.Add(frame(f, header{id: 1, code: trial.code}, &pb.Trial{Seed: seed, Length: 9}, fillFrom(seed, make([]byte, 9))))
	f.Add(frame(f, header{id: 1, code: trial.code, flags: flagWindow | flagFill, payload: 100}, &pb.Trial{Seed: seed, Length: 100}, nil))
	f.Add(frame(f, header{id: 1, code: probe.code, flags: flagWindow, payload: 1, window: window{addr: 4095}}, &pb.Probe{Crc: sums.CRC([]byte{0})}, nil))
	f.Add(frame(f, header{id: 1, code: Activity.code}, &pb.Empty{}, nil))
	f.Fuzz(func(t *testing.T, said []byte) {
		p := &Peer{server: s, wire: replay(said), ctx: t.Context(), slots: make(chan struct{}, 1), spare: make(chan struct{}, 1)}
		p.rails[0].Store(new(remoteMemory(shmMemory{B: make([]byte, 4096)})))
		for r, err := p.readCall(false); err == nil; r, err = p.readCall(false) {
			if r == nil {
				continue
			}
			if len(r.Payload) != r.header.onSocket() || r.header.message > maxRequest {
				t.Fatalf("%+v was taken, with a payload of %d bytes", r.header, len(r.Payload))
			}
			if _, err := r.handle(); err == nil && r.header.code == Write.code && !proto.Equal(r.Grant(), granted) {
				t.Fatalf("a write was served under the grant %v", r.Grant())
			}
			r.finish()
		}
		if len(p.slots)+len(p.spare) > 0 || !s.messages[clientClass].TryAcquire(messageMemory) {
			t.Fatal("a call has kept what it was given")
		}
		s.messages[clientClass].Release(messageMemory)
	})
}

func FuzzReplies(f *testing.F) {
	const due = 4
	f.Add(append(frame(f, header{code: codeBusy}, &pb.Empty{}, nil), frame(f, header{id: 1}, &pb.ReadReply{Sums: []byte{1, 2, 3, 4}}, []byte("data"))...))
	f.Add(frame(f, header{id: 1, code: codeError}, fault.Encode(errEncrypted), nil))
	f.Add(frame(f, header{code: codeError}, fault.Encode(io.EOF), nil))
	f.Add(frame(f, header{id: 2}, &pb.Empty{}, []byte("for a call that was given up")))
	f.Fuzz(func(t *testing.T, said []byte) {
		memory := make([]byte, 2*due)
		x := &exchange{reply: new(pb.ReadReply), Data: Data{Receive: memory[:due]}, done: make(chan struct{})}
		c := &Conn{wire: replay(said), closed: make(chan struct{}), pending: map[callID]*exchange{1: x}}
		var err error
		for err == nil {
			err = c.readFrame()
		}
		if <-x.done; fault.KindOf(err) != fault.Unreachable || !errors.Is(err, c.failure()) {
			t.Errorf("the connection ended with %v", err)
		}
		if !sums.IsZero(memory[due:]) || x.err == nil && !bytes.Contains(said, x.Receive) {
			t.Errorf("the caller's memory holds %q, after %v", memory, x.err)
		}
	})
}
