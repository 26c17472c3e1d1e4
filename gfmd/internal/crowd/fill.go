package main

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// filesAtOnce divides perDirectory, and fits in a transaction.
const filesAtOnce = 10

type filler struct {
	db      record.DB
	numbers *record.Numbers
	run     id.Run
}

// fill makes the records with gfmd's own code, and has them go through Pebble's
// memtables and compactions as any others do.
func fill(ctx context.Context, dir string, files int) error {
	debug.SetGCPercent(1000) // the heap is small, and all garbage
	store, err := stores.Open(ctx, stores.Address{}, dir, slog.Default())
	if err != nil {
		return err
	}
	f := &filler{db: record.DB{DB: txn.New(store, 1<<20)}, run: id.Random[id.Run]()}
	f.numbers = &record.Numbers{DB: f.db}
	top, err := f.mkdir(ctx, id.Root, []byte("files"))
	if err != nil {
		return errors.Join(err, store.Close())
	}
	var next atomic.Int64
	next.Store(int64(top.Entries))
	var group errgroup.Group
	for range 64 { // they share syncs
		group.Go(func() (err error) {
			for err == nil {
				first := int(next.Add(1)-1) * perDirectory
				if first >= files {
					break
				}
				err = f.directory(ctx, top.Ino(), first)
			}
			return err
		})
	}
	return errors.Join(group.Wait(), store.Close())
}

// mkdir returns the directory, which may be there already.
func (f *filler) mkdir(ctx context.Context, parent id.Ino, name []byte) (dir *record.Inode, err error) {
	ino, err := f.numbers.Next(ctx)
	if err != nil {
		return nil, err
	}
	err = f.db.Run(ctx, func(tx *record.Tx) error {
		return namespace.As(tx, nil, nil, func(o *namespace.Op) error {
			_, err := o.Make(&pb.MakeRequest{Dir: uint64(parent), Name: name, Mode: syscall.S_IFDIR | 0o777}, ino)
			if err != nil && !errors.Is(err, syscall.EEXIST) {
				return err
			}
			found, err := o.Lookup(&pb.LookupRequest{Dir: uint64(parent), Names: [][]byte{name}})
			if err == nil {
				dir, err = o.Inode(id.Ino(found.Attr.Ino))
			}
			return err
		})
	})
	return dir, err
}

func (f *filler) directory(ctx context.Context, top id.Ino, first int) error {
	dir, err := f.mkdir(ctx, top, directoryName(first))
	for file := first; err == nil && file < first+perDirectory; file += filesAtOnce {
		var inos [filesAtOnce]id.Ino
		for i := range inos {
			if inos[i], err = f.numbers.Next(ctx); err != nil {
				return err
			}
		}
		err = f.db.Run(ctx, func(tx *record.Tx) error {
			return namespace.As(tx, nil, nil, func(o *namespace.Op) (err error) {
				for i := 0; err == nil && i < filesAtOnce; i++ {
					err = f.file(o, dir.Ino(), file+i, inos[i])
				}
				return err
			})
		})
	}
	return err
}

// file makes one that has been written and sealed on the first gfsd, but for its data.
func (f *filler) file(o *namespace.Op, dir id.Ino, number int, ino id.Ino) error {
	o.Now = time.Now().UnixNano()
	made, err := o.Make(&pb.MakeRequest{Dir: uint64(dir), Name: fileName(number), Mode: syscall.S_IFREG | 0o644}, ino)
	if err != nil {
		return err
	}
	a, length, chunk := made.Attr, 1+rand.IntN(1<<20), id.NewChunk(f.run, uint64(ino))
	a.Size, a.Blocks, a.DataVersion, a.Change = int64(length), int64(sums.Count(0, length)), 2, 2
	a.Mtime += rand.Int64N(int64(time.Second))
	a.Ctime = a.Mtime
	o.Put(record.Place{Ino: ino}.Under(record.Chunks), &pb.ChunkRecord{
		Id: chunk[:], Epoch: 1, Generation: 1, Sealed: true, Length: uint32(length), Blocks: uint32(a.Blocks), Digest: rand.Uint64(),
		Replicas: []*pb.Replica{{Server: 1, Restarts: new(pb.Restarts)}},
	})
	return nil
}
