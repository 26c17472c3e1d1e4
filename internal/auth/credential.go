// Package auth holds the cluster's cryptography: credentials, grants and the CA.
package auth

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Keys is a list of secrets for one purpose. The last signs; all verify.
type Keys []*pb.Key

// NewKeys returns a list of one fresh key.
func NewKeys() Keys { return Keys{{Id: 1, Secret: id.Bytes(32)}} }

func (k Keys) newest() *pb.Key { return k[len(k)-1] }

func (k Keys) find(keyID uint32) *pb.Key {
	for _, key := range k {
		if key.GetId() == keyID {
			return key
		}
	}
	return nil
}

// MAC authenticates parts under secret. The purpose keeps a value made for
// one use from passing for another.
func MAC(secret []byte, purpose string, parts ...[]byte) []byte {
	h := hmac.New(sha256.New, secret)
	h.Write([]byte(purpose))
	for _, part := range parts {
		h.Write(binary.LittleEndian.AppendUint32(nil, uint32(len(part))))
		h.Write(part)
	}
	return h.Sum(nil)
}

// Credential is an identity and the secret that proves it. The secret is a
// MAC of the claims, so a server needs only the keys to check any credential.
type Credential struct {
	// Claims is a serialised pb.Claims.
	Claims []byte
	Secret []byte
}

// Issue makes the credential for claims, under the newest key.
func (k Keys) Issue(claims *pb.Claims) Credential {
	claims = proto.CloneOf(claims)
	claims.Key = k.newest().GetId()
	encoded := pb.Marshal(claims)
	return Credential{Claims: encoded, Secret: MAC(k.newest().GetSecret(), "credential", encoded)}
}

// Secret returns what the holder of these serialised claims must know.
func (k Keys) Secret(encoded []byte) (*pb.Claims, []byte, error) {
	claims := new(pb.Claims)
	if proto.Unmarshal(encoded, claims) != nil || k.find(claims.GetKey()) == nil {
		return nil, nil, errors.New("the credential is not from this cluster")
	}
	// A limit or a role that this build cannot enforce must not count as none.
	if len(claims.ProtoReflect().GetUnknown()) > 0 || pb.Role_name[int32(claims.GetRole())] == "" {
		return nil, nil, errors.New("the credential is from a later release; upgrade this server")
	}
	return claims, MAC(k.find(claims.GetKey()).GetSecret(), "credential", encoded), nil
}

const credentialPrefix = "furrow1"

var otherForm = regexp.MustCompile(`^\s*(furrow\d{1,4})\.`)

// Text returns the form that cluster.toml holds. It includes the secret.
func (c Credential) Text() string {
	encode := base64.RawURLEncoding.EncodeToString
	return credentialPrefix + "." + encode(c.Claims) + "." + encode(c.Secret)
}

// ParseCredential is the inverse of Text.
func ParseCredential(text string) (Credential, error) {
	if parts := strings.Split(strings.TrimSpace(text), "."); len(parts) == 3 && parts[0] == credentialPrefix {
		claims, err1 := base64.RawURLEncoding.DecodeString(parts[1])
		secret, err2 := base64.RawURLEncoding.DecodeString(parts[2])
		if err1 == nil && err2 == nil && len(secret) == sha256.Size {
			return Credential{Claims: claims, Secret: secret}, nil
		}
	}
	if form := otherForm.FindStringSubmatch(text); form != nil && form[1] != credentialPrefix {
		return Credential{}, fmt.Errorf("the credential has the format %s; this build reads %s", form[1], credentialPrefix)
	}
	return Credential{}, errors.New("the credential is malformed: copy the whole line, which starts with " + credentialPrefix)
}
