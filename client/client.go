// Package client reads and writes a Furrow cluster without a mount. It is
// shaped like package os, with a context first:
//
//	c, err := client.Dial(ctx, "cluster.toml", nil)
//	...
//	defer c.Close()
//	f, err := c.Create(ctx, "/data/out")
//
// Paths are inside the cluster, and start at its top directory with or without
// a leading slash. So do absolute symbolic links, which on a mount start at the
// host's. The user, group and umask that the process has at [Dial] apply,
// unless its credential is for one user. An error about a file is an
// [*io/fs.PathError] or [*os.LinkError]. Test it with [errors.Is], for fs.ErrNotExist
// or a Linux errno such as syscall.ENOSPC: the type inside may be any, and adds the cause.
//
// # Consistency
//
// One [Client] sees its own changes at once, through every [File]. Other
// clients see a file's data when they open it after [File.Close] or [File.Sync]
// has returned, or take a lock after the writer gave one up. Small writes are
// buffered, so check the error of Close. Only Sync puts data on disk.
//
// A call waits for a server that is restarting, up to [Options.Timeout], and
// then fails with EIO. A call that its context ends may still have taken
// effect, but no longer touches the caller's memory. If the cluster's metadata is
// restored from a backup, calls fail with ESTALE: dial again.
//
// # Speed
//
// Small sequential reads and writes go through buffers of 1 MiB, which are filled
// ahead and emptied behind. Those of 4 MiB and more, or 1 MiB over RDMA, move
// straight between the caller's memory and the servers, in a pipeline. Over
// RDMA that memory is registered for the call; a [Buffer] saves even that. Where
// the servers prove much slower than a copy, large requests are buffered too,
// unless they use a Buffer or [RegistrationDynamic].
package client

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/rpc"
)

// Transport is how file data moves between the client and a file server.
type Transport string

// The transports. A named one never falls back: it fails with the cause.
const (
	// TransportAuto takes the first of shm, rdma and tcp that works.
	TransportAuto Transport = "auto"
	// TransportShm is shared memory, with a server on the same host.
	TransportShm Transport = "shm"
	// TransportRDMA is InfiniBand or RoCE.
	TransportRDMA Transport = "rdma"
	// TransportTCP is the socket that the calls go by.
	TransportTCP Transport = "tcp"
)

// Registration is how the caller's memory is opened to RDMA.
type Registration string

// The kinds of registration.
const (
	// RegistrationAuto is dynamic from Options.DynamicFrom upwards, and static below.
	RegistrationAuto Registration = "auto"
	// RegistrationStatic copies through an arena that stays registered.
	RegistrationStatic Registration = "static"
	// RegistrationDynamic registers the caller's own memory for each call.
	RegistrationDynamic Registration = "dynamic"
)

// Options tunes a client. The zero value of each field is its default. Fields may
// be added to this and the package's other structs, so set them by name.
type Options struct {
	// Transport is that of all file data: [TransportAuto].
	Transport Transport
	// Registration applies to RDMA alone: [RegistrationAuto].
	Registration Registration
	// Encrypt insists on encrypted connections to the file servers, which rules out
	// RDMA. Without it, file data is encrypted only where a server insists. Names
	// and attributes always are.
	Encrypt bool
	// Near names the file server to prefer, in place of one on this host.
	Near string
	// JobType names the kind of job that this client is. The near file server
	// prefetches what such jobs went on to read, here or elsewhere. The default is
	// $FURROW_JOB_TYPE, then $SLURM_JOB_NAME, then the program's name.
	JobType string
	// Timeout is how long a call waits for a server: 60 s.
	Timeout time.Duration
	// AttrCache is how old an open file's size may be: 1 s. Negative means never old.
	AttrCache time.Duration
	// BufferMemory bounds the bytes that are read ahead and written behind: 256 MiB.
	BufferMemory int64
	// InlineBelow is the size under which data rides on the socket, whatever
	// the transport: 64 KiB.
	InlineBelow int
	// DynamicFrom is the request size from which RegistrationAuto is dynamic: 1 MiB.
	DynamicFrom int
	// ArenaSize is what the arena for one server may grow to: 16 MiB.
	ArenaSize int
	// PinBudget bounds all pinned memory: 256 MiB, or half the locked-memory
	// limit if that is less.
	PinBudget int64
	// Ports bounds the RDMA ports that one link uses: 4. QueuePairs is how many
	// each of them has: 2.
	Ports, QueuePairs int
	// Congestion is TCP's congestion control on data sockets: "reno".
	Congestion string
	// Logger hears which transport each link picks, and of failed writes.
	// By default nothing is logged.
	Logger *slog.Logger
}

// Client is a connection to a cluster. It is safe for concurrent use.
type Client struct {
	engine *engine.Engine
	caller engine.Caller
	umask  uint32
	job    func() prefetch.Job
	closed atomic.Bool
}

// Dial connects to the cluster that a cluster.toml describes. An empty
// configFile means the one named by $FURROW_CONFIG, and nil options the
// defaults. ctx bounds only the connecting. If nothing listens at the cluster's
// addresses, Dial fails with ECONNREFUSED after two seconds.
func Dial(ctx context.Context, configFile string, options *Options) (*Client, error) {
	cluster, err := config.Load(configFile)
	if err != nil {
		return nil, err
	}
	var o Options
	if options != nil {
		o = *options
	}
	e, err := engine.Dial(ctx, cluster, engine.Options{
		LinkOptions: rpc.LinkOptions{
			Transport: rpc.Transport(o.Transport), Registration: rpc.Registration(o.Registration), Encrypt: o.Encrypt,
			InlineBelow: o.InlineBelow, DynamicFrom: o.DynamicFrom, ArenaSize: o.ArenaSize, PinBudget: o.PinBudget,
			Ports: o.Ports, QueuePairs: o.QueuePairs, Congestion: o.Congestion, Deadline: o.Timeout, Log: o.Logger,
		},
		Near: o.Near, AttrLife: o.AttrCache, BufferMemory: o.BufferMemory,
	})
	if err != nil {
		return nil, err
	}
	return &Client{engine: e, caller: engine.Process(), umask: umask(), job: jobOf(o.JobType)}, nil
}

// jobOf makes all of one client's opens one sequence.
func jobOf(jobType string) func() prefetch.Job {
	var program string
	if len(os.Args) > 0 {
		program = filepath.Base(os.Args[0])
	}
	job := prefetch.JobOf(program, os.Getenv)
	if jobType != "" {
		job.Type = prefetch.TypeOf(jobType)
	}
	return func() prefetch.Job { return job }
}

// umask reads the mask without the system call, which would briefly change it.
func umask() uint32 {
	status, _ := os.ReadFile("/proc/self/status")
	if m := regexp.MustCompile(`(?m)^Umask:\s*([0-7]+)`).FindSubmatch(status); m != nil {
		if mask, err := strconv.ParseUint(string(m[1]), 8, 32); err == nil {
			return uint32(mask)
		}
	}
	return 0o022
}

// Close stores what open files have buffered, and disconnects. It releases all
// the client's locks, and its files fail with [os.ErrClosed] from then on.
func (c *Client) Close() error {
	if c.closed.Swap(true) {
		return os.ErrClosed
	}
	return c.engine.Close(context.Background())
}
