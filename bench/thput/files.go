package thput

import (
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/client"
)

// routes are the ways that data can take, in the order of traffic.
var routes = [...]struct{ transport, registration string }{
	{"tcp", "none"}, {"shm", "none"}, {"rdma", "static"}, {"rdma", "dynamic"}, {"rdma", string(Registered)},
}

// traffic counts bytes by route.
type traffic [len(routes)]uint64

type file interface {
	io.ReadWriteCloser
	Sync() error
}

// fileSystem is what the client API and a local directory have in common.
type fileSystem interface {
	open(ctx context.Context, name string, flag int) (file, error)
	mkdir(ctx context.Context, name string) error
	removeAll(ctx context.Context, name string) error
	// uncache makes the next read of a file go to where it is stored.
	uncache(name string) error
	// buffer returns memory for blocks, and the function that frees it.
	buffer(size int) ([]byte, func() error, error)
	moved() traffic
	close() error
}

func connect(ctx context.Context, t Target) (fileSystem, error) {
	if t.POSIX {
		return local{}, nil
	}
	options := &client.Options{Transport: t.Transport}
	if t.Registration != Registered {
		options.Registration = t.Registration
	}
	c, err := client.Dial(ctx, t.ConfigFile, options)
	return cluster{c, t.Registration == Registered}, err
}

type cluster struct {
	c          *client.Client
	registered bool
}

func (c cluster) open(ctx context.Context, name string, flag int) (file, error) {
	f, err := c.c.OpenFile(ctx, name, flag, 0o600)
	if err != nil {
		return nil, err
	}
	return f.WithContext(ctx), nil
}

func (c cluster) mkdir(ctx context.Context, name string) error { return c.c.Mkdir(ctx, name, 0o700) }

func (c cluster) removeAll(ctx context.Context, name string) error { return c.c.RemoveAll(ctx, name) }

// uncache has nothing to do: the client keeps no data of a closed file.
func (cluster) uncache(string) error { return nil }

func (c cluster) buffer(size int) ([]byte, func() error, error) {
	if !c.registered {
		return local{}.buffer(size)
	}
	b, err := c.c.NewBuffer(size)
	if err != nil {
		return nil, nil, err
	}
	return b.Bytes(), b.Close, nil
}

func (c cluster) moved() traffic {
	s := c.c.Stats()
	return traffic{s.SocketBytes, s.ShmBytes, s.StaticBytes, s.DynamicBytes, s.BufferBytes}
}

func (c cluster) close() error { return c.c.Close() }

type local struct{}

func (local) open(_ context.Context, name string, flag int) (file, error) {
	return os.OpenFile(name, flag, 0o600)
}

func (local) mkdir(_ context.Context, name string) error { return os.Mkdir(name, 0o700) }

func (local) removeAll(_ context.Context, name string) error { return os.RemoveAll(name) }

// uncache syncs first, because the kernel drops only clean pages.
func (local) uncache(name string) error {
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), os.NewSyscallError("fadvise", unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)), f.Close())
}

func (local) buffer(size int) ([]byte, func() error, error) {
	return make([]byte, size), func() error { return nil }, nil
}

func (local) moved() traffic { return traffic{} }

func (local) close() error { return nil }
