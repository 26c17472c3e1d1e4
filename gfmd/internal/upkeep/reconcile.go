package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

// maxVersions bounds the files in lost+found that keep the chunks of one inode.
const maxVersions = 100

// passes reports whether a step is to be tried again. Space does not come by waiting.
func passes(err error) bool {
	kind := fault.KindOf(err)
	return (kind == fault.Again || kind == fault.Busy || kind == fault.Unreachable) && !errors.Is(err, syscall.ENOSPC)
}

// reconcile goes through the copies that the servers have set aside.
func (k *Keeper) reconcile(ctx context.Context, s step) (done bool, err error) {
	until, at := time.Now().Add(stepTime), s.cursor
	for _, server := range k.fleet.All() {
		if server.Id < at.Server || !server.Up {
			continue
		}
		if server.Id > at.Server {
			at.Server, at.Aside = server.Id, nil
		}
		for more := true; more; {
			page, err := fleet.Call(ctx, k.fleet, server, rpc.ListAside, &pb.ListAsideRequest{After: at.Aside})
			if err != nil {
				return false, s.later(err)
			}
			for _, found := range page.Copies {
				if err := k.reconcileCopy(ctx, server, found, s); err != nil {
					return false, s.later(err)
				}
				if at.Aside = found.File; time.Now().After(until) || len(s.reply.Findings) >= maxFindings {
					return false, nil
				}
			}
			more = len(page.Copies) > 0
		}
	}
	return true, nil
}

// later ends a step on a failure that may pass, without losing its findings.
func (s step) later(err error) error {
	switch {
	case !passes(err):
		return err
	case len(s.reply.Findings) > 0:
		return nil
	}
	return fault.Of(fault.Again, "%v", err)
}

func (k *Keeper) reconcileCopy(ctx context.Context, server fleet.Server, found *pb.AsideCopy, s step) error {
	f := &pb.Finding{Problem: pb.Problem_PROBLEM_ORPHAN, Chunk: found.Name, Server: server.Name, Detail: []byte("no file uses this copy")}
	switch {
	case found.State.Length == 0:
		return k.layouts.DropEmpty(ctx, server, found)
	case found.Name == nil:
		f.Chunk = &pb.ChunkName{Id: found.File.Id}
		f.Detail = []byte("its header cannot be read, so its place is unknown; it stays under aside/ in the server's directory until you take it away")
		s.reply.Findings = append(s.reply.Findings, f)
		return nil
	}
	fit, err := k.layouts.Return(ctx, server, found, s.Repair)
	if passes(err) || err == nil && fit == layout.Expected {
		return err
	}
	if fit == layout.Misplaced || found.Until != 0 {
		f.Path = k.pathOf(ctx, id.Ino(found.Name.Ino))
	}
	switch {
	case fit == layout.Misplaced:
		f.Problem, f.Detail = pb.Problem_PROBLEM_MISPLACED, []byte("this copy is not on record")
	case f.Path != nil:
		f.Detail = []byte("this copy differs from what is on record")
		if c, err := k.layouts.Load(ctx, record.Place{Ino: id.Ino(found.Name.Ino), Index: id.Index(found.Name.Index)}); err == nil && slices.Contains(c.GetLeftovers(), server.Id) {
			f.Detail = append(f.Detail, ", and may be older: the server had missed writes"...)
		}
	case found.Name.Index > 0:
		f.Detail = append(f.Detail, "; earlier parts that no server has will read as zeros"...)
	}
	if err == nil && fit == layout.Unknown && s.Repair {
		f.Kept, err = k.keep(ctx, server, found)
	}
	if err != nil && (passes(err) || ctx.Err() != nil) {
		return err
	}
	if f.Repaired = s.Repair && err == nil; err != nil {
		f.Detail = fmt.Appendf(f.Detail, "; %v", err)
	}
	s.reply.Findings = append(s.reply.Findings, f)
	return nil
}

// pathOf returns nil for an inode without a name.
func (k *Keeper) pathOf(ctx context.Context, ino id.Ino) (path []byte) {
	_ = k.db.Run(ctx, func(tx *record.Tx) error {
		if n := tx.PeekInode(ino); n != nil && n.IsRegular() && n.Parent() != 0 {
			path = tx.Path(ino)
		}
		return nil
	})
	return path
}

// keep puts a copy in the file in lost+found that is named after the inode that it was
// made for, or in a further one if that has other data there. It returns the path.
func (k *Keeper) keep(ctx context.Context, server fleet.Server, found *pb.AsideCopy) ([]byte, error) {
	chunkSize := cmp.Or(int64(found.Name.Mebibytes)*size.MiB, record.DefaultChunkSize)
	if chunkSize > size.GiB || int64(found.State.Length) > chunkSize || found.Name.Index >= uint64(namespace.MaxSize/chunkSize) {
		return nil, fault.New(syscall.EINVAL, "it fits in no file")
	}
	for version := 1; version <= maxVersions; version++ {
		name := strconv.FormatUint(found.Name.Ino, 10)
		if version > 1 {
			name += "." + strconv.Itoa(version)
		}
		file, err := k.lostFile(ctx, name, uint32(chunkSize))
		if err != nil {
			return nil, err
		}
		if !file.IsRegular() || int64(file.Attr.ChunkSize) != chunkSize {
			continue
		}
		if kept, err := k.layouts.Keep(ctx, server, found, file.Ino()); kept || err != nil {
			return []byte("/" + namespace.LostFound + "/" + name), err
		}
	}
	return nil, fault.New(syscall.EEXIST, "/%s has %d files for its inode already", namespace.LostFound, maxVersions)
}

func (k *Keeper) lostFile(ctx context.Context, name string, chunkSize uint32) (file *record.Inode, err error) {
	var fresh [2]id.Ino
	for i := range fresh {
		if fresh[i], err = k.numbers.Next(ctx); err != nil {
			return nil, err
		}
	}
	err = k.db.Run(ctx, func(tx *record.Tx) error {
		lost, err := namespace.OpenLost(tx, fresh[0])
		if err == nil {
			file, err = lost.File(name, fresh[1], chunkSize)
		}
		return err
	})
	return file, err
}

// completeKept gives the files in lost+found the chunks that have not changed.
// The cursor's key is a file's in the queue, and then the next index.
func (k *Keeper) completeKept(ctx context.Context, s step) (done bool, err error) {
	if !s.Repair {
		return true, nil
	}
	for until := time.Now().Add(stepTime); time.Now().Before(until) && len(s.reply.Findings) < maxFindings; {
		var at record.Place
		if len(s.cursor.Key) == len(at.Under(record.Kept)) {
			at = record.PlaceOf(s.cursor.Key)
		}
		page, err := k.db.Scan(ctx, record.Under(record.Kept, at.Ino), record.End(record.Kept), 1)
		if err != nil || len(page) == 0 {
			return true, err
		}
		if file := record.Number[id.Ino](page[0].Key, 0); file != at.Ino {
			at = record.Place{Ino: file}
		}
		r := new(pb.KeptRecord)
		if err := record.Parse(page[0], r); err != nil {
			return false, err
		}
		next := record.Place{Ino: at.Ino + 1}
		switch index, err := k.layouts.Complete(ctx, at.Ino, at.Index, r); {
		case err == nil:
			next = record.Place{Ino: at.Ino, Index: index + 1}
		case errors.Is(err, layout.ErrGone):
			if err := k.db.Run(ctx, func(tx *record.Tx) error { tx.Delete(record.Key(page[0].Key)); return nil }); err != nil {
				return false, err
			}
		case passes(err) || ctx.Err() != nil:
			return false, s.later(err)
		default:
			// It stays queued for the next fsck.
			s.reply.Findings = append(s.reply.Findings, &pb.Finding{
				Problem: pb.Problem_PROBLEM_DAMAGED, Path: k.pathOf(ctx, at.Ino), Chunk: &pb.ChunkName{Ino: uint64(at.Ino), Index: uint64(index)},
				Detail: fmt.Appendf(nil, "it lacks its unchanged parts from here on: %v", err),
			})
		}
		s.cursor.Key = []byte(next.Under(record.Kept))
	}
	return false, nil
}
