package rpc

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/pb"
)

func TestEncryptedCallsAtOnce(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", TCP)
	c := s.client(t, LinkOptions{Transport: TCP, Encrypt: true})
	for i := range 40 {
		c.roundTrip(t, 0, 1+rand.New(rand.NewPCG(1, uint64(i))).IntN(MaxPayload>>(i%12)))
	}
	var callers errgroup.Group
	for range 8 {
		callers.Go(func() error { return c.link.Try(context.Background()) })
	}
	if err := callers.Wait(); err != nil {
		t.Error(err)
	}
}

// A relay that ends TLS has two sessions, so a proof that it passes on is for the wrong one.
func TestAProofIsGoodForOneSession(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", TCP)
	for _, own := range []bool{true, false} {
		w, who := rawConnection(t, s), s.identity()
		hello, challenge := &pb.Hello{MinVersion: Version, MaxVersion: Version, Claims: who.Credential.Claims, Server: 1, Encrypt: true}, new(pb.Challenge)
		if err := errors.Join(w.send(header{code: codeHello}, hello, nil), w.expect(codeReply, challenge)); err != nil {
			t.Fatal(err)
		}
		session := must(w.encryptIf(challenge.Encrypt, false))(t)
		if !own {
			session[0]++
		}
		proof, _ := proofs(who.Credential.Secret, session, hello, challenge)
		err := errors.Join(w.send(header{code: codeProof}, &pb.Proof{Mac: proof}, nil), w.expect(codeReply, new(pb.Proof)))
		if own && err != nil || !own && !errors.Is(err, syscall.EACCES) {
			t.Errorf("with its own session %v: %v", own, err)
		}
	}
}

func TestEncryptionIsTheReasonOnAnyHost(t *testing.T) {
	c := startMemoryServer(t, "127.0.0.1", TCP).client(t, LinkOptions{Encrypt: true})
	if got := must(c.link.Connect(t.Context()))(t); !strings.HasSuffix(got.Reason, "no rdma: the connection is encrypted, which rules out RDMA") {
		t.Errorf("status is %+v", got)
	}
}
