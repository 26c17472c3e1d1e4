package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/metrics"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// service is a server or a mount.
type service interface {
	Done() <-chan struct{}
	Close() error
}

// serve announces a service, and keeps it until it ends or a signal comes.
func serve(ctx context.Context, s service, format string, args ...any) error {
	if err := printf("ready: "+format+"\n", args...); err != nil {
		return errors.Join(err, s.Close())
	}
	select {
	case <-ctx.Done():
	case <-s.Done():
	}
	return s.Close()
}

// started makes a signal during start-up a clean stop.
func started(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func checkPlace(dir, listen string) error {
	if dir == "" {
		return usage("--dir is required")
	}
	if _, _, err := net.SplitHostPort(listen); err != nil {
		return usage("--listen %q is not HOST:PORT", listen)
	}
	return nil
}

func metaFlags(flags *pflag.FlagSet, c *gfmd.Config) {
	c.Timers, c.RepairRate, c.ScrubRate = timing.Default(), 200*size.MiB, 20*size.MiB
	flags.StringVar(&c.Advertise, "advertise", "", "the `HOST` or HOST:PORT that others dial, if not that of --listen")
	flags.IntVar(&c.MinReplicas, "min-replicas", 1, "the fewest copies that a write may go to, where a policy asks for more")
	flags.Var((*size.Bytes)(&c.RepairRate), "repair-rate", "bytes a second that repair, drain and rebalance copy; 0 for no limit")
	flags.Var((*size.Bytes)(&c.ScrubRate), "scrub-rate", "bytes a second that the scrub checks; 0 for no limit")
	flags.IntVar(&c.ReleaseAbove, "release-above", gfmd.DefaultReleaseAbove, "the `PERCENT` of a gfsd's space from which cold chunks of cloud trees are released")
	flags.DurationVar(&c.Timers.BucketWait, "bucket-wait", c.Timers.BucketWait, "how long writers wait for space while syncing fails")
	flags.DurationVar(&c.Timers.RepairAfter, "repair-after", c.Timers.RepairAfter, "how long a gfsd may be down before its copies are rebuilt")
	flags.DurationVar(&c.Timers.ScrubEvery, "scrub-every", c.Timers.ScrubEvery, "the pause between two checks of all data")
	flags.DurationVar(&c.Timers.SealAfter, "seal-after", c.Timers.SealAfter, "how long after its writing a chunk is synced and sealed")
	flags.DurationVar(&c.Timers.ServerLease, "server-lease", c.Timers.ServerLease, "how long a silent gfsd is waited for before writes go on without it")
	flags.DurationVar(&c.Timers.ClientLease, "client-lease", c.Timers.ClientLease, "how long a silent client keeps its locks")
	dumpFlags(flags, &c.Dumps)
}

func checkMeta(c gfmd.Config) error {
	const shortest = 100 * time.Millisecond
	switch t := c.Timers; {
	case c.MinReplicas < 1:
		return usage("--min-replicas must be at least 1")
	case c.ReleaseAbove < 1 || c.ReleaseAbove > 100 || t.BucketWait < 0:
		return usage("--release-above must be from 1 to 100, and --bucket-wait not negative")
	case min(t.ScrubEvery, t.SealAfter, t.ServerLease, t.ClientLease) < shortest || t.RepairAfter < 0:
		return usage("--scrub-every, --seal-after, --server-lease and --client-lease must be at least %v, and --repair-after not negative", shortest)
	case t.MetaLease < shortest:
		return usage("--meta-lease must be at least %v", shortest)
	}
	return errors.Join(checkDumps(c.Dumps), checkPlace(c.Dir, c.Listen))
}

func checkData(c gfsd.Config) error {
	if c.Encrypt && c.Transport == rpc.RDMA {
		return usage("--encrypt rules out RDMA, so it cannot go with --transport rdma")
	}
	return asUsage(errors.Join(c.Transport.Check(), c.Prefetch.Check()))
}

func dataFlags(flags *pflag.FlagSet, c *gfsd.Config) {
	c.Floor = gfsd.AutoFloor
	flags.StringVar((*string)(&c.Transport), "transport", string(rpc.Auto), "what to offer beside tcp: auto (all that work), shm, rdma, or tcp for nothing")
	flags.Var((*size.Bytes)(&c.Capacity), "capacity", "the most that a gfsd stores; 0 for the whole disk")
	flags.Var((*size.Bytes)(&c.Floor), "floor", "the free space to leave on the disk")
	flags.Lookup("floor").DefValue = "1%, at most 1 GiB"
	flags.Var(someBytes{(*size.Bytes)(&c.SnapshotSpace)}, "snapshot-space", "the space kept for copy-on-write while the cluster has cloud trees")
	flags.Lookup("snapshot-space").DefValue = "10%, at most 16 GiB"
	flags.BoolVar(&c.Salvage, "salvage", false, "join with data of a cluster whose metadata is lost, for fsck to keep")
	flags.BoolVar(&c.Encrypt, "encrypt", false, "encrypt all connections to and from a gfsd; this rules out RDMA")
	flags.BoolVar(&c.DirectIO, "direct-io", false, "keep chunk data out of the page cache, for fast NVMe")
	flags.StringVar(&c.Congestion, "congestion", rpc.DefaultCongestion, "TCP congestion control of data sockets")
	prefetchFlags(flags, &c.Prefetch)
}

func (a *app) gfmd() *cobra.Command {
	var c gfmd.Config
	var store string
	cmd := a.command("gfmd --dir DIR", "Run a metadata server; on an empty store, found a cluster", arguments(0, 0), func(ctx context.Context, _ []string) error {
		if err := checkMeta(c); err != nil {
			return err
		}
		if c.Log = a.log(); store != "" {
			return a.member(ctx, c, store)
		}
		s, err := gfmd.Start(ctx, c)
		if err != nil {
			return started(ctx, err)
		}
		return serve(ctx, a.measuring(s, s.Metrics), "gfmd on %s; the cluster's configuration is %s", s.Addr(), shown(filepath.Join(c.Dir, config.FileName)))
	})
	cmd.Flags().StringVar(&c.Dir, "dir", "", "the directory for cluster.toml and, without --store, the metadata")
	cmd.Flags().StringVar(&store, "store", "", "keep the metadata at this `URL`, postgres://... or etcd://HOST:PORT,..., which several gfmd can share")
	cmd.Flags().StringVar(&c.Listen, "listen", "127.0.0.1:7601", "the `HOST:PORT` to listen on")
	metaFlags(cmd.Flags(), &c)
	cmd.Flags().DurationVar(&c.Timers.MetaLease, "meta-lease", c.Timers.MetaLease, "with --store, how long a silent gfmd is waited for before a standby takes over")
	return a.metricsFlag(cmd)
}

// Before anything else, since until then other users can read them.
func init() { stores.HidePasswords() }

// member runs a gfmd on a shared store.
func (a *app) member(ctx context.Context, c gfmd.Config, store string) error {
	address, err := stores.Parse(store)
	if err != nil {
		return usage("--store: %v", err)
	}
	m, err := gfmd.Join(ctx, c, address)
	if err != nil {
		return started(ctx, err)
	}
	role := map[bool]string{true: "active", false: "standing by"}[m.Active()]
	return serve(ctx, a.measuring(m, m.Metrics), "gfmd on %s, %s; the cluster's configuration is %s", m.Addr(), role, shown(filepath.Join(c.Dir, config.FileName)))
}

func (a *app) gfsd() *cobra.Command {
	var c gfsd.Config
	var dirs []string
	cmd := a.command("gfsd --dir DIR", "Run a file server; in a new directory, join the cluster", arguments(0, 0), func(ctx context.Context, _ []string) (err error) {
		if len(dirs) > 0 {
			c.Dir = slices.Min(dirs) // empty if any is
		}
		if err := errors.Join(checkPlace(c.Dir, c.Listen), checkData(c)); err != nil {
			return err
		}
		if c.Cluster, err = a.cluster(); err != nil {
			return err
		}
		c.Log = a.log()
		disks, err := gfsd.StartDisks(ctx, c, dirs)
		if err != nil {
			return started(ctx, err)
		}
		var places []string
		var sources []metrics.Source
		for _, s := range disks.Servers {
			places, sources = append(places, fmt.Sprintf("%s on %s", s.Name(), s.Addr())), append(sources, s.Metrics)
		}
		return serve(ctx, a.measuring(disks, sources...), "gfsd %s", strings.Join(places, ", "))
	})
	cmd.Flags().StringArrayVar(&dirs, "dir", nil, "the `DIR` for the chunks; repeat it for each disk")
	cmd.Flags().StringVar(&c.Listen, "listen", "127.0.0.1:0", "the `HOST:PORT` to listen on; port 0 takes any")
	cmd.Flags().StringVar(&c.Advertise, "advertise", "", "the `HOST` or HOST:PORT that others dial, if not that of --listen")
	cmd.Flags().StringVar(&c.Name, "name", "", "the server's name (default: the one from last time, or the host's)")
	cmd.Flags().StringVar(&c.Domain, "domain", "", "the failure domain, such as a rack (default: the host)")
	dataFlags(cmd.Flags(), &c)
	return a.metricsFlag(cmd)
}

// someBytes is a size for which zero would ask the server for its default.
type someBytes struct{ *size.Bytes }

func (b someBytes) Set(text string) error {
	err := b.Bytes.Set(text)
	if err == nil && *b.Bytes == 0 {
		return errors.New("it must be above 0")
	}
	return err
}
