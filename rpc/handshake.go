package rpc

import (
	"crypto/hmac"
	"encoding/binary"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Version is the version of the wire protocol.
const Version = 1

const nonceSize = 16

// Identity is who a connection is from.
type Identity struct {
	Credential auth.Credential
	Client     id.Client
	// Renewal, if set, takes the place of Credential.
	Renewal Renewal
	// encrypts is set for one that talks to a gfsd only in private.
	encrypts bool
}

// proofs returns what the client and the server each send to show that they
// know the secret. Both cover everything said so far, and the TLS session
// that was started for the data, if any.
func proofs(secret, session []byte, hello *pb.Hello, challenge *pb.Challenge) (client, server []byte) {
	// Spelled out field by field, as the two ends may know different fields.
	le := binary.LittleEndian
	said := le.AppendUint64(nil, hello.GetClient())
	for _, n := range []uint32{hello.GetServer(), hello.GetMinVersion(), hello.GetMaxVersion(), challenge.GetVersion()} {
		said = le.AppendUint32(said, n)
	}
	said = append(said, session...)
	return auth.MAC(secret, "client", hello.GetNonce(), challenge.GetNonce(), said),
		auth.MAC(secret, "server", hello.GetNonce(), challenge.GetNonce(), said)
}

// expect reads one handshake frame of the given kind, or the peer's refusal.
func (w *wire) expect(want code, m proto.Message) error {
	h, err := w.readHeader()
	if err != nil {
		return err
	}
	if h.code == codeError && want == codeReply {
		refusal := new(pb.Error)
		if err := w.readMessage(&h, maxHandshake, refusal); err != nil {
			return err
		}
		return fault.Decode(refusal)
	}
	if h.code != want || h.payload != 0 {
		return malformed("the peer does not speak Furrow's protocol")
	}
	return w.readMessage(&h, maxHandshake, m)
}

func (w *wire) greet(who Identity, server id.Server, roster **pb.Roster) error {
	hello := &pb.Hello{
		MinVersion: Version, MaxVersion: Version, Claims: who.Credential.Claims,
		Nonce: id.Bytes(nonceSize), Client: uint64(who.Client), Server: uint32(server), Encrypt: who.encrypts,
	}
	if err := w.send(header{code: codeHello}, hello, nil); err != nil {
		return err
	}
	challenge, answer := new(pb.Challenge), new(pb.Proof)
	if err := w.expect(codeReply, challenge); err != nil {
		return err
	}
	if challenge.GetVersion() != Version {
		return fault.New(syscall.EPROTO, "the server chose protocol version %d; this build speaks version %d", challenge.GetVersion(), Version)
	}
	if hello.Encrypt && !challenge.GetEncrypt() {
		return fault.New(syscall.EPROTO, "the server does not encrypt")
	}
	session, err := w.encryptIf(challenge.GetEncrypt(), false)
	if err != nil {
		return err
	}
	mine, theirs := proofs(who.Credential.Secret, session, hello, challenge)
	if err := w.send(header{code: codeProof}, &pb.Proof{Mac: mine}, nil); err != nil {
		return err
	}
	if err := w.expect(codeReply, answer); err != nil {
		return err
	}
	if !hmac.Equal(answer.GetMac(), theirs) {
		return fault.New(syscall.EACCES, "the server could not prove that it belongs to this cluster")
	}
	if roster != nil {
		*roster = answer.GetRoster()
	}
	return nil
}

// challenge is the server's half, up to the point where the client has proved
// itself. It returns the server's own proof, which ends the handshake.
func (w *wire) challenge(self id.Server, keys auth.Keys, encrypt bool) (*pb.Hello, *pb.Claims, *pb.Proof, error) {
	hello, answer := new(pb.Hello), new(pb.Proof)
	if err := w.expect(codeHello, hello); err != nil {
		return nil, nil, nil, err
	}
	if hello.GetMinVersion() > Version || hello.GetMaxVersion() < Version {
		return nil, nil, nil, fault.New(syscall.EPROTO, "the client speaks protocol versions %d to %d, and this server version %d",
			hello.GetMinVersion(), hello.GetMaxVersion(), Version)
	}
	if id.Server(hello.GetServer()) != self {
		return nil, nil, nil, fault.Of(fault.Unreachable, "another server listens at this address")
	}
	claims, secret, err := keys.Secret(hello.GetClaims())
	if err != nil {
		return nil, nil, nil, fault.New(syscall.EACCES, "%v", err)
	}
	challenge := &pb.Challenge{Version: Version, Nonce: id.Bytes(nonceSize), Encrypt: encrypt || hello.GetEncrypt() && self != 0}
	if err := w.send(header{code: codeReply}, challenge, nil); err != nil {
		return nil, nil, nil, err
	}
	session, err := w.encryptIf(challenge.Encrypt, true)
	if err == nil {
		err = w.expect(codeProof, answer)
	}
	if err != nil {
		return nil, nil, nil, err
	}
	theirs, mine := proofs(secret, session, hello, challenge)
	if !hmac.Equal(answer.GetMac(), theirs) {
		return nil, nil, nil, fault.New(syscall.EACCES, "the credential was refused: it is not one of this cluster's")
	}
	return hello, claims, &pb.Proof{Mac: mine}, nil
}
