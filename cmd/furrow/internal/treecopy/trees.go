package treecopy

import (
	"context"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/furrowfs/furrow/client"
)

// names is the part of a file system in which the two sides have the same methods.
type names interface {
	Stat(ctx context.Context, name string) (fs.FileInfo, error)
	ReadDir(ctx context.Context, name string) ([]fs.DirEntry, error)
	Readlink(ctx context.Context, name string) (string, error)
	Mkdir(ctx context.Context, name string, perm fs.FileMode) error
	Symlink(ctx context.Context, target, name string) error
	Rename(ctx context.Context, from, to string) error
	Remove(ctx context.Context, name string) error
	Chmod(ctx context.Context, name string, mode fs.FileMode) error
	Chtimes(ctx context.Context, name string, atime, mtime time.Time) error
}

// Tree is one side of a copy.
type Tree interface {
	names
	open(ctx context.Context, name string, flag int, perm fs.FileMode) (file, error)
}

type file interface {
	io.ReaderAt
	io.WriterAt
	io.Seeker
	io.Closer
	Truncate(size int64) error
	Sync() error
}

// Cluster returns the cluster as a Tree.
func Cluster(c *client.Client) Tree { return cluster{c} }

type cluster struct{ *client.Client }

func (c cluster) open(ctx context.Context, name string, flag int, perm fs.FileMode) (file, error) {
	f, err := c.OpenFile(ctx, name, flag, perm)
	if err != nil {
		return nil, err
	}
	return f.WithContext(ctx), nil
}

// Local returns this host's files as a Tree.
func Local() Tree { return local{} }

type local struct{}

func (local) open(_ context.Context, name string, flag int, perm fs.FileMode) (file, error) {
	return os.OpenFile(name, flag, perm)
}

func (local) Stat(_ context.Context, name string) (fs.FileInfo, error)      { return os.Stat(name) }
func (local) ReadDir(_ context.Context, name string) ([]fs.DirEntry, error) { return os.ReadDir(name) }
func (local) Readlink(_ context.Context, name string) (string, error)       { return os.Readlink(name) }
func (local) Mkdir(_ context.Context, name string, perm fs.FileMode) error {
	return os.Mkdir(name, perm)
}
func (local) Symlink(_ context.Context, target, name string) error { return os.Symlink(target, name) }
func (local) Rename(_ context.Context, from, to string) error      { return os.Rename(from, to) }
func (local) Remove(_ context.Context, name string) error          { return os.Remove(name) }
func (local) Chmod(_ context.Context, name string, mode fs.FileMode) error {
	return os.Chmod(name, mode)
}

func (local) Chtimes(_ context.Context, name string, atime, mtime time.Time) error {
	return os.Chtimes(name, atime, mtime)
}
