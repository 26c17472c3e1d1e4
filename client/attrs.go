package client

import (
	"context"
	"io/fs"
	"time"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// on runs do with the inode that name leads to.
func (c *Client) on(ctx context.Context, op, name string, follow bool, do func(id.Ino) error) error {
	found, err := c.engine.Resolve(ctx, c.caller, name, follow)
	if err == nil {
		err = do(found.ID())
	}
	return pathError(op, name, err)
}

func (c *Client) setAttr(ctx context.Context, op, name string, follow bool, q *pb.SetAttrRequest) error {
	return c.on(ctx, op, name, follow, func(ino id.Ino) error {
		_, err := c.engine.SetAttr(ctx, c.caller, ino, nil, q)
		return err
	})
}

// Chmod sets the permission, setuid, setgid and sticky bits of the named file.
func (c *Client) Chmod(ctx context.Context, name string, mode fs.FileMode) error {
	return c.setAttr(ctx, "chmod", name, true, &pb.SetAttrRequest{Mode: new(unixMode(mode))})
}

// Chown sets the owner and group of the named file. -1 leaves either as it is.
func (c *Client) Chown(ctx context.Context, name string, uid, gid int) error {
	return c.setAttr(ctx, "chown", name, true, ownership(uid, gid))
}

// Lchown is Chown, but changes a symbolic link itself.
func (c *Client) Lchown(ctx context.Context, name string, uid, gid int) error {
	return c.setAttr(ctx, "lchown", name, false, ownership(uid, gid))
}

func ownership(uid, gid int) *pb.SetAttrRequest {
	q := &pb.SetAttrRequest{DropSetId: true}
	if uid != -1 {
		q.Uid = new(uint32(uid))
	}
	if gid != -1 {
		q.Gid = new(uint32(gid))
	}
	return q
}

// Chtimes sets the access and modification times of the named file. A zero
// time leaves either as it is.
func (c *Client) Chtimes(ctx context.Context, name string, atime, mtime time.Time) error {
	q := new(pb.SetAttrRequest)
	if !atime.IsZero() {
		q.Atime = engine.Stamp(atime.Unix(), atime.Nanosecond())
	}
	if !mtime.IsZero() {
		q.Mtime = engine.Stamp(mtime.Unix(), mtime.Nanosecond())
	}
	return c.setAttr(ctx, "chtimes", name, true, q)
}

// Truncate sets the size of the named file.
func (c *Client) Truncate(ctx context.Context, name string, size int64) error {
	return c.setAttr(ctx, "truncate", name, true, &pb.SetAttrRequest{Size: &size})
}

// Getxattr returns an extended attribute of the named file, or ENODATA. ACLs
// are the attributes system.posix_acl_access and system.posix_acl_default.
func (c *Client) Getxattr(ctx context.Context, name, attr string) (value []byte, err error) {
	err = c.on(ctx, "getxattr", name, true, func(ino id.Ino) (err error) {
		value, err = c.engine.GetXattr(ctx, c.caller, ino, attr)
		return err
	})
	return value, err
}

// Listxattr returns the names of the named file's extended attributes.
func (c *Client) Listxattr(ctx context.Context, name string) (attrs []string, err error) {
	err = c.on(ctx, "listxattr", name, true, func(ino id.Ino) error {
		names, err := c.engine.ListXattrs(ctx, c.caller, ino)
		for _, attr := range names {
			attrs = append(attrs, string(attr))
		}
		return err
	})
	return attrs, err
}

// Setxattr creates or replaces an extended attribute of the named file.
func (c *Client) Setxattr(ctx context.Context, name, attr string, value []byte) error {
	return c.on(ctx, "setxattr", name, true, func(ino id.Ino) error {
		return c.engine.SetXattr(ctx, c.caller, &pb.XattrRequest{Ino: uint64(ino), Name: []byte(attr), Value: value})
	})
}

// Removexattr removes an extended attribute of the named file.
func (c *Client) Removexattr(ctx context.Context, name, attr string) error {
	return c.on(ctx, "removexattr", name, true, func(ino id.Ino) error {
		return c.engine.SetXattr(ctx, c.caller, &pb.XattrRequest{Ino: uint64(ino), Name: []byte(attr), Remove: true})
	})
}

// Space is the room in a cluster or, for a path under a quota, in that quota.
type Space struct {
	// In a cluster, each replica takes its own bytes.
	TotalBytes, FreeBytes int64
	// These are zero unless a quota limits the number of files.
	TotalFiles, FreeFiles int64
}

// Space returns the room for data at the named file.
func (c *Client) Space(ctx context.Context, name string) (s Space, err error) {
	err = c.on(ctx, "statfs", name, true, func(ino id.Ino) error {
		r, err := c.engine.StatFS(ctx, ino)
		s = Space{int64(r.GetTotalBytes()), int64(r.GetFreeBytes()), int64(r.GetTotalFiles()), int64(r.GetFreeFiles())}
		return err
	})
	return s, err
}
