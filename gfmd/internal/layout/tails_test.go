package layout

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

func attach(t *testing.T, s *Service, peer *rpc.Peer, files ...id.Ino) *lease.Client {
	_, err := s.Leases.Attach(t.Context(), peer, new(pb.AttachRequest))
	check(t, err)
	c, err := s.Leases.Client(peer)
	check(t, err)
	for _, ino := range files {
		_, err = s.Leases.Open(c, id.Handle(ino), ino, true, true)
		check(t, err)
	}
	return c
}

// writer returns a client whose handles are the files' numbers.
func writer(t *testing.T, s *Service, client id.Client, files ...id.Ino) *lease.Client {
	return attach(t, s, &rpc.Peer{Client: client}, files...)
}

func putUnsealed(tx *record.Tx, n *record.Inode, index id.Index, length uint32) {
	chunk := id.NewChunk(1, uint64(index))
	c := &pb.ChunkRecord{Id: chunk[:], Length: length, Cuts: holeCuts(n, index), Replicas: []*pb.Replica{{Server: 1}}}
	put(tx, n, record.Place{Ino: file, Index: index}, nil, c)
}

func load(t *testing.T, s *Service, index id.Index) *Chunk {
	c, err := s.Load(t.Context(), record.Place{Ino: file, Index: index})
	check(t, err)
	return c
}

func TestNoCutIsOnRecordBeforeItsFence(t *testing.T) {
	server, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	check(t, err)
	defer server.Close()
	s := withFile(t, func(tx *record.Tx, n *record.Inode) {
		tx.Put(record.Under(record.Servers, id.Server(1)), &pb.ServerRecord{Id: 1, Address: server.Addr().String()})
		putUnsealed(tx, n, 2, 100)
		putUnsealed(tx, n, 3, 0)
	})
	s.Fleet, err = fleet.Load(t.Context(), s.DB, &pb.ClusterRecord{CredentialKeys: keys, GrantKeys: keys}, timing.Cluster{ServerLease: time.Hour}, s.Log)
	check(t, err)
	defer s.Fleet.Close()
	// The caller goes away while the fence is on its way.
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		conn, err := server.Accept()
		if cancel(); err == nil {
			conn.Close()
		}
	}()
	before := []*Chunk{load(t, s, 2), load(t, s, 3)}
	if s.cutFailed(ctx, writer(t, s, 1, file), file, []uint64{2, 3}) {
		t.Error("the cut counts as made")
	}
	for _, c := range before {
		if now := load(t, s, c.Index); !proto.Equal(now.ChunkRecord, c.ChunkRecord) {
			t.Errorf("chunk %d has become %v, although its grants hold", c.Index, now.ChunkRecord)
		}
	}
}

func TestOnlyTheWritersOfADroppedChunkForfeit(t *testing.T) {
	const first, end = 2, 2 + maxForfeits
	ctx, s := t.Context(), withFile(t, func(*record.Tx, *record.Inode) {})
	change := func(do func(*record.Tx, *record.Inode)) {
		check(t, s.DB.Run(ctx, func(tx *record.Tx) error {
			n, err := tx.Inode(file)
			do(tx, n)
			return err
		}))
	}
	drop := func(index id.Index) error {
		change(func(tx *record.Tx, n *record.Inode) { putUnsealed(tx, n, index, 0) })
		return s.cutTail(ctx, load(t, s, index))
	}
	for index := id.Index(first); index < end; index++ {
		check(t, drop(index))
	}
	if err := drop(end); !errors.Is(err, errManyForfeits) || load(t, s, end).ChunkRecord == nil {
		t.Fatalf("a chunk is dropped beyond the limit: %v", err)
	}
	change(func(tx *record.Tx, n *record.Inode) { putUnsealed(tx, n, first, 100) })
	check(t, s.cutTail(ctx, load(t, s, end)))
	// Past the end, a live writer's chunk has been truncated away.
	change(func(tx *record.Tx, n *record.Inode) {
		for index := range id.Index(end + 3) {
			lost := isForfeit(n, tx.Chunk(record.Place{Ino: file, Index: index}), &pb.Extent{Index: uint64(index), Length: 1})
			if lost != (index >= first && index <= end) {
				t.Errorf("chunk %d: forfeit is %v", index, lost)
			}
		}
	})
}

func TestStuckFilesLeaveTheOthersTheirTimeToPause(t *testing.T) {
	t.Parallel()
	const last = file + together
	var files []id.Ino
	s := withFile(t, func(_ *record.Tx, n *record.Inode) { n.Overhang = true })
	for ino := file; ino <= last; ino++ {
		files = append(files, ino)
	}
	for _, ino := range files[1:] {
		check(t, s.DB.Run(t.Context(), func(tx *record.Tx) error {
			tx.Add(&pb.InodeRecord{Overhang: true, Attr: &pb.Attr{Ino: uint64(ino), Mode: syscall.S_IFREG, ChunkSize: chunkSize}})
			return nil
		}))
	}
	var answering sync.WaitGroup
	defer answering.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	peer := &rpc.Peer{Client: 1}
	c := attach(t, s, peer, files...)
	answering.Go(func() {
		for timing.Sleep(ctx, 20*time.Millisecond) == nil {
			_, _ = s.Leases.Client(peer)
			if slices.Contains(s.Leases.Renew(ctx, c).Recalls, uint64(last)) {
				s.Leases.ReturnToken(ctx, c, uint64(last))
			}
		}
	})
	if left := s.deserted(ctx, slices.Clone(files), false); len(left) != together || slices.Contains(left, last) {
		t.Errorf("left are %v; want all but %d", left, last)
	}
}
