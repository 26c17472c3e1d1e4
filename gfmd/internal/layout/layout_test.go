package layout

import (
	"context"
	"errors"
	"log/slog"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv/pebblekv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	file      id.Ino = 7
	chunkSize        = 1 << 20
)

var keys = auth.Keys{{Secret: []byte("secret")}}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func putChunk(tx *record.Tx, n *record.Inode, index id.Index) {
	chunk := id.NewChunk(1, uint64(index))
	put(tx, n, record.Place{Ino: file, Index: index}, nil, &pb.ChunkRecord{Id: chunk[:], Sealed: true, Length: chunkSize})
}

// withFile returns a service that has one file, of two stubs.
func withFile(t *testing.T, change func(*record.Tx, *record.Inode)) *Service {
	log := slog.New(slog.DiscardHandler)
	store, err := pebblekv.Open("meta", vfs.NewMem(), log)
	check(t, err)
	db := record.DB{DB: txn.New(store, 1<<20)}
	t.Cleanup(func() { store.Close() })
	leases, err := lease.Load(t.Context(), db, keys, timing.Default(), nil, log)
	check(t, err)
	check(t, db.Run(t.Context(), func(tx *record.Tx) error {
		n := tx.Add(&pb.InodeRecord{Attr: &pb.Attr{Ino: uint64(file), Mode: syscall.S_IFREG, ChunkSize: chunkSize}})
		putChunk(tx, n, 0)
		putChunk(tx, n, 1)
		change(tx, n)
		return nil
	}))
	return New(Options{DB: db, Fleet: new(fleet.Fleet), Leases: leases, Log: log})
}

func TestAFileThatComesBackKeepsItsChunks(t *testing.T) {
	// Freeing it was interrupted.
	s := withFile(t, func(tx *record.Tx, n *record.Inode) {
		n.Cut = new(int64(0))
		tx.Mark(record.Under(record.Cuts, file))
		tx.Mark(record.Under(record.Orphans, file))
	})
	check(t, s.Mirror(t.Context(), file, func(tx *record.Tx) error {
		n, err := tx.Inode(file)
		tx.Delete(record.Under(record.Orphans, file))
		putChunk(tx, n, 0)
		return err
	}))
	// A pass that has seen the mark may come to the file only now.
	check(t, s.reap(t.Context(), file))
	check(t, s.Locked(t.Context(), file, func(*record.Inode) error { return nil }))
	if c, err := s.Load(t.Context(), record.Place{Ino: file}); err != nil || c.ChunkRecord == nil {
		t.Fatalf("the chunk is gone: %v", err)
	}
}

func TestAWriterHearsThatItsOverhangWasCut(t *testing.T) {
	for _, size := range []int64{0, 100, chunkSize} {
		s := withFile(t, func(_ *record.Tx, n *record.Inode) { n.Attr.Size, n.Overhang = size, true })
		check(t, s.Locked(t.Context(), file, func(n *record.Inode) error {
			for index := range uint64(2) {
				chunk := id.NewChunk(1, index)
				e := &pb.Extent{Index: index, Id: chunk[:], Length: chunkSize}
				_, lost, err := s.vet(t.Context(), nil, n, &pb.PublishRequest{Extents: []*pb.Extent{e}})
				if err != nil || (lost != nil) != (endOf(e, n) > size) {
					t.Errorf("size %d, chunk %d: lost %v, %v", size, index, lost, err)
				}
			}
			if isForfeit(n, nil, &pb.Extent{Index: 1, Length: 1, Cuts: holeCuts(n, 1)}) {
				t.Error("a later chunk that is truncated away counts as lost")
			}
			return nil
		}))
	}
}

func TestAnOverhangGoesAlthoughTheFileStaysOpen(t *testing.T) {
	ctx, s := t.Context(), withFile(t, func(_ *record.Tx, n *record.Inode) { n.Attr.Size, n.Overhang = chunkSize, true })
	check(t, s.cutTails(ctx, file, nil, writer(t, s, 1, file)))
	if c, err := s.Load(ctx, record.Place{Ino: file, Index: 1}); err != nil || c.ChunkRecord != nil {
		t.Fatalf("the chunk is still there: %v", err)
	}
}

func TestAwaitLocksOutlastsAGrantInTheMaking(t *testing.T) {
	s := withFile(t, func(*record.Tx, *record.Inode) {})
	check(t, s.Locked(t.Context(), file, func(*record.Inode) error {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		if err := s.AwaitLocks(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("it did not wait: %v", err)
		}
		return nil
	}))
	check(t, s.AwaitLocks(t.Context()))
}
