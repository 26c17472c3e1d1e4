package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
)

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

func linkError(op, from, to string, err error) error {
	if err == nil {
		return nil
	}
	return &os.LinkError{Op: op, Old: from, New: to, Err: err}
}

// Stat describes the named file, following symbolic links. The result's Sys
// method returns a [*syscall.Stat_t].
func (c *Client) Stat(ctx context.Context, name string) (fs.FileInfo, error) {
	return c.stat(ctx, "stat", name, true)
}

// Lstat is Stat, but describes a symbolic link itself.
func (c *Client) Lstat(ctx context.Context, name string) (fs.FileInfo, error) {
	return c.stat(ctx, "lstat", name, false)
}

func (c *Client) stat(ctx context.Context, op, name string, follow bool) (fs.FileInfo, error) {
	found, err := c.engine.Resolve(ctx, c.caller, name, follow)
	if err != nil {
		return nil, pathError(op, name, err)
	}
	return newInfo(name, found.Attr), nil
}

// ReadDir returns all entries of a directory, sorted by name. To list a large
// one in parts, use [File.ReadDir].
func (c *Client) ReadDir(ctx context.Context, name string) ([]fs.DirEntry, error) {
	f, err := c.OpenFile(ctx, name, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	entries, err := f.WithContext(ctx).ReadDir(-1)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}

func (c *Client) make(ctx context.Context, name string, q *pb.MakeRequest) error {
	leaf, err := c.engine.Leaf(ctx, c.caller, name)
	switch {
	case err != nil:
		return err
	case leaf.Name == nil:
		return syscall.EEXIST
	case leaf.Slash && q.Mode&syscall.S_IFMT != syscall.S_IFDIR:
		return c.refuseSlash(ctx, leaf)
	}
	q.Dir, q.Name, q.Umask = uint64(leaf.Dir), leaf.Name, c.umask
	_, err = c.engine.Make(ctx, c.caller, q)
	return err
}

// refuseSlash returns Linux's error for making something other than a directory
// at a path that ends in a slash.
func (c *Client) refuseSlash(ctx context.Context, leaf engine.Leaf) error {
	_, err := c.engine.Lookup(ctx, c.caller, leaf.Dir, nil, leaf.Name)
	return cmp.Or(err, error(syscall.EEXIST))
}

// Mkdir makes a directory.
func (c *Client) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return pathError("mkdir", name, c.make(ctx, name, &pb.MakeRequest{Mode: syscall.S_IFDIR | unixMode(perm)}))
}

// MkdirAll makes a directory and any that are missing above it.
func (c *Client) MkdirAll(ctx context.Context, name string, perm fs.FileMode) error {
	err := c.Mkdir(ctx, name, perm)
	if i := strings.LastIndexByte(strings.TrimRight(name, "/"), '/'); i > 0 && (errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ELOOP)) {
		if err = c.MkdirAll(ctx, name[:i], perm); err == nil {
			err = c.Mkdir(ctx, name, perm)
		}
	}
	if !errors.Is(err, syscall.EEXIST) {
		return err
	}
	info, statErr := c.Stat(ctx, name)
	switch {
	case statErr != nil:
		return err
	case !info.IsDir():
		return pathError("mkdir", name, syscall.ENOTDIR)
	}
	return nil
}

// Symlink makes newname a symbolic link to oldname.
func (c *Client) Symlink(ctx context.Context, oldname, newname string) error {
	return linkError("symlink", oldname, newname, c.make(ctx, newname, &pb.MakeRequest{Mode: syscall.S_IFLNK, Target: []byte(oldname)}))
}

// Readlink returns the target of a symbolic link.
func (c *Client) Readlink(ctx context.Context, name string) (string, error) {
	found, err := c.engine.Resolve(ctx, c.caller, name, false)
	if err == nil && !found.Is(syscall.S_IFLNK) {
		err = syscall.EINVAL
	}
	return string(found.Target), pathError("readlink", name, err)
}

// Link makes newname a hard link to oldname.
func (c *Client) Link(ctx context.Context, oldname, newname string) (err error) {
	defer func() { err = linkError("link", oldname, newname, err) }()
	found, err := c.engine.Resolve(ctx, c.caller, oldname, false)
	if err != nil {
		return err
	}
	leaf, err := c.engine.Leaf(ctx, c.caller, newname)
	switch {
	case err != nil:
	case leaf.Name == nil:
		err = syscall.EEXIST
	case leaf.Slash:
		err = c.refuseSlash(ctx, leaf)
	default:
		_, err = c.engine.Link(ctx, c.caller, found.ID(), leaf.Dir, leaf.Name)
	}
	return err
}

// Rename moves oldname to newname, and replaces what is there in the same
// step. As with rename(2), a directory can replace an empty one.
func (c *Client) Rename(ctx context.Context, oldname, newname string) (err error) {
	defer func() { err = linkError("rename", oldname, newname, err) }()
	from, err := c.engine.Leaf(ctx, c.caller, oldname)
	if err != nil {
		return err
	}
	to, err := c.engine.Leaf(ctx, c.caller, newname)
	if err != nil {
		return err
	}
	if from.Name == nil || to.Name == nil {
		return syscall.EBUSY
	}
	if from.Slash || to.Slash {
		if found, err := c.engine.Lookup(ctx, c.caller, from.Dir, nil, from.Name); err == nil && !found.Is(syscall.S_IFDIR) {
			return syscall.ENOTDIR
		}
	}
	_, _, err = c.engine.Rename(ctx, c.caller, &pb.RenameRequest{FromDir: uint64(from.Dir), FromName: from.Name, ToDir: uint64(to.Dir), ToName: to.Name})
	return err
}

// ReadFile returns the content of the named file.
func (c *Client) ReadFile(ctx context.Context, name string) ([]byte, error) {
	f, err := c.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	f = f.WithContext(ctx)
	// One read gets all of it, and finds the end; a huge size is not believed ahead.
	data := make([]byte, 0, min(f.opened.Size, 1<<30)+1)
	for {
		n, err := f.Read(data[len(data):cap(data)])
		if data = slices.Grow(data[:len(data)+n], 1); errors.Is(err, io.EOF) {
			return data, nil
		} else if err != nil {
			return nil, err
		}
	}
}

// WriteFile gives the named file the content data, creating it with perm if need be.
func (c *Client) WriteFile(ctx context.Context, name string, data []byte, perm fs.FileMode) error {
	f, err := c.OpenFile(ctx, name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}
	f = f.WithContext(ctx)
	_, err = f.Write(data)
	if closeErr := f.Close(); err == nil {
		return closeErr
	}
	return err
}
