package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/fuse"
	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/metrics"
)

const maxUpServers = 64

// allInOne is a whole cluster in this process.
type allInOne struct {
	meta    gfmd.Config
	data    gfsd.Config
	servers int
	mountOn string
	options []string

	// services are in the order in which they were started.
	services []service
	sources  []metrics.Source
	ended    chan struct{}
}

func (a *app) up() *cobra.Command {
	u := &allInOne{ended: make(chan struct{}, 2)}
	cmd := a.command("up --dir DIR", "Run a whole cluster in one process", arguments(0, 0), func(ctx context.Context, _ []string) error {
		options, err := a.mountOptions(u.options)
		if err = errors.Join(err, checkMeta(u.meta), checkData(u.data)); err != nil {
			return err
		}
		if u.servers < 1 || u.servers > maxUpServers {
			return usage("--servers must be from 1 to %d", maxUpServers)
		}
		u.meta.Log = a.log()
		report, err := u.start(ctx, options)
		if err != nil {
			return errors.Join(started(ctx, err), u.Close())
		}
		return serve(ctx, a.measuring(u, u.sources...), "%s", report)
	})
	flags := cmd.Flags()
	flags.StringVar(&u.meta.Dir, "dir", "", "the directory for all data and cluster.toml")
	flags.StringVar(&u.mountOn, "mount", "", "mount the cluster on this `DIR`, which is made if need be")
	flags.StringArrayVarP(&u.options, "options", "o", nil, "mount options; see furrow mount --help")
	flags.IntVar(&u.servers, "servers", 1, "the number of gfsd; all that DIR already has are started in any case")
	flags.StringVar(&u.meta.Listen, "listen", "127.0.0.1:0", "gfmd's `HOST:PORT`; port 0 takes any, and keeps it")
	metaFlags(flags, &u.meta)
	dataFlags(flags, &u.data)
	return a.metricsFlag(cmd)
}

func (u *allInOne) start(ctx context.Context, options fuse.Options) (report string, err error) {
	if u.meta.Dir, err = filepath.Abs(u.meta.Dir); err != nil {
		return "", err
	}
	if on, _ := filepath.Abs(u.mountOn); u.mountOn != "" && strings.HasPrefix(u.meta.Dir+"/", strings.TrimSuffix(on, "/")+"/") {
		return "", usage("--dir cannot lie under --mount: the mount would hide the servers' own files")
	}
	meta, err := gfmd.Start(ctx, u.meta)
	if err != nil {
		return "", err
	}
	u.watch(meta)
	u.sources = append(u.sources, meta.Metrics)
	if err := u.startServers(ctx, meta.Cluster()); err != nil {
		return "", err
	}
	links, err := describeLinks(ctx, meta.Cluster(), options.Engine)
	if err != nil {
		return "", err
	}
	self, configFile := shellWord(os.Args[0]), shellWord(filepath.Join(u.meta.Dir, config.FileName))
	report = fmt.Sprintf("gfmd on %s and %d gfsd, with their data in %s\n", meta.Addr(), len(u.services)-1, shown(u.meta.Dir))
	try := fmt.Sprintf("  %s put /etc/hostname /hello\n", self)
	if u.mountOn != "" {
		// An error shows again, with its cause, in the mounting.
		_ = os.MkdirAll(u.mountOn, 0o755)
		options.AllowOther = options.AllowOther || os.Geteuid() == 0
		m, err := fuse.Start(ctx, u.mountOn, meta.Cluster(), options)
		if err != nil {
			return "", err
		}
		u.watch(m)
		u.sources = append(u.sources, m.Metrics)
		report += fmt.Sprintf("mounted on %s\n", shown(m.Dir()))
		try = fmt.Sprintf("  echo hello > %s\n", shellWord(filepath.Join(m.Dir(), "hello")))
	}
	return report + links + fmt.Sprintf("\nIn another terminal, try:\n  export %s=%s\n%s  %[4]s cat /hello\n  %[4]s status\n  %[4]s bench thput\nCtrl-C stops the cluster; the data stays.",
		config.Variable, configFile, try, self), nil
}

func (u *allInOne) startServers(ctx context.Context, cluster config.Cluster) error {
	host, _, _ := net.SplitHostPort(u.meta.Listen)
	advertised, _, _ := net.SplitHostPort(cluster.Addresses[0])
	for i := 1; i <= maxUpServers; i++ {
		c := u.data
		c.Name = fmt.Sprint("gfsd", i)
		c.Dir, c.Listen, c.Advertise = filepath.Join(u.meta.Dir, c.Name), net.JoinHostPort(host, "0"), advertised
		c.Cluster, c.Log = cluster, u.meta.Log.With("gfsd", c.Name)
		if _, err := os.Stat(c.Dir); err != nil && i > u.servers {
			continue
		}
		s, err := gfsd.Start(ctx, c)
		switch {
		case errors.Is(err, syscall.ESHUTDOWN):
			c.Log.Info("not started: it has been drained")
		case err != nil:
			return err
		default:
			u.services, u.sources = append(u.services, s), append(u.sources, s.Metrics)
		}
	}
	return nil
}

// describeLinks says which transport a client here gets, and why.
func describeLinks(ctx context.Context, cluster config.Cluster, o engine.Options) (string, error) {
	o.Log = nil
	e, err := engine.Dial(ctx, cluster, o)
	if err != nil {
		return "", err
	}
	defer e.Close(ctx)
	probes, err := e.Probe(ctx, math.MaxInt)
	var lines []string
	for _, p := range probes {
		if p.Err != nil {
			return "", p.Err
		}
		lines = append(lines, fmt.Sprintf("transport: %s (%s)\n", p.Transport, harmless(p.Reason)))
	}
	return strings.Join(slices.Compact(lines), ""), err
}

// watch makes the end of s the end of all.
func (u *allInOne) watch(s service) {
	u.services = append(u.services, s)
	go func() {
		<-s.Done()
		u.ended <- struct{}{}
	}()
}

func (u *allInOne) Done() <-chan struct{} { return u.ended }

func (u *allInOne) Ready() (err error) {
	for _, s := range u.services {
		err = errors.Join(err, readiness(s))
	}
	return err
}

func (u *allInOne) Close() (err error) {
	for _, s := range slices.Backward(u.services) {
		err = errors.Join(err, s.Close())
	}
	return err
}

// shellWord quotes text so that it can be pasted into a shell.
func shellWord(text string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_./+-"
	if strings.Trim(text, plain) == "" {
		return text
	}
	return "'" + strings.ReplaceAll(harmless(text), "'", `'\''`) + "'"
}
