package gfmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/backup"
	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/dump"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// Dumps says which dumps of its store a gfmd keeps by itself.
type Dumps struct {
	// Every is the pause between two; zero for none.
	Every time.Duration
	// Keep is how many stay: at least one.
	Keep int
	// Dir defaults to "dumps" in gfmd's directory.
	Dir string
}

// handleDumps returns the background work that goes with dumps.
func (s *Server) handleDumps(server *rpc.Server) func(context.Context) {
	c, asked := s.config, backup.NewServer(s.db, s.leases.Present)
	s.periodic = &backup.Periodic{
		Store: s.db, Cluster: s.cluster.Id, Dir: cmp.Or(c.Dumps.Dir, filepath.Join(c.Dir, "dumps")), Every: c.Dumps.Every, Keep: c.Dumps.Keep, Log: c.Log,
	}
	handle(s, server, rpc.Dump, adminsOnly(func(c call, q *pb.DumpRequest) (*pb.DumpReply, error) {
		return asked.Part(c.ctx, c.client.ID, q)
	}))
	return func(ctx context.Context) {
		var tending sync.WaitGroup
		tending.Go(func() { asked.Tend(ctx) })
		s.periodic.Run(ctx)
		tending.Wait()
	}
}

// Idle is a store that no gfmd is using.
type Idle struct {
	Address stores.Address
	// Dir is gfmd's directory, which only Pebble needs.
	Dir string
	Log *slog.Logger
}

func (i Idle) with(ctx context.Context, use func(kv.Store) error) error {
	if i.Address.Kind() == stores.Pebble {
		lock, err := disk.Lock(i.Dir)
		if err != nil {
			return err
		}
		defer lock.Close()
	}
	store, err := stores.Open(ctx, i.Address, i.Dir, i.Log)
	if err != nil {
		return err
	}
	return errors.Join(use(store), store.Close())
}

// Dump writes the store's dump to w.
func (i Idle) Dump(ctx context.Context, w io.Writer) (summary dump.Summary, err error) {
	if _, err := os.Stat(stores.PebbleDir(i.Dir)); err != nil && i.Address.Kind() == stores.Pebble {
		return summary, fmt.Errorf("%s holds no metadata store: %w", i.Dir, err)
	}
	err = i.with(ctx, func(store kv.Store) error {
		d, err := backup.Begin(ctx, store)
		if err != nil {
			return err
		}
		defer d.Close()
		summary, err = dump.Copy(ctx, w, d)
		return err
	})
	return summary, err
}

// Load fills the store, which must be empty, from a dump. Unless it succeeds, no gfmd
// finds any of the dump there, and another load can follow.
func (i Idle) Load(ctx context.Context, in io.Reader) (dump.Summary, error) {
	from, err := dump.NewReader(in)
	if err != nil {
		return dump.Summary{}, err
	}
	err = i.with(ctx, func(store kv.Store) error { return backup.Load(ctx, store, from) })
	return from.Summary, err
}
