package auth

import (
	"bytes"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/pb"
)

var fixedKeys = Keys{{Id: 1, Secret: []byte("the same in every process")}}

func FuzzCredential(f *testing.F) {
	issued := fixedKeys.Issue(&pb.Claims{Id: 7, Role: pb.Role_ROLE_USER, Uid: 1000, Groups: []uint32{4, 27}})
	f.Add(issued.Text())
	f.Add(" " + issued.Text() + "\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := ParseCredential(text)
		if err != nil {
			return
		}
		if again, err := ParseCredential(c.Text()); err != nil || !bytes.Equal(again.Claims, c.Claims) || !bytes.Equal(again.Secret, c.Secret) {
			t.Fatalf("the credential did not come back: %v", err)
		}
		claims, secret, err := fixedKeys.Secret(c.Claims)
		if err == nil && (!proto.Equal(claims, c.Stated()) || bytes.Equal(secret, c.Secret) && !bytes.Equal(c.Claims, issued.Claims)) {
			t.Fatalf("%v passes, and was never issued", claims)
		}
	})
}

func FuzzGrant(f *testing.F) {
	grant := &pb.Grant{Serial: 5, Write: true, Chunk: &pb.ChunkName{Ino: 2}, Replicas: []*pb.Peer{{Id: 1, Name: "s1"}}}
	signed := fixedKeys.Sign(grant)
	f.Add(signed)
	f.Fuzz(func(t *testing.T, token []byte) {
		got, err := fixedKeys.Verify(token)
		if (err == nil) != bytes.Equal(token, signed) || err == nil && !proto.Equal(got, grant) {
			t.Fatalf("got %v, %v", got, err)
		}
	})
}
