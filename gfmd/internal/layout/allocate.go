package layout

import (
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	// spreadOver is how many earlier chunks of a file a new one keeps away from.
	spreadOver = 7
	// roomAtOnce is the most of a quota that one file is given at a time. It
	// bounds how far each of several writers can overshoot.
	roomAtOnce = 16 << 20
)

// Allocate gives a hole a chunk, which has no file on any server until it is
// written. The caller holds the file's lock, or is creating the file.
func (s *Service) Allocate(tx *record.Tx, n *record.Inode, index id.Index, client *lease.Client) error {
	if bytes, _ := tx.Headroom(id.Ino(n.Tree)); bytes == 0 {
		return syscall.EDQUOT
	}
	wish := fleet.Wish{Count: int(tx.Policy(n).Replicas)}
	if index == 0 {
		wish.Host, wish.Near = client.Host, client.Near
	}
	for i := index - min(index, spreadOver); i < index; i++ {
		if earlier := new(pb.ChunkRecord); tx.Peek(record.Place{Ino: n.Ino(), Index: i}.Under(record.Chunks), earlier) && !IsStub(earlier) {
			wish.Recent = append(wish.Recent, id.Server(earlier.Replicas[0].Server))
		}
	}
	servers := s.Fleet.Place(wish)
	if len(servers) < wish.Count {
		if err := s.shortOf(len(servers), min(wish.Count, s.MinReplicas)); err != nil {
			return err
		}
		tx.Then(s.Degraded)
	}
	chunk := s.Fleet.NewChunk()
	c := &pb.ChunkRecord{Id: chunk[:], Epoch: 1, Generation: 1, Cuts: holeCuts(n, index)}
	for _, server := range servers {
		c.Replicas = append(c.Replicas, &pb.Replica{Server: server.Id, Restarts: server.Restarts})
	}
	put(tx, n, record.Place{Ino: n.Ino(), Index: index}, nil, c)
	return nil
}

// shortOf decides whether a chunk may start with fewer copies than wished.
func (s *Service) shortOf(found, needed int) error {
	up := 0
	for _, server := range s.Fleet.All() {
		if !server.Up && server.Lapsed == 0 {
			return fault.Of(fault.Again, "waiting for gfsd %q", server.Name)
		}
		if server.Up && !server.Draining {
			up++
		}
	}
	switch {
	case found >= needed:
		return nil
	case up >= needed:
		return fault.Of(fault.Full, "no space left on the file servers")
	case up == 0:
		return fault.Of(fault.Again, "no gfsd is up")
	}
	return fault.Of(fault.Again, "only %d gfsd are up, and a write needs %d", up, needed)
}

// room returns how much the file may grow before its writer asks again, or nil
// if no quota applies. uncharged is what tx has added to the file.
func room(tx *record.Tx, n *record.Inode, uncharged int64) *int64 {
	bytes, _ := tx.Headroom(id.Ino(n.Tree))
	if bytes == record.Unlimited {
		return nil
	}
	return new(min(max(bytes-uncharged, 0), roomAtOnce))
}
