// Package gfmd is the metadata server: names, permissions, placement, leases
// and the background work on chunks. No file data passes through it. It is the
// product's plumbing, not an API.
package gfmd

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"github.com/furrowfs/furrow/gfmd/internal/backup"
	"github.com/furrowfs/furrow/gfmd/internal/cloud"
	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/history"
	"github.com/furrowfs/furrow/gfmd/internal/keyring"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/nearby"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/gfmd/internal/upkeep"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const cacheBytes = 64 << 20

// Config says how to run a gfmd.
type Config struct {
	Dir    string
	Listen string
	// Advertise is the address, or just the host, for cluster.toml, if that is not Listen.
	Advertise string
	Timers    timing.Cluster
	// MinReplicas is the fewest copies that a write may go to: one, by default.
	MinReplicas int
	// RepairRate and ScrubRate are in bytes a second; zero is no bound.
	RepairRate, ScrubRate int64
	// ReleaseAbove is the percentage of a gfsd's space from which the chunks of
	// cloud trees are released: DefaultReleaseAbove.
	ReleaseAbove int
	Dumps        Dumps
	Log          *slog.Logger
	// Store, if set, takes the place of Pebble in Dir. The server closes it.
	Store kv.Store
	// term is set for the server of a Member.
	term *term
}

// Server is a running gfmd.
type Server struct {
	config   Config
	closers  []io.Closer
	listener net.Listener
	db       record.DB
	cluster  *pb.ClusterRecord
	access   config.Cluster
	numbers  *record.Numbers
	fleet    *fleet.Fleet
	history  *history.Log
	leases   *lease.Table
	layouts  *layout.Service
	keeper   *upkeep.Keeper
	clouds   *cloud.Service
	nearby   *nearby.Service
	periodic *backup.Periodic
	rpc      *rpc.Server
	keyring  *keyring.Ring

	diskFull atomic.Bool
	// uncounted has a value while a quota tree may have files to take in.
	uncounted chan struct{}

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Start returns once the server is serving. On an empty store it founds a cluster.
func Start(ctx context.Context, c Config) (*Server, error) {
	s := &Server{config: c, stop: func() {}, uncounted: make(chan struct{}, 1)}
	if err := s.open(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	ca := auth.CA{Certificate: s.cluster.CaCertificate, Key: s.cluster.CaKey}
	tls, err := ca.ServerTLS()
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	server := rpc.NewServer(rpc.ServerOptions{Keys: func() auth.Keys { return s.cluster.CredentialKeys }, TLS: tls, Shared: s.shared(), Log: c.Log})
	if err := s.handleCredentials(ctx, server); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.rpc = server
	s.handleNames(server)
	s.handleFiles(server)
	s.handleAdmin(server)
	s.handleClouds(server)
	s.handlePrefetch(server)
	dumps := s.handleDumps(server)
	s.handleStandbys(server)

	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.measureDisk()
	for _, work := range []func(context.Context){
		func(ctx context.Context) { server.Serve(ctx, s.listener) },
		s.leases.Expire, s.fleet.ExpireGrants, s.keeper.Repair, s.keeper.MendReported, s.keeper.Scrub,
		func(ctx context.Context) { timing.Every(ctx, c.Timers.SealAfter/2, func() { _ = s.layouts.Seal(ctx) }) },
		func(ctx context.Context) {
			timing.Every(ctx, c.Timers.ReapAfter/2, func() { s.layouts.Reclaim(ctx, c.Timers.ReapAfter) })
		},
		func(ctx context.Context) { timing.Every(ctx, timing.Tick, s.measureDisk) },
		s.countQuotas, s.clouds.Run, s.history.Keep, dumps,
	} {
		s.running.Go(func() { work(ctx) })
	}
	return s, nil
}

// occupy takes the directory and the address, unless a Member has them.
func (s *Server) occupy() error {
	if t := s.config.term; t != nil {
		s.listener = t.listener
		return nil
	}
	lock, err := disk.Lock(s.config.Dir)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, lock)
	s.listener, err = s.config.listen()
	return err
}

func (s *Server) open(ctx context.Context) (err error) {
	c := s.config
	if err := s.occupy(); err != nil {
		return err
	}
	if c.Store == nil {
		if c.Store, err = stores.Open(ctx, stores.Address{}, c.Dir, c.Log); err != nil {
			return err
		}
	}
	s.config.Store, s.closers = c.Store, append(s.closers, c.Store)
	s.db = record.DB{DB: txn.New(c.Store, cacheBytes)}
	s.numbers = &record.Numbers{DB: s.db}
	if err := s.loadCluster(ctx); err != nil {
		return err
	}
	if s.fleet, err = fleet.Load(ctx, s.db, s.cluster, c.Timers, c.Log); err != nil {
		return err
	}
	if s.history, err = history.Begin(ctx, s.db, s.fleet.Run); err != nil {
		return err
	}
	if s.leases, err = lease.Load(ctx, s.db, s.cluster.GrantKeys, c.Timers, s.fleet.Revoke, c.Log); err != nil {
		return err
	}
	s.layouts = layout.New(layout.Options{
		DB: s.db, Fleet: s.fleet, Leases: s.leases, Timers: c.Timers, MinReplicas: cmp.Or(c.MinReplicas, 1),
		Degraded: func() { s.keeper.Kick() }, Log: c.Log,
		Starved:  func(ctx context.Context, short layout.Shortage) error { return s.clouds.Starved(ctx, short) },
		Stranded: func(ctx context.Context, at record.Place) error { return s.clouds.Stranded(ctx, at) },
		Cached:   func(at record.Place, client *lease.Client) *pb.Peer { return s.nearby.Cached(at, client) },
	})
	s.nearby = nearby.New(s.layouts)
	s.keeper = upkeep.New(s.layouts, s.numbers, c.RepairRate, c.ScrubRate)
	s.clouds, err = cloud.Load(ctx, cloud.Options{
		Layouts: s.layouts, Numbers: s.numbers, Cluster: s.cluster.Id, ReleaseAbove: cmp.Or(c.ReleaseAbove, DefaultReleaseAbove),
		Untried: s.history.Untried,
	})
	return err
}

func (s *Server) measureDisk() { s.diskFull.Store(s.config.Store.Full()) }

func (s *Server) countQuotas(ctx context.Context) {
	for ctx.Err() == nil {
		if err := namespace.Count(ctx, s.db); err != nil {
			_ = timing.Sleep(ctx, timing.Tick)
			continue
		}
		select {
		case <-s.uncounted:
		case <-ctx.Done():
		}
	}
}

func (s *Server) recount() {
	select {
	case s.uncounted <- struct{}{}:
	default:
	}
}

// Cluster returns how an administrator reaches this server.
func (s *Server) Cluster() config.Cluster { return s.access }

// Addr returns the address that the server listens on.
func (s *Server) Addr() net.Addr { return s.listener.Addr() }

// Done is closed when the server can no longer write its store; Close then says why.
func (s *Server) Done() <-chan struct{} { return s.db.Failed() }

// Close stops the server.
func (s *Server) Close() (err error) {
	s.stop()
	s.running.Wait()
	if s.listener != nil {
		s.listener.Close()
	}
	if s.layouts != nil {
		s.layouts.Close()
	}
	if s.fleet != nil {
		s.fleet.Close()
	}
	if s.db.DB != nil {
		err = s.db.Err()
	}
	for i := len(s.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, s.closers[i].Close())
	}
	s.closers = nil
	return err
}
