package auth

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

func rotated(k Keys) Keys { return append(slices.Clone(k), &pb.Key{Id: 2, Secret: id.Bytes(32)}) }

func TestMACKeepsPurposesAndPartsApart(t *testing.T) {
	secret, seen := []byte("secret"), map[string]bool{}
	for i, mac := range [][]byte{
		MAC(secret, "a", []byte("xy")), MAC(secret, "b", []byte("xy")), MAC(secret, "a", []byte("x"), []byte("y")),
		MAC(secret, "a", []byte("xy"), nil), MAC([]byte("other"), "a", []byte("xy")),
	} {
		if seen[string(mac)] {
			t.Errorf("MAC %d equals an earlier one", i)
		}
		seen[string(mac)] = true
	}
}

func TestCredentialIsBoundToItsClaimsAndKeys(t *testing.T) {
	keys := NewKeys()
	c, err := ParseCredential(" " + keys.Issue(&pb.Claims{Id: 7, Role: pb.Role_ROLE_USER}).Text() + "\n")
	if err != nil {
		t.Fatal(err)
	}
	claims, secret, err := rotated(keys).Secret(c.Claims)
	if err != nil || claims.Id != 7 || !bytes.Equal(secret, c.Secret) {
		t.Fatalf("after a new key was added: %v, %v", claims, err)
	}
	claims.Role = pb.Role_ROLE_ADMIN
	if _, secret, _ := keys.Secret(pb.Marshal(claims)); bytes.Equal(secret, c.Secret) {
		t.Error("the secret also proves another role")
	}
	if _, secret, _ := NewKeys().Secret(c.Claims); bytes.Equal(secret, c.Secret) {
		t.Error("the secret also holds in another cluster")
	}
	if _, _, err := rotated(keys)[1:].Secret(c.Claims); err == nil {
		t.Error("a retired key is still known")
	}
}

func TestMalformedCredentialIsNotShown(t *testing.T) {
	good := NewKeys().Issue(&pb.Claims{Id: 7}).Text()
	for _, text := range []string{"", good[1:], good[:len(good)-2], good + ".x", good + "!"} {
		if _, err := ParseCredential(text); err == nil || strings.Contains(err.Error(), good[20:40]) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestAlteredGrantIsRefused(t *testing.T) {
	keys := NewKeys()
	token := keys.Sign(&pb.Grant{Epoch: 3})
	if g, err := rotated(keys).Verify(token); err != nil || g.Epoch != 3 {
		t.Fatalf("got %v, %v", g, err)
	}
	if _, err := NewKeys().Verify(token); err == nil {
		t.Error("another cluster accepts it")
	}
	for bit := range 8 * len(token) {
		altered := slices.Clone(token)
		altered[bit/8] ^= 1 << (bit % 8)
		for _, bad := range [][]byte{altered, token[:bit/8]} {
			if _, err := keys.Verify(bad); err == nil {
				t.Fatalf("%x passes for %x", bad, token)
			}
		}
	}
}

func TestTicketVouchesForOneOpen(t *testing.T) {
	keys, o := NewKeys(), Open{1, 2, 3, false, false}
	ticket := keys.Ticket(o)
	if !rotated(keys).CheckTicket(o, ticket) || keys.CheckTicket(o, nil) || NewKeys().CheckTicket(o, ticket) {
		t.Error("a ticket must hold under its own key, and only there")
	}
	for _, other := range []Open{{9, 2, 3, false, false}, {1, 9, 3, false, false}, {1, 2, 9, false, false}, {1, 2, 3, true, false}, {1, 2, 3, false, true}} {
		if keys.CheckTicket(other, ticket) {
			t.Errorf("it also vouches for %+v", other)
		}
	}
}

func authority(t *testing.T) (CA, *tls.Config) {
	ca, err := NewCA()
	if err != nil {
		t.Fatal(err)
	}
	server, err := ca.ServerTLS()
	if err != nil {
		t.Fatal(err)
	}
	return ca, server
}

// handshake buffers the client's side, as an alert would block on a bare pipe.
func handshake(server *tls.Config, fingerprint string) error {
	near, relayNear := net.Pipe()
	far, relayFar := net.Pipe()
	defer near.Close()
	defer far.Close()
	go func() { _, _ = io.Copy(relayNear, relayFar) }()
	go func() { _, _ = io.Copy(relayFar, relayNear) }()
	go func() { _ = tls.Server(far, server).Handshake() }()
	return tls.Client(near, ClientTLS(fingerprint)).Handshake()
}

func TestClientTrustsOnlyThePinnedCA(t *testing.T) {
	ca, server := authority(t)
	_, stranger := authority(t)
	if err := handshake(server, strings.ToUpper(ca.Fingerprint())); err != nil {
		t.Fatal(err)
	}
	if err := handshake(stranger, ca.Fingerprint()); !errors.Is(err, ErrWrongCluster) {
		t.Errorf("another CA: %v", err)
	}
	stranger.Certificates[0].Certificate[1] = ca.Certificate
	if err := handshake(stranger, ca.Fingerprint()); !errors.Is(err, ErrWrongCluster) {
		t.Errorf("the right CA, which did not sign the leaf: %v", err)
	}
}

func TestACredentialOfALaterReleaseIsRefusedAsThat(t *testing.T) {
	keys, limited := NewKeys(), &pb.Claims{Role: pb.Role_ROLE_HOST}
	limited.ProtoReflect().SetUnknown([]byte{0xf8, 0x07, 1})
	for _, claims := range []*pb.Claims{limited, {Role: 99}} {
		if _, _, err := keys.Secret(keys.Issue(claims).Claims); err == nil || !strings.Contains(err.Error(), "later release") {
			t.Errorf("%v: got %v", claims, err)
		}
	}
	if _, err := ParseCredential("furrow2.hush"); err == nil || !strings.Contains(err.Error(), "format furrow2;") {
		t.Errorf("got %v", err)
	}
}
