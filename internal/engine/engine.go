// Package engine is the client: it works on inodes, callers' ids and lock
// owners. Packages client and fuse are thin faces on it.
//
// Names go to gfmd, one call each. Data goes to the gfsd, and becomes part of
// the file for other clients when it is published: at close, fsync and unlock,
// and otherwise within about a second.
package engine

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// Unit is the size in which small sequential writes are gathered and reads are
// made ahead. Chunk sizes are multiples of it.
const Unit = 1 << 20

// dialPatience is how long Dial waits where nothing listens: gfmd may be restarting.
const dialPatience = 2 * time.Second

// Options configures an Engine. Zero fields take the defaults.
type Options struct {
	rpc.LinkOptions
	// Near names the gfsd to prefer, in place of one on this host.
	Near string
	// AttrLife is how old cached attributes may be; negative for no caching.
	AttrLife time.Duration
	// BufferMemory bounds gathered writes and reads made ahead: 256 MiB.
	BufferMemory int64
	// BufferAll sends every request through the buffers, unless dynamic
	// registration was asked for by name.
	BufferAll bool
	// Trace, if set, is given each open that is reported, by one goroutine.
	Trace func(prefetch.Event)
}

// Check refuses options that make no sense.
func (o Options) Check() error {
	if o.BufferMemory < 0 {
		return errors.New("the memory for buffers cannot be negative")
	}
	return o.LinkOptions.Check()
}

// Engine is one client of a cluster, with one lease.
type Engine struct {
	options  Options
	metas    *rpc.Metas
	who      rpc.Identity
	host     string
	links    *rpc.Links
	buffers  *pool.Pool
	session  session
	attrs    attrCache
	scans    scans
	pace     pace
	accesses accesses
	// lastHandle is the latest handle given out.
	lastHandle atomic.Uint64
	// busyAt is when a server last answered with fault.Busy.
	busyAt atomic.Pointer[time.Time]

	// ctx ends with the engine. Work that must outlast its caller runs under it.
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	// mu comes before any node's.
	mu    sync.RWMutex
	nodes map[id.Ino]*node
	// closed holds the handles that gfmd is yet to hear of.
	closed    []uint64
	releasing chan struct{}
}

// Dial connects to a cluster.
func Dial(ctx context.Context, cluster config.Cluster, o Options) (*Engine, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	o.Deadline = cmp.Or(o.Deadline, timing.Deadline)
	o.AttrLife = max(cmp.Or(o.AttrLife, timing.AttrLife), 0)
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	o.BufferMemory = cmp.Or(o.BufferMemory, 256<<20)
	e := &Engine{
		options: o, metas: rpc.NewMetas(cluster.Addresses, cluster.CA), who: rpc.Identity{Renewal: cluster.Renewal(), Client: id.Random[id.Client]()},
		buffers: pool.New(o.BufferMemory), nodes: map[id.Ino]*node{}, releasing: make(chan struct{}, 1),
	}
	e.host, _ = os.Hostname()
	e.ctx, e.cancel = context.WithCancel(context.Background())
	e.session.init()
	e.attrs.init()
	e.scans.init()
	started := time.Now()
	wait := &patience{deadline: started.Add(min(dialPatience, o.Deadline))}
	for {
		_, err := e.connection(ctx)
		if err == nil {
			break
		}
		// A gfmd that is there, but swamped, is waited for like any server.
		if !errors.Is(err, syscall.ECONNREFUSED) {
			wait.deadline = started.Add(o.Deadline)
		}
		if !passing(err) || wait.pause(ctx, err) != nil {
			e.cancel()
			return nil, cmp.Or(ctx.Err(), err)
		}
	}
	e.links = rpc.NewLinks(e.who, o.LinkOptions)
	e.running.Go(e.renew)
	e.running.Go(e.release)
	e.running.Go(e.describeSelf)
	e.running.Go(func() { timing.Every(e.ctx, timing.Tick/2, e.tend) })
	if err := e.checkNear(ctx); err != nil {
		return nil, errors.Join(err, e.Close(ctx))
	}
	return e, nil
}

// Links returns the connections to the gfsd.
func (e *Engine) Links() *rpc.Links { return e.links }

// Close publishes what open files have buffered, and gives up the lease.
func (e *Engine) Close(ctx context.Context) (err error) {
	if e.ctx.Err() != nil {
		return os.ErrClosed
	}
	for _, n := range e.openNodes() {
		err = errors.Join(err, n.finish(ctx))
	}
	e.accesses.drain()
	e.mu.Lock()
	e.cancel()
	e.mu.Unlock()
	e.links.Close()
	e.running.Wait()
	if conn := e.session.conn.Load(); conn != nil {
		// After a failure, writes may still be on their way: the lease must
		// run out, which revokes them. Otherwise this only saves others a wait.
		if err == nil {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timing.Poll)
			defer cancel()
			_, _ = rpc.Detach.Call(ctx, conn, &pb.Empty{})
		}
		conn.Close()
	}
	return err
}

func (e *Engine) openNodes() []*node {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return slices.Collect(maps.Values(e.nodes))
}

func (e *Engine) node(ino id.Ino) *node {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return e.nodes[ino]
}

// spawn runs work in the background. On a closed engine it runs at once, and
// finds e.ctx ended.
func (e *Engine) spawn(work func()) {
	e.mu.RLock()
	open := e.ctx.Err() == nil
	if open {
		e.running.Go(work)
	}
	if e.mu.RUnlock(); !open {
		work()
	}
}

// tend publishes writes that have waited long enough, and frees what is idle.
func (e *Engine) tend() {
	for _, n := range e.openNodes() {
		n.tend()
	}
}

// ended is a context under which nothing waits.
var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// mutex is a lock that a caller can stop waiting for.
type mutex chan struct{}

func newMutex() mutex { return make(mutex, 1) }

func (m mutex) lock(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil
	default:
	}
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m mutex) unlock() { <-m }

func await(ctx context.Context, done <-chan struct{}) error {
	if ready.Closed(done) {
		return nil
	}
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
