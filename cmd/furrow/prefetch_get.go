package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// warmUp brings trees to one gfsd. It goes on past a file that fails, but ends once the pool is full.
type warmUp struct {
	engine *engine.Engine
	server *pb.Peer
	files  errgroup.Group
	stop   context.CancelCauseFunc

	mu       sync.Mutex
	done     warmed
	failures int
}

type warmed struct {
	Server string `json:"server"`
	Files  int    `json:"files"`
	Cached int64  `json:"cached_bytes"`
	Local  int64  `json:"local_bytes"`
}

func (w warmed) String() string {
	return fmt.Sprintf("%s near %s: %v cached, %v in replicas there", count(w.Files, "file"), w.Server, size.Bytes(w.Cached), size.Bytes(w.Local))
}

func (a *app) prefetchGet() *cobra.Command {
	var near string
	var asJSON, quiet bool
	cmd := a.command("get PATH...", "Bring files or trees to the near gfsd, and wait for that", arguments(1, -1), func(ctx context.Context, args []string) error {
		cluster, err := a.cluster()
		if err != nil {
			return err
		}
		e, err := engine.Dial(ctx, cluster, engine.Options{Near: near})
		if err != nil {
			return err
		}
		defer e.Close(ctx)
		w := &warmUp{engine: e}
		if w.server, err = nearServer(ctx, e, near); err != nil {
			return err
		}
		switch err := w.run(ctx, args, quiet); {
		case err != nil:
			return err
		case asJSON:
			return printJSON(w.done)
		}
		return printf("%v\n", w.done)
	})
	cmd.Flags().StringVar(&near, "near", "", "the gfsd to warm up, in place of one on this host")
	return jsonFlag(quietFlag(cmd, &quiet), &asJSON)
}

// nearServer picks as gfmd does for this host's clients.
func nearServer(ctx context.Context, e *engine.Engine, near string) (*pb.Peer, error) {
	status, err := engine.Call(ctx, e, rpc.Status, &pb.Empty{})
	if err != nil {
		return nil, err
	}
	host, _ := os.Hostname()
	for _, s := range status.Servers {
		if s.Up && (s.Peer.GetName() == near || near == "" && s.Host == host) {
			return s.Peer, nil
		}
	}
	if near != "" {
		return nil, fmt.Errorf("gfsd %q is down", near)
	}
	return nil, errors.New("no gfsd is up on this host; name one with --near")
}

func (w *warmUp) run(ctx context.Context, names []string, quiet bool) error {
	ctx, w.stop = context.WithCancelCause(ctx)
	defer w.stop(nil)
	w.done.Server = w.server.GetName()
	w.files.SetLimit(8)
	defer tell(quiet, func() string {
		w.mu.Lock()
		defer w.mu.Unlock()
		return w.done.String()
	})()
	for _, name := range names {
		found, err := w.engine.Resolve(ctx, engine.Process(), name, true)
		if w.note(ctx, name, err); err == nil {
			w.visit(ctx, name, found.ID(), found.Mode&syscall.S_IFMT)
		}
	}
	_ = w.files.Wait() // failures have been noted
	if err := context.Cause(ctx); err != nil || w.failures == 0 {
		return err
	}
	return fmt.Errorf("%s left out", count(w.failures, "path"))
}

func (w *warmUp) note(ctx context.Context, name string, err error) {
	if err != nil && ctx.Err() == nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.failures++
		fmt.Fprintln(os.Stderr, "furrow:", message(about("prefetch", name, err)))
	}
}

func (w *warmUp) visit(ctx context.Context, name string, ino id.Ino, kind uint32) {
	if kind == syscall.S_IFREG {
		w.files.Go(func() error {
			w.note(ctx, name, w.file(ctx, name))
			return nil
		})
	}
	for after, more := uint64(0), kind == syscall.S_IFDIR; more; {
		page, err := w.engine.ReadDir(ctx, engine.Process(), ino, after, 1024, false)
		if err != nil {
			w.note(ctx, name, err)
			return
		}
		for _, entry := range page.Entries {
			w.visit(ctx, strings.TrimSuffix(name, "/")+"/"+string(entry.Name), id.Ino(entry.Ino), entry.Type)
			after = entry.Cookie
		}
		more = page.More
	}
}

func (w *warmUp) file(ctx context.Context, name string) error {
	opened, err := w.engine.OpenPath(ctx, engine.Process(), name, true, &pb.OpenRequest{Read: true})
	if err != nil || opened.File == nil {
		return err
	}
	defer opened.File.Close(ctx)
	var own warmed
	step := func(reply *pb.WarmReply) error {
		own.Cached, own.Local = own.Cached+reply.Pooled, own.Local+reply.Local
		if w.add(warmed{Cached: reply.Pooled, Local: reply.Local}).Cached > reply.Pool {
			w.stop(fmt.Errorf("this is more than the pool of gfsd %q holds (%v); raise its --prefetch-pool", w.server.GetName(), size.Bytes(reply.Pool)))
		}
		return ctx.Err()
	}
	// gfmd hears of a writer's close a moment late.
	for start := time.Now(); ; {
		if err = opened.File.Warm(ctx, w.server, step); err == nil {
			w.add(warmed{Files: 1})
		}
		if !errors.Is(err, syscall.EBUSY) || time.Since(start) > timing.Tick {
			return err
		}
		w.add(warmed{Cached: -own.Cached, Local: -own.Local})
		own = warmed{}
		_ = timing.Sleep(ctx, timing.Tick/10) // the next attempt tells
	}
}

func (w *warmUp) add(more warmed) warmed {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.done.Files, w.done.Cached, w.done.Local = w.done.Files+more.Files, w.done.Cached+more.Cached, w.done.Local+more.Local
	return w.done
}
