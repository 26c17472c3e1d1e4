package namespace

import (
	"cmp"
	"context"
	"math"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const maxPage = 1024

// ReadDir returns one page of a directory, in the order in which its names were
// made. A name that exists throughout a listing appears in it exactly once.
func ReadDir(ctx context.Context, db record.DB, claims *pb.Claims, q *pb.ReadDirRequest) (*pb.ReadDirReply, error) {
	reply, withAttrs, after := new(pb.ReadDirReply), false, q.After
	// Above a subtree, a directory shows only the entry with the cookie only.
	var above bool
	var only uint64
	err := db.Run(ctx, func(tx *record.Tx) error {
		return As(tx, claims, q.Header, func(o *Op) error {
			dir, err := o.Inode(id.Ino(q.Dir))
			switch {
			case err != nil:
				return syscall.ENOENT
			case !dir.IsDir():
				return syscall.ENOTDIR
			}
			if above, only = o.isAbove(dir), 0; o.way[dir.Ino()] != nil {
				only = o.way[dir.Ino()].Parents[0].Cookie
			}
			reply.Parent = uint64(max(dir.Parent(), id.Root))
			withAttrs = q.WithAttrs && o.allowed(dir, acl.Execute)
			if err := cmp.Or(o.Reach(dir), o.may(dir, acl.Read)); err != nil || len(q.AfterName) == 0 {
				return err
			}
			entry := new(pb.EntryRecord)
			if checkName(q.AfterName) != nil || !o.Get(record.EntryKey(dir.Ino(), q.AfterName), entry) || o.hides(dir.Ino(), id.Ino(entry.Ino)) {
				return syscall.ENOENT
			}
			after = entry.Cookie
			return nil
		})
	})
	if err != nil || after == math.MaxUint64 || above && after >= only {
		return reply, err
	}
	listing, limit := record.Listing(id.Ino(q.Dir)), int(min(q.Limit, maxPage))
	from, end := record.Under(listing, after+1), record.End(listing)
	if above {
		from, end = record.Under(listing, only), record.Under(listing, only+1)
	}
	pairs, err := db.Scan(ctx, from, end, limit+1)
	if err != nil {
		return nil, err
	}
	reply.More = len(pairs) > limit
	for _, pair := range pairs[:min(len(pairs), limit)] {
		entry := new(pb.EntryRecord)
		if err := record.Parse(pair, entry); err != nil {
			return nil, err
		}
		reply.Entries = append(reply.Entries, &pb.DirEntry{Name: entry.Name, Ino: entry.Ino, Type: entry.Type, Cookie: record.Number[uint64](pair.Key, 1)})
	}
	if withAttrs {
		err = addAttrs(ctx, db, reply.Entries)
	}
	return reply, err
}

// addAttrs leaves an entry whose inode has just gone without attributes.
func addAttrs(ctx context.Context, db record.DB, entries []*pb.DirEntry) error {
	keys := make([]record.Key, len(entries))
	for i, entry := range entries {
		keys[i] = record.InodeKey(id.Ino(entry.Ino))
	}
	values, err := db.Glance(ctx, keys)
	for i := 0; err == nil && i < len(keys); i++ {
		n := new(pb.InodeRecord)
		err = txn.Decode(keys[i], values[keys[i]], n)
		entries[i].Attr = n.Attr
	}
	return err
}
