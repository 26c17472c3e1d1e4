package lease

import (
	"cmp"
	"slices"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Describe keeps what a client says of itself. It is shown, and never acted on.
func (t *Table) Describe(c *Client, r *pb.ClientReport) error {
	if proto.Size(r) > pb.MaxClientReport {
		return fault.New(syscall.EINVAL, "a client's report is at most %d bytes", pb.MaxClientReport)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	c.report = r
	return nil
}

// List returns a page of the clients other than asker, from an id upwards.
func (t *Table) List(asker *Client, from id.Client) *pb.ClientsReply {
	const pageSize = 256
	var all []*pb.ClientsReply_Client
	t.mu.Lock()
	for _, c := range t.clients {
		if c != asker && c.ID >= from {
			all = append(all, &pb.ClientsReply_Client{
				Id: uint64(c.ID), Host: c.Host, Credential: uint64(c.Credential), OpenFiles: uint32(len(c.opens)), Locks: uint32(c.locks),
				Connected: c.peer != nil && !c.peer.Gone(), Report: c.report,
			})
		}
	}
	t.mu.Unlock()
	slices.SortFunc(all, func(a, b *pb.ClientsReply_Client) int { return cmp.Compare(a.Id, b.Id) })
	return &pb.ClientsReply{Clients: all[:min(len(all), pageSize)], More: len(all) > pageSize}
}
