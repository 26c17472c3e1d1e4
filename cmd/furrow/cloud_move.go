package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

// awaitRun has gfmd make a run, and returns its line unless it has failed.
func awaitRun(ctx context.Context, e *engine.Engine, q *pb.CloudSyncRequest, quiet bool) (*pb.CloudRun, error) {
	var progress atomic.Pointer[pb.CloudProgress]
	defer tell(quiet, func() string { return describeProgress(progress.Load()) })()
	for {
		reply, err := engine.Call(ctx, e, rpc.CloudSync, q)
		switch {
		case err != nil:
			return nil, err
		case reply.Run.GetOutcome() == pb.CloudRun_OUTCOME_FAILED:
			return nil, errors.New(string(reply.Run.Error))
		case reply.Run != nil:
			return reply.Run, nil
		}
		q.Ticket = reply.Ticket
		progress.Store(reply.Progress)
	}
}

func describeProgress(p *pb.CloudProgress) string {
	switch {
	case p.GetTotal() > 0:
		return fmt.Sprintf("copied %v of %v", size.Bytes(p.Done), size.Bytes(p.Total))
	case p.GetDone() > 0:
		return count(p.Done, "file") + " so far"
	}
	return "waiting for the run"
}

func (a *app) cloudSync() *cobra.Command {
	var asJSON, quiet bool
	cmd := a.administering("sync PATH", "Make a run of the tree that holds a path now, and wait for it", arguments(1, 1), func(ctx context.Context, e *engine.Engine, args []string) error {
		found, err := resolve(ctx, e, "cloud sync", args[0])
		if err != nil {
			return err
		}
		line, err := awaitRun(ctx, e, &pb.CloudSyncRequest{Ino: found.Ino}, quiet)
		if err != nil {
			return about("cloud sync", args[0], err)
		}
		status, err := cloudStatus(ctx, e, found.ID(), 0)
		if err != nil {
			return err
		}
		line.Number = cmp.Or(line.Number, status.Tree.Run.GetNumber())
		switch {
		case asJSON:
			err = printJSON(runOf(line))
		case line.Outcome == pb.CloudRun_OUTCOME_IDLE:
			err = printf("up to date with run %d\n", line.Number)
		case status.Tree.Owner == nil:
			err = printf("now at run %d: %s changed\n", line.Number, count(line.Inodes, "file"))
		default:
			err = printf("run %d is in the bucket: %s changed, %v uploaded in %v\n",
				line.Number, count(line.Inodes, "file"), size.Bytes(line.Bytes+line.PageBytes), brief(line.Delay))
		}
		if err == nil && line.Error != nil {
			return about("cloud sync", args[0], errors.New(string(line.Error)))
		}
		return err
	})
	cmd.Long = cmd.Short + ".\n\nThe run has all that was closed or synced before this command. An attached tree\nis brought to the latest run."
	return jsonFlag(quietFlag(cmd, &quiet), &asJSON)
}

// filesAtOnce is how many files are released or recalled side by side.
const filesAtOnce = 8

// mover releases or recalls a file, or all below a directory.
type mover struct {
	engine  *engine.Engine
	release bool
	ctx     context.Context
	files   *errgroup.Group

	mu       sync.Mutex
	moved    tally
	unsynced uint64
	problems []error
}

func (a *app) cloudRelease() *cobra.Command {
	return a.moving("release", "Sync a file or a tree, and make it stubs: its data is then only in the bucket", true)
}

func (a *app) cloudRecall() *cobra.Command {
	return a.moving("recall", "Bring the data of a file or a tree back from the bucket", false)
}

func (a *app) moving(verb, short string, release bool) *cobra.Command {
	var asJSON, quiet bool
	cmd := a.administering(verb+" PATH", short, arguments(1, 1), func(ctx context.Context, e *engine.Engine, args []string) error {
		found, err := resolve(ctx, e, "cloud "+verb, args[0])
		if err != nil {
			return err
		}
		if release {
			_, err = awaitRun(ctx, e, &pb.CloudSyncRequest{Ino: found.Ino, Seal: true}, quiet)
		} else {
			_, err = cloudStatus(ctx, e, found.ID(), 0)
		}
		if err != nil {
			return about("cloud "+verb, args[0], err)
		}
		m := &mover{engine: e, release: release}
		m.files, m.ctx = errgroup.WithContext(ctx)
		m.files.SetLimit(filesAtOnce)
		stop := tell(quiet, func() string {
			m.mu.Lock()
			defer m.mu.Unlock()
			return fmt.Sprintf("%v so far", m.moved)
		})
		err = m.visit(found.ID(), found.Mode&syscall.S_IFMT, args[0])
		err = cmp.Or(m.files.Wait(), err)
		if stop(); err != nil {
			return err
		}
		return errors.Join(m.report(asJSON), errors.Join(m.problems...))
	})
	return jsonFlag(quietFlag(cmd, &quiet), &asJSON)
}

func (m *mover) report(asJSON bool) (err error) {
	if asJSON {
		err = printJSON(m.moved)
	} else {
		err = printf("%s: %v\n", map[bool]string{true: "released", false: "recalled"}[m.release], m.moved)
	}
	if err == nil && m.unsynced > 0 {
		return fmt.Errorf("not released, as changed since the run: %s", count(m.unsynced, "chunk"))
	}
	return err
}

func (m *mover) visit(ino id.Ino, fileType uint32, name string) error {
	if fileType == syscall.S_IFREG {
		m.files.Go(func() error { return m.file(ino, name) })
	}
	for after, more := uint64(0), fileType == syscall.S_IFDIR; more; {
		page, err := m.engine.ReadDir(m.ctx, engine.Caller{}, ino, after, 1024, false)
		if errors.Is(err, syscall.ENOENT) {
			return nil
		}
		if err != nil {
			return about("list", name, err)
		}
		for _, entry := range page.Entries {
			if err := m.visit(id.Ino(entry.Ino), entry.Type, path.Join(name, string(entry.Name))); err != nil {
				return err
			}
			after = entry.Cookie
		}
		more = page.More
	}
	return nil
}

// maxProblems is after how many files that fail a command gives up.
const maxProblems = 16

func (m *mover) file(ino id.Ino, name string) error {
	for next := new(uint64); next != nil; {
		reply, err := engine.Call(m.ctx, m.engine, rpc.CloudMove, &pb.CloudMoveRequest{Ino: uint64(ino), Release: m.release, From: *next})
		if m.ctx.Err() != nil || errors.Is(err, syscall.ESTALE) {
			return m.ctx.Err()
		}
		m.mu.Lock()
		if err == nil {
			m.moved.Chunks, m.moved.Bytes, m.unsynced, next = m.moved.Chunks+reply.Chunks, m.moved.Bytes+reply.Bytes, m.unsynced+reply.Unsynced, reply.Next
		} else {
			m.problems = append(m.problems, about(map[bool]string{true: "release", false: "recall"}[m.release], name, err))
			if err, next = nil, nil; len(m.problems) >= maxProblems {
				err = errors.Join(m.problems...)
			}
		}
		if m.mu.Unlock(); err != nil {
			return err
		}
	}
	return nil
}
