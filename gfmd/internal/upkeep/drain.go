package upkeep

import (
	"context"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// The phases of a drain. It ends after a whole pass that found nothing to move,
// and not on the first: a chunk may just have been placed on the server.
const (
	drainStarting = iota
	drainMoving
	drainClean
)

// Drain moves every copy off a server, and then retires it. From the first step
// on the server gets no new data, and the repair loop helps, so an interrupted
// drain goes on by itself.
func (k *Keeper) Drain(ctx context.Context, q *pb.StepRequest) (*pb.StepReply, error) {
	all := k.fleet.All()
	i := slices.IndexFunc(all, func(s fleet.Server) bool { return s.Name == q.Server })
	if i < 0 {
		return nil, fault.New(syscall.ENOENT, "no gfsd is named %q; furrow status lists them", q.Server)
	}
	server := all[i]
	return run(q, func(s step) (done bool, err error) {
		defer k.takeProgress(server.ID(), s.reply)
		if s.cursor.Phase == drainStarting {
			s.cursor.Phase = drainMoving
			return q.Cancel, k.fleet.Edit(ctx, server.ID(), func(r *pb.ServerRecord) { r.Draining = !q.Cancel })
		}
		if !server.Draining {
			return false, fault.New(syscall.ECANCELED, "the drain was called off")
		}
		s.cursor.Key, err = k.walk(ctx, s.cursor.Key, stepTime, func(c *layout.Chunk) (bool, error) { return k.evacuate(ctx, c, server, s) })
		if err != nil || s.cursor.Key != nil {
			return false, err
		}
		if s.cursor.Phase == drainMoving {
			s.cursor.Phase = drainClean
			return false, timing.Sleep(ctx, k.timers.ServerLease/beatsPerLease)
		}
		return true, k.retire(ctx, server, q.Abandon)
	})
}

func (k *Keeper) evacuate(ctx context.Context, c *layout.Chunk, server fleet.Server, s step) (goOn bool, err error) {
	if !c.Holds(server.ID()) {
		return true, nil
	}
	if s.cursor.Phase = drainMoving; !k.copying.ready(ctx) {
		return false, nil
	}
	switch {
	case c.Damaged && k.count(c, false).up < len(c.Replicas):
		err = fault.New(syscall.EIO, "it is damaged, and a copy is on a server that is down; start that, or restore or remove the file")
	case c.Damaged:
		err = fault.New(syscall.EIO, "it is damaged; restore or remove it")
	case k.count(c, false).up == 0:
		err = fault.New(syscall.EIO, "its only copies are on servers that are down; start one, or remove the file")
	default:
		_, err = k.heal(ctx, c.Place, false)
	}
	if fault.KindOf(err) == fault.Again {
		return false, timing.Sleep(ctx, stepTime/10)
	}
	if err != nil {
		return false, fault.New(fault.As(err).Errno, "cannot move %q: %v", k.path(ctx, c), err)
	}
	return true, nil
}

// left counts a copy that has gone from a server, if that is being drained.
func (k *Keeper) left(c *layout.Chunk, server id.Server) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if moved := k.drained[server]; moved != nil {
		moved.Chunks, moved.Bytes = moved.Chunks+1, moved.Bytes+uint64(c.Length)
	}
}

func (k *Keeper) takeProgress(server id.Server, reply *pb.StepReply) {
	k.mu.Lock()
	defer k.mu.Unlock()
	reply.Chunks, reply.Bytes = k.drained[server].GetChunks(), k.drained[server].GetBytes()
	k.drained[server] = new(pb.StepReply)
}

func (k *Keeper) retire(ctx context.Context, server fleet.Server, abandon bool) error {
	k.layouts.Reclaim(ctx, 0)
	if err := k.mayRetire(ctx, server, abandon); err != nil {
		return err
	}
	if err := k.fleet.Edit(ctx, server.ID(), func(r *pb.ServerRecord) { r.Retired = true }); err != nil {
		return err
	}
	k.log.Info("gfsd drained", "name", server.Name)
	return k.layouts.Collect(ctx, k.fleet.Get(server.ID()))
}

// mayRetire refuses a server whose leaving would take along data that is set aside.
func (k *Keeper) mayRetire(ctx context.Context, server fleet.Server, abandon bool) error {
	if !server.Up && server.Aside && !abandon {
		return fault.New(syscall.EBUSY, "gfsd %q is down, and may have data that the metadata has lost in a restore; start it and run furrow fsck --repair, or give that data up with --abandon", server.Name)
	}
	if !server.Up {
		return nil
	}
	page, err := fleet.Call(ctx, k.fleet, server, rpc.ListAside, &pb.ListAsideRequest{})
	switch {
	case err != nil:
		return fault.Of(fault.Again, "%v", err)
	case len(page.Copies) > 0:
		return fault.New(syscall.EBUSY, "gfsd %q has data that is set aside; run furrow fsck --repair, see to what it leaves there, and then run this again", server.Name)
	}
	return nil
}
