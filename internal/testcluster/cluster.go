// Package testcluster starts real clusters for tests, on loopback: inside the
// test's process (Start), or as processes of the furrow binary (Spawn).
package testcluster

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// Quick returns timers that let a test see background work within seconds.
func Quick() timing.Cluster {
	t := timing.Default()
	t.ServerLease, t.SealAfter, t.ReapAfter = 2*time.Second, 200*time.Millisecond, 200*time.Millisecond
	return t
}

// Options adjusts a cluster before each start of a server.
type Options struct {
	// Servers is the number of gfsd: one, by default. They are named s0, s1 and
	// so on, and each is a failure domain.
	Servers int
	Meta    func(*gfmd.Config)
	Data    func(i int, c *gfsd.Config)
}

// Cluster runs in this process. It is not safe for concurrent use.
type Cluster struct {
	Dir        string
	ConfigFile string
	Meta       *gfmd.Server
	// Servers holds nil for one that is stopped.
	Servers []*gfsd.Server

	t       testing.TB
	options Options
	access  config.Cluster
	log     *slog.Logger
}

// Start returns a cluster that stops when the test ends.
func Start(t testing.TB, o Options) *Cluster {
	t.Helper()
	c := &Cluster{Dir: t.TempDir(), t: t, options: o, log: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))}
	c.ConfigFile = filepath.Join(c.Dir, "gfmd", config.FileName)
	t.Cleanup(func() {
		for i := range c.Servers {
			c.StopServer(i)
		}
		c.StopMeta()
	})
	c.StartMeta()
	for i := range max(o.Servers, 1) {
		c.StartServer(i)
	}
	return c
}

// StartMeta starts gfmd, on the address that it had before.
func (c *Cluster) StartMeta() {
	c.t.Helper()
	settings := gfmd.Config{Dir: filepath.Dir(c.ConfigFile), Listen: "127.0.0.1:0", Timers: Quick(), Log: c.log}
	if c.options.Meta != nil {
		c.options.Meta(&settings)
	}
	var err error
	if c.Meta, err = gfmd.Start(context.Background(), settings); err != nil {
		c.t.Fatal(err)
	}
	c.access = c.Meta.Cluster()
}

// StopMeta stops gfmd, if it runs.
func (c *Cluster) StopMeta() {
	if c.Meta != nil {
		address := c.Meta.Addr().String()
		Check(c.t, c.Meta.Close())
		c.Meta = nil
		// A child of another test has the listener too until it execs, and gfmd may want the port again.
		for range 100 {
			if l, err := net.Listen("tcp", address); err == nil {
				l.Close()
				break
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// Name returns the name of the ith gfsd.
func Name(i int) string { return fmt.Sprint("s", i) }

// ServerConfig returns the settings of the ith gfsd.
func (c *Cluster) ServerConfig(i int) gfsd.Config {
	settings := gfsd.Config{
		Dir: filepath.Join(c.Dir, Name(i)), Listen: "127.0.0.1:0", Cluster: c.access, Name: Name(i), Domain: Name(i), Log: c.log.With("gfsd", Name(i)),
	}
	if c.options.Data != nil {
		c.options.Data(i, &settings)
	}
	return settings
}

// StartServer starts the ith gfsd, which may be one more than there are.
func (c *Cluster) StartServer(i int) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), timing.Deadline)
	defer cancel()
	s, err := gfsd.Start(ctx, c.ServerConfig(i))
	if err != nil {
		c.t.Fatal(err)
	}
	if i == len(c.Servers) {
		c.Servers = append(c.Servers, nil)
	}
	c.Servers[i] = s
}

// StopServer stops the ith gfsd, if it runs.
func (c *Cluster) StopServer(i int) {
	if s := c.Servers[i]; s != nil {
		c.Servers[i] = nil
		if err := s.Close(); err != nil {
			c.t.Errorf("stop %s: %v", Name(i), err)
		}
	}
}

// Client returns a client that is closed when the test ends. options may be nil.
func (c *Cluster) Client(options *client.Options) *client.Client {
	c.t.Helper()
	return Dial(c.t, c.ConfigFile, options)
}

// Dial returns a client that is closed when the test ends.
func Dial(t testing.TB, configFile string, options *client.Options) *client.Client {
	t.Helper()
	cl, err := client.Dial(context.Background(), configFile, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cl.Close() })
	return cl
}

// Engine returns an engine, for administrative calls, that is closed when the test ends.
func (c *Cluster) Engine() *engine.Engine {
	c.t.Helper()
	e := Must(engine.Dial(context.Background(), c.access, engine.Options{}))(c.t)
	c.t.Cleanup(func() { _ = e.Close(context.Background()) })
	return e
}

// SetPolicy applies the settings that q has to a path.
func (c *Cluster) SetPolicy(path string, q *pb.PolicyRequest) {
	c.t.Helper()
	setPolicy(c.t, c.Engine(), path, q)
}

// setPolicy closes e.
func setPolicy(t testing.TB, e *engine.Engine, path string, q *pb.PolicyRequest) {
	t.Helper()
	ctx := context.Background()
	q.Header, q.Ino = new(pb.Header), Must(e.Resolve(ctx, engine.Process(), path, true))(t).Ino
	Must(engine.CallAs(ctx, e, engine.Process(), rpc.Policy, q))(t)
	Check(t, e.Close(ctx))
}
