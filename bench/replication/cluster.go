package replication

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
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

const (
	replicas = 2
	loopback = "127.0.0.1:0"
	// The lease is short because the counters arrive with the heartbeats.
	serverLease = 2 * time.Second
	heartbeat   = serverLease / 5
)

// cluster is a gfmd and two gfsd in this process, where every file has two replicas.
type cluster struct {
	client  *client.Client
	admin   *engine.Engine
	closers []func() error
	// sent and forwarded are the servers' counts when sentFor last returned.
	sent, forwarded uint64
}

func startCluster(ctx context.Context, encoding pb.Encoding, log *slog.Logger) (*cluster, error) {
	c := new(cluster)
	if err := c.start(ctx, encoding, log); err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

func (c *cluster) start(ctx context.Context, encoding pb.Encoding, log *slog.Logger) error {
	dir, err := os.MkdirTemp("", "furrow-replication-")
	if err != nil {
		return err
	}
	c.closers = append(c.closers, func() error { return os.RemoveAll(dir) })
	timers, metaDir := timing.Default(), filepath.Join(dir, "gfmd")
	timers.ServerLease = serverLease
	meta, err := gfmd.Start(ctx, gfmd.Config{Dir: metaDir, Listen: loopback, Timers: timers, MinReplicas: replicas, Log: log})
	if err != nil {
		return err
	}
	c.closers = append(c.closers, meta.Close)
	for i := range replicas {
		name := fmt.Sprint("s", i)
		s, err := gfsd.Start(ctx, gfsd.Config{
			Dir: filepath.Join(dir, name), Listen: loopback, Cluster: meta.Cluster(), Name: name, Domain: name, Transport: rpc.TCP, Log: log,
		})
		if err != nil {
			return err
		}
		c.closers = append(c.closers, s.Close)
	}
	if c.admin, err = engine.Dial(ctx, meta.Cluster(), engine.Options{}); err != nil {
		return err
	}
	c.closers = append(c.closers, func() error { return c.admin.Close(context.WithoutCancel(ctx)) })
	top, err := c.admin.Resolve(ctx, engine.Process(), "/", true)
	if err != nil {
		return err
	}
	policy := &pb.PolicyRequest{Header: new(pb.Header), Ino: top.Ino, Replicas: new(uint32(replicas)), Encoding: &encoding}
	if _, err := engine.CallAs(ctx, c.admin, engine.Process(), rpc.Policy, policy); err != nil {
		return err
	}
	if c.client, err = client.Dial(ctx, filepath.Join(metaDir, config.FileName), &client.Options{Transport: client.TransportTCP}); err != nil {
		return err
	}
	c.closers = append(c.closers, c.client.Close)
	return nil
}

func (c *cluster) close() (err error) {
	for _, closer := range slices.Backward(c.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

// sentFor returns what the servers have sent each other since its last call, in
// which time written bytes were written. It waits until they report having
// forwarded that much, and then for the heartbeat that counts the last replies.
func (c *cluster) sentFor(ctx context.Context, written int64) (uint64, error) {
	sent, want, start := c.sent, c.forwarded+uint64(written), time.Now()
	for c.forwarded < want {
		if time.Since(start) > timing.Deadline {
			return 0, fmt.Errorf("%d of the bytes written were not forwarded to the second replica", want-c.forwarded)
		}
		if err := c.countAfter(ctx, heartbeat/10); err != nil {
			return 0, err
		}
	}
	err := c.countAfter(ctx, heartbeat*5/4)
	return c.sent - sent, err
}

func (c *cluster) countAfter(ctx context.Context, pause time.Duration) error {
	if err := timing.Sleep(ctx, pause); err != nil {
		return err
	}
	status, err := engine.Call(ctx, c.admin, rpc.Status, &pb.Empty{})
	c.sent, c.forwarded = 0, 0
	for _, s := range status.GetServers() {
		c.sent += s.GetTraffic().GetPeerBytes()
		c.forwarded += s.GetTraffic().GetForwardedBytes()
	}
	return err
}
