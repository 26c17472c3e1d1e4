package auth

import (
	"crypto/hmac"
	"encoding/binary"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const macSize = 16

// Sign returns the token for g: its serialised form, then a MAC.
func (k Keys) Sign(g *pb.Grant) []byte {
	g.Key = k.newest().GetId()
	body := pb.Marshal(g)
	return append(body, MAC(k.newest().GetSecret(), "grant", body)[:macSize]...)
}

// Verify returns the grant in token if gfmd signed it.
func (k Keys) Verify(token []byte) (*pb.Grant, error) {
	if len(token) > macSize {
		body, mac := token[:len(token)-macSize], token[len(token)-macSize:]
		g := new(pb.Grant)
		if proto.Unmarshal(body, g) == nil {
			if key := k.find(g.GetKey()); key != nil && hmac.Equal(mac, MAC(key.GetSecret(), "grant", body)[:macSize]) {
				return g, nil
			}
		}
	}
	return nil, errors.New("the grant was not signed by this cluster")
}

// Open describes one open of a file, which a ticket vouches for.
type Open struct {
	Credential  id.Credential
	Client      id.Client
	Ino         id.Ino
	Read, Write bool
}

// Ticket proves that gfmd allowed o. Opens are not stored, so without it a
// client could claim, after a restart, to have any file open.
func (k Keys) Ticket(o Open) []byte { return ticket(k.newest(), o) }

// CheckTicket reports whether t is the ticket for o.
func (k Keys) CheckTicket(o Open, t []byte) bool {
	for _, key := range k {
		if hmac.Equal(t, ticket(key, o)) {
			return true
		}
	}
	return false
}

func ticket(key *pb.Key, o Open) []byte {
	b := make([]byte, 25)
	binary.LittleEndian.PutUint64(b, uint64(o.Credential))
	binary.LittleEndian.PutUint64(b[8:], uint64(o.Client))
	binary.LittleEndian.PutUint64(b[16:], uint64(o.Ino))
	if o.Write {
		b[24] = 1
	}
	if o.Read {
		b[24] |= 2
	}
	return MAC(key.GetSecret(), "ticket", b)[:macSize]
}
