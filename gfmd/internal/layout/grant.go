package layout

import (
	"bytes"
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Open records an open that was allowed. The reply has the first chunk's layout
// if that takes no waiting, which saves a small file a round trip.
func (s *Service) Open(ctx context.Context, client *lease.Client, q *pb.OpenRequest, ino id.Ino, reply *pb.OpenReply) error {
	return s.Locked(ctx, ino, func(n *record.Inode) (err error) {
		if reply.Ticket, err = s.Leases.Open(client, id.Handle(q.Handle), ino, q.Read || q.Execute || !q.Write, q.Write); err != nil {
			return err
		}
		c := &Chunk{Place: record.Place{Ino: ino}}
		err = s.DB.Run(ctx, func(tx *record.Tx) error {
			if c.ChunkRecord, c.Attr = tx.Chunk(c.Place), n.Attr; q.Write {
				c.Policy, reply.Room = tx.Policy(n), room(tx, n, 0)
			}
			return nil
		})
		if reply.Attr = n.Attr; err == nil {
			reply.First, _ = s.grant(c, client, q.Write && c.ChunkRecord != nil && !c.Sealed && !namespace.Privileged(n))
		}
		return err
	})
}

// Layout answers a client that is about to read or write a chunk, or has failed to.
func (s *Service) Layout(ctx context.Context, client *lease.Client, q *pb.LayoutRequest) (reply *pb.LayoutReply, err error) {
	ino, err := s.Leases.Handle(client, q.Handle, q.Write)
	if err != nil {
		return nil, err
	}
	var awaited *recall
	var stranded *record.Place
	shortage := Shortage{Freed: s.Freed()}
	err = s.Locked(ctx, ino, func(n *record.Inode) error {
		if q.Index >= namespace.MaxSize/uint64(n.Attr.ChunkSize) {
			return syscall.EFBIG
		}
		c, err := s.find(ctx, record.Place{Ino: ino, Index: id.Index(q.Index)}, q.SkipHoles)
		if err == nil && q.Failure != nil && bytes.Equal(q.Failure.Chunk, c.GetId()) && c.ChunkRecord != nil {
			err = s.failed(ctx, c, client, q.Failure, q.Write)
		}
		if c != nil && s.isStranded(c, q.Failure) {
			stranded = &c.Place
		}
		if err == nil && c.ChunkRecord == nil && q.Write {
			err = s.fill(ctx, c, client)
		}
		if err != nil {
			return err
		}
		if IsStub(c.ChunkRecord) {
			reply, shortage.Bytes = &pb.LayoutReply{Attr: c.Attr}, c.roomToRecall(q.Write)
			reply.Layout, awaited, err = s.grantStub(ctx, c, client, q)
			return err
		}
		layout, err := s.grant(c, client, q.Write)
		if err == errUnsettled { //nolint:errorlint // never wrapped
			if err = s.prepare(ctx, c, q.Write); err == nil {
				layout, err = s.grant(c, client, q.Write)
			}
		}
		reply = &pb.LayoutReply{Attr: c.Attr, Layout: layout}
		return err
	})
	if awaited != nil {
		err = awaited.pause(ctx)
	} else if stranded != nil {
		err = cmp.Or(s.Stranded(ctx, *stranded), err)
	}
	if fault.KindOf(err) == fault.Full {
		// Files that were just removed may not have given their space back yet.
		if s.Reclaim(ctx, 0) {
			return nil, fault.Of(fault.Again, "space is being reclaimed")
		}
		if !q.Write {
			return nil, cmp.Or(s.Starved(ctx, shortage), recallError(err))
		}
		return nil, cmp.Or(s.Starved(ctx, shortage), fault.New(syscall.ENOSPC, "%v", err))
	}
	return reply, err
}

func (s *Service) find(ctx context.Context, at record.Place, skipHoles bool) (*Chunk, error) {
	if skipHoles {
		next, err := s.DB.Scan(ctx, at.Under(record.Chunks), record.End(record.Under(record.Chunks, at.Ino)), 1)
		if err != nil {
			return nil, err
		}
		if len(next) > 0 {
			at = record.PlaceOf(next[0].Key)
		}
	}
	return s.Load(ctx, at)
}

func (s *Service) fill(ctx context.Context, c *Chunk, client *lease.Client) error {
	return s.DB.Run(ctx, func(tx *record.Tx) error {
		n, err := tx.Inode(c.Ino)
		if err == nil {
			err = s.Allocate(tx, n, c.Index, client)
			c.ChunkRecord = tx.Chunk(c.Place)
		}
		return err
	})
}

// Servers returns the chunk's replicas, but for one.
func (s *Service) Servers(c *Chunk, except id.Server) (servers []fleet.Server) {
	for _, r := range c.Replicas {
		if id.Server(r.Server) != except {
			servers = append(servers, s.Fleet.Get(id.Server(r.Server)))
		}
	}
	return servers
}

// prepare brings a chunk to where it can be granted.
func (s *Service) prepare(ctx context.Context, c *Chunk, write bool) error {
	if write && c.Sealed && c.Attr.Cloud != 0 {
		if err := s.replicate(ctx, c); err != nil {
			return err
		}
	}
	if err := s.settle(ctx, c, Plan{Open: write}); err != nil || !write {
		return err
	}
	for s.tooFew(c) {
		targets := s.Fleet.Place(fleet.Wish{Count: 1, Bytes: int64(c.Length), Beside: s.Servers(c, 0), Prefer: holders(c.ChunkRecord)})
		if len(targets) == 1 {
			if err := s.settle(ctx, c, Plan{Add: targets[0].ID()}); err != nil {
				return err
			}
		}
		if len(targets) == 0 || !c.Holds(targets[0].ID()) {
			return fault.Of(fault.Again, "the data has %d copies, and a write needs %d", len(c.Replicas), s.MinReplicas)
		}
	}
	return nil
}

func (s *Service) tooFew(c *Chunk) bool {
	return len(c.Replicas) < min(s.MinReplicas, int(c.Policy.Replicas))
}

var errUnsettled = fault.Of(fault.Again, "the chunk's copies are being brought in order")

// inDoubt reports whether a copy of an unsealed chunk has been through a crash.
func inDoubt(r *pb.Replica, s fleet.Server) bool {
	return r.SyncFailed || r.Restarts.GetCrashes() != s.Restarts.GetCrashes()
}

// inOrder returns the replicas of an unsealed chunk, if all can be used as they are.
func (s *Service) inOrder(c *Chunk) (peers []*pb.Peer) {
	for _, r := range c.Replicas {
		server := s.Fleet.Get(id.Server(r.Server))
		if !server.Up || inDoubt(r, server) || c.Settling || c.Trim != nil {
			return nil
		}
		peers = append(peers, server.Peer)
	}
	return peers
}

// grant returns a layout, or errUnsettled. A sealed chunk may be read from any
// replica; an unsealed one only from the first, which has no write that the
// others lack.
func (s *Service) grant(c *Chunk, client *lease.Client, write bool) (*pb.Layout, error) {
	if c.ChunkRecord == nil {
		return &pb.Layout{Index: uint64(c.Index), Cuts: c.holeCuts}, nil
	}
	if IsStub(c.ChunkRecord) {
		return nil, errUnsettled
	}
	order := s.Fleet.Order()
	l, g := s.draft(c, client, write)
	if c.Sealed && !write && c.Trim == nil {
		if g.Replicas = s.readers(c, client); g.Replicas == nil {
			return nil, errDown(s.Servers(c, 0)[0])
		}
		l.Replicas = g.Replicas
		s.offerCopy(c, client, l, g)
	} else {
		if g.Replicas = s.inOrder(c); g.Replicas == nil || c.Sealed || write && s.tooFew(c) {
			return nil, errUnsettled
		}
		l.Replicas, g.Write, g.Encoding = g.Replicas[:1], write, c.Policy.GetEncoding()
	}
	l.Grant = s.Fleet.Sign(order, g)
	return l, nil
}

// draft returns a layout and its grant, both yet without replicas.
func (s *Service) draft(c *Chunk, client *lease.Client, write bool) (*pb.Layout, *pb.Grant) {
	s.use(c)
	g := c.grant()
	g.Client, g.Credential = uint64(client.ID), uint64(client.Credential)
	_, reading := s.Leases.Holds(client, c.Ino)
	g.Blind = !reading
	return &pb.Layout{
		Index: uint64(c.Index), Id: c.Id, Epoch: c.Epoch, Length: c.Length, Cuts: c.Cuts, Losses: c.Losses, Writable: write,
	}, g
}

func (c *Chunk) grant() *pb.Grant {
	g := &pb.Grant{Chunk: c.Name(), Epoch: c.Epoch, Length: c.Length, Limit: c.Attr.ChunkSize, Cloud: c.Attr.Cloud}
	if c.Sealed {
		g.Digest = &c.Digest
	}
	return g
}

// readers returns the replicas that are up: near ones first, the rest at random.
func (s *Service) readers(c *Chunk, client *lease.Client) (peers []*pb.Peer) {
	servers := s.Servers(c, 0)
	rand.Shuffle(len(servers), func(i, j int) { servers[i], servers[j] = servers[j], servers[i] })
	for _, server := range servers {
		if server.Up && server.IsNear(client.Host, client.Near) {
			peers = slices.Insert(peers, 0, server.Peer)
		} else if server.Up {
			peers = append(peers, server.Peer)
		}
	}
	return peers
}
