package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// warmAtOnce is how many files the op "warm" opens, from the first.
const warmAtOnce = 200_000

// caller is a client. It makes calls that no cache of its own can answer.
type caller struct {
	*engine.Engine
	*shared
}

type shared struct {
	ctx context.Context
	who engine.Caller
	// dirs has the inode of each directory, as a mount would.
	dirs []uint64

	mu   sync.Mutex
	made []*pb.MakeRequest
}

func (c *caller) find(dir uint64, name []byte) (uint64, error) {
	reply, err := engine.CallAs(c.ctx, c.Engine, c.who, rpc.Lookup, &pb.LookupRequest{Header: new(pb.Header), Dir: dir, Names: [][]byte{name}})
	return reply.GetAttr().GetIno(), err
}

func (c *caller) lookup(file int) error {
	_, err := c.find(c.dirs[file/perDirectory], fileName(file))
	return err
}

func (c *caller) open(file int) error {
	opened, err := c.Open(c.ctx, c.who, &pb.OpenRequest{Dir: c.dirs[file/perDirectory], Name: fileName(file), Read: true})
	if err != nil {
		return err
	}
	return opened.File.Close(c.ctx)
}

func (c *caller) create(file int) error {
	q := &pb.MakeRequest{Dir: c.dirs[file/perDirectory], Name: fmt.Appendf(fileName(file), ".%x", rand.Uint64()), Mode: syscall.S_IFREG | 0o644}
	c.mu.Lock()
	c.made = append(c.made, q)
	c.mu.Unlock()
	_, err := c.Make(c.ctx, c.who, q)
	return err
}

func (c *caller) list(file int) error {
	q := &pb.ReadDirRequest{Header: new(pb.Header), Dir: c.dirs[file/perDirectory], Limit: perDirectory, WithAttrs: true}
	reply, err := engine.CallAs(c.ctx, c.Engine, c.who, rpc.ReadDir, q)
	if err == nil && len(reply.Entries) != perDirectory {
		err = fmt.Errorf("a directory has %d files", len(reply.Entries))
	}
	return err
}

// rate has each caller make calls, for the numbers from 0 while more says so, and returns
// how many they made in a second.
func rate(callers []*caller, more func(n int) bool, call func(c *caller, n int) error) (float64, error) {
	var group errgroup.Group
	var next, done atomic.Int64
	start := time.Now()
	for _, c := range callers {
		group.Go(func() (err error) {
			for n := int(next.Add(1) - 1); err == nil && more(n); n = int(next.Add(1) - 1) {
				err = call(c, n)
				done.Add(1)
			}
			return err
		})
	}
	err := group.Wait()
	return float64(done.Load()) / time.Since(start).Seconds(), err
}

func below(count int) func(int) bool { return func(n int) bool { return n < count } }

// measure prints the name and the rate of calls on files that are chosen at random among all.
func measure(ctx context.Context, op string, files, first, clients int, duration time.Duration) (err error) {
	cluster, err := config.Load("")
	if err != nil {
		return err
	}
	all := &shared{ctx: ctx, who: engine.Process(), dirs: make([]uint64, files/perDirectory)}
	var callers []*caller
	for range max(clients, 1) {
		e, failure := engine.Dial(ctx, cluster, engine.Options{})
		if failure != nil {
			return failure
		}
		defer func() { err = errors.Join(err, e.Close(ctx)) }()
		callers = append(callers, &caller{e, all})
	}
	if err := callers[0].findDirectories(); err != nil {
		return err
	}
	if op == "warm" {
		_, err := rate(callers, below(min(files-first, warmAtOnce)), func(c *caller, n int) error { return c.open(first + n) })
		return err
	}
	call := map[string]func(*caller, int) error{"lookup": (*caller).lookup, "open": (*caller).open, "create": (*caller).create, "list": (*caller).list}[op]
	if call == nil {
		return fmt.Errorf("unknown -op %q", op)
	}
	until := time.Now().Add(duration)
	perSecond, err := rate(callers, func(int) bool { return time.Now().Before(until) }, func(c *caller, _ int) error { return call(c, rand.IntN(files)) })
	if fmt.Println(op, perSecond); err != nil || len(all.made) == 0 {
		return err
	}
	perSecond, err = rate(callers, below(len(all.made)), func(c *caller, n int) error {
		_, err := c.Remove(ctx, c.who, id.Ino(c.made[n].Dir), c.made[n].Name, false)
		return err
	})
	fmt.Println("remove", perSecond)
	return err
}

func (c *caller) findDirectories() error {
	top, err := c.find(uint64(id.Root), []byte("files"))
	if err != nil {
		return err
	}
	numbers := map[string]uint64{}
	q := &pb.ReadDirRequest{Header: new(pb.Header), Dir: top, Limit: perDirectory}
	for more := true; more; {
		page, err := engine.CallAs(c.ctx, c.Engine, c.who, rpc.ReadDir, q)
		if err != nil {
			return err
		}
		for _, entry := range page.Entries {
			numbers[string(entry.Name)], q.After = entry.Ino, entry.Cookie
		}
		more = page.More
	}
	for i := range c.dirs {
		c.dirs[i] = numbers[string(directoryName(i*perDirectory))]
	}
	return nil
}
