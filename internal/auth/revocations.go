package auth

import (
	"math"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
)

// NoGeneration stands in pb.Revocations for a credential that was revoked as a whole.
const NoGeneration = math.MaxUint32

// Admit refuses claims that have been revoked.
func Admit(r *pb.Revocations, claims *pb.Claims) error {
	switch oldest := r.GetOldest()[claims.GetId()]; {
	case oldest == NoGeneration:
		return fault.New(syscall.EKEYREVOKED, "the credential was revoked; ask an administrator for another")
	case claims.GetGeneration() < oldest:
		return fault.New(syscall.EKEYREVOKED, "the credential was rotated, and this copy revoked; put the new file in its place")
	}
	return nil
}

// Stated returns what a credential says of itself. Only a server can tell whether that is true.
func (c Credential) Stated() *pb.Claims {
	claims := new(pb.Claims)
	if proto.Unmarshal(c.Claims, claims) != nil {
		return nil
	}
	return claims
}

// Succeeds reports whether c is a later generation of old.
func (c Credential) Succeeds(old Credential) bool {
	ours, theirs := c.Stated(), old.Stated()
	return ours.GetId() == theirs.GetId() && ours.GetGeneration() > theirs.GetGeneration()
}
