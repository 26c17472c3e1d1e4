package upkeep

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// maxFindings keeps a step's reply within a message.
	maxFindings = 1024
	// chunkParts is how many parts a gfsd lists its chunks in.
	chunkParts = 256
)

// Fsck looks for files that no chunk accounts for, finds a place for what is set
// aside, and then checks every copy of every chunk.
func (k *Keeper) Fsck(ctx context.Context, q *pb.StepRequest) (*pb.StepReply, error) {
	phases := []func(context.Context, step) (done bool, err error){k.findOrphans, k.reconcile, k.completeKept, k.checkAll}
	return run(q, func(s step) (bool, error) {
		if int(s.cursor.Phase) >= len(phases) {
			return false, syscall.EINVAL
		}
		done, err := phases[s.cursor.Phase](ctx, s)
		if done && err == nil {
			next := s.cursor.Phase + 1
			s.cursor.Reset()
			s.cursor.Phase = next
		}
		return int(s.cursor.Phase) == len(phases), err
	})
}

func (k *Keeper) checkAll(ctx context.Context, s step) (done bool, err error) {
	s.cursor.Key, err = k.walk(ctx, s.cursor.Key, stepTime, func(c *layout.Chunk) (bool, error) {
		if len(s.reply.Findings) >= maxFindings {
			return false, nil
		}
		err := k.check(ctx, c, s)
		if fault.KindOf(err) == fault.Again && s.reply.Chunks > 0 {
			return false, nil // what has been found so far must not be lost
		}
		return true, err
	})
	if done = s.cursor.Key == nil; done {
		k.Kick()
	}
	return done, err
}

func (k *Keeper) check(ctx context.Context, c *layout.Chunk, s step) error {
	var findings []*pb.Finding
	find := func(problem pb.Problem, server string, detail []byte) *pb.Finding {
		findings = append(findings, &pb.Finding{Problem: problem, Path: k.path(ctx, c), Chunk: c.Name(), Server: server, Detail: detail})
		return findings[len(findings)-1]
	}
	if k.count(c, false).up == 0 {
		if server := k.layouts.Servers(c, 0)[0]; c.Length > 0 {
			find(pb.Problem_PROBLEM_UNAVAILABLE, server.Name, []byte("every copy is on a server that is down"))
		}
	} else if err := k.checkCopies(ctx, c, s.Repair, find); err != nil {
		return err
	}
	s.reply.Chunks, s.reply.Bytes = s.reply.Chunks+1, s.reply.Bytes+uint64(c.Length)
	s.reply.Findings = append(s.reply.Findings, findings...)
	return nil
}

func (k *Keeper) checkCopies(ctx context.Context, c *layout.Chunk, repair bool, find func(pb.Problem, string, []byte) *pb.Finding) error {
	verdicts, err := k.layouts.Verify(ctx, c)
	if err != nil {
		return err
	}
	bad, intact := damaged(verdicts), false
	if repair && len(bad) > 0 || c.Damaged && len(bad) == 0 {
		if intact, err = k.mend(ctx, c); err != nil {
			return err
		}
	}
	for _, v := range bad {
		find(pb.Problem_PROBLEM_DAMAGED, v.Server.Name, v.Damage).Repaired = intact
	}
	n := k.count(c, false)
	if n.up >= n.wanted || c.Length == 0 {
		return nil
	}
	f := find(pb.Problem_PROBLEM_UNDER_REPLICATED, "", fmt.Appendf(nil, "%d of %d copies", n.up, n.wanted))
	if !repair {
		return nil
	}
	if _, err = k.heal(ctx, c.Place, false); fault.KindOf(err) == fault.Again {
		return err
	}
	if err != nil {
		f.Detail = fmt.Appendf(f.Detail, "; %v", err)
	}
	c, err = k.load(ctx, c.Place)
	f.Repaired = err == nil && k.count(c, false).up >= n.wanted
	return err
}

func (k *Keeper) findOrphans(ctx context.Context, s step) (done bool, err error) {
	until, at := time.Now().Add(stepTime), s.cursor
	for _, server := range k.fleet.All() {
		if server.Id < at.Server || !server.Up {
			continue
		}
		if server.Id > at.Server {
			at.Server, at.Part, at.Key = server.Id, 0, nil
		}
		for at.Part < chunkParts {
			if time.Now().After(until) || len(s.reply.Findings) >= maxFindings {
				return false, nil
			}
			if err := k.listOrphans(ctx, server, s); err != nil {
				return false, fault.Of(fault.Again, "%v", err)
			}
		}
	}
	return true, nil
}

// listOrphans looks at one page of a server's files, and advances the cursor.
func (k *Keeper) listOrphans(ctx context.Context, server fleet.Server, s step) error {
	q := &pb.ListChunksRequest{Part: s.cursor.Part, After: s.cursor.Key}
	page, err := fleet.Call(ctx, k.fleet, server, rpc.ListChunks, q)
	if err != nil {
		return err
	}
	var suspects []*pb.ChunkName
	for _, name := range page.Chunks {
		// A file whose header is damaged does not say whose it is. It may well
		// be a replica, which the last phase reports.
		if known, err := k.layouts.Known(ctx, server.ID(), name); err != nil {
			return err
		} else if !known && name.Ino != 0 {
			suspects = append(suspects, name)
		}
	}
	if len(suspects) > 0 {
		if err := k.confirmOrphans(ctx, server, q, suspects, s); err != nil {
			return err
		}
	}
	if s.cursor.Key = nil; page.More {
		s.cursor.Key = page.Chunks[len(page.Chunks)-1].Id
	} else {
		s.cursor.Part++
	}
	return nil
}

// confirmOrphans lists again: a suspect may just have been deleted in the normal way.
func (k *Keeper) confirmOrphans(ctx context.Context, server fleet.Server, q *pb.ListChunksRequest, suspects []*pb.ChunkName, s step) error {
	page, err := fleet.Call(ctx, k.fleet, server, rpc.ListChunks, q)
	for _, name := range suspects {
		if err != nil || !slices.ContainsFunc(page.Chunks, func(still *pb.ChunkName) bool { return bytes.Equal(still.Id, name.Id) }) {
			continue
		}
		var known bool
		if s.Repair {
			err = k.layouts.SetAside(ctx, server, name) // the next phase reports it
		} else if known, err = k.layouts.Known(ctx, server.ID(), name); err == nil && !known {
			s.reply.Findings = append(s.reply.Findings, &pb.Finding{
				Problem: pb.Problem_PROBLEM_ORPHAN, Chunk: name, Server: server.Name, Detail: []byte("no file uses this copy"),
			})
		}
	}
	return err
}
