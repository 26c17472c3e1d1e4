package client_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/client"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestDisjointWritesLeaveEachOtherAlone(t *testing.T) {
	eachTransport(t, func(t *testing.T, cluster *tc.Cluster, c *client.Client) {
		const workers, piece = 6, 30001
		data := tc.Bytes(1, workers*piece*12)
		files := []*client.File{open(t, c, "f", os.O_RDWR|os.O_CREATE), open(t, cluster.Client(nil), "f", os.O_RDWR)}
		var all errgroup.Group
		for w := range workers {
			all.Go(func() error {
				f, got := files[w%2], make([]byte, piece)
				for at := w * piece; at < len(data); at += workers * piece {
					if err := errors.Join(errOf(f.WriteAt(data[at:][:piece], int64(at))), errOf(f.ReadAt(got, int64(at))), errOf(f.Stat())); err != nil {
						return err
					}
					if !bytes.Equal(got, data[at:][:piece]) {
						return errors.New("a write did not read back")
					}
				}
				return nil
			})
		}
		tc.Check(t, errors.Join(all.Wait(), files[0].Close(), files[1].Close()))
		tc.Same(t, "the file", tc.Must(c.ReadFile(t.Context(), "f"))(t), data)
	})
}

func TestConcurrentWritesStayInOnePiece(t *testing.T) {
	eachTransport(t, func(t *testing.T, cluster *tc.Cluster, c *client.Client) {
		const workers, records, length = 4, 10, 70001
		appending := os.O_WRONLY | os.O_CREATE | os.O_APPEND
		for name, files := range map[string][]*client.File{
			"appended": {open(t, c, "appended", appending), open(t, cluster.Client(nil), "appended", appending)},
			"shared":   {open(t, c, "shared", os.O_WRONLY|os.O_CREATE)},
		} {
			var all errgroup.Group
			for w := range workers {
				all.Go(func() (err error) {
					for i := 0; i < records && err == nil; i++ {
						_, err = files[w%len(files)].Write(bytes.Repeat([]byte{byte(1 + w)}, length))
					}
					return err
				})
			}
			tc.Check(t, all.Wait())
			for _, f := range files {
				tc.Check(t, f.Close())
			}
			var counts [workers + 1]int
			for record := range slices.Chunk(tc.Must(c.ReadFile(t.Context(), name))(t), length) {
				tc.Same(t, name, record, bytes.Repeat(record[:1], length))
				counts[record[0]]++
			}
			if counts != [...]int{0, records, records, records, records} {
				t.Errorf("%s: records by writer: %v", name, counts)
			}
		}
	})
}

func TestLockCarriesWritesBetweenClients(t *testing.T) {
	eachTransport(t, func(t *testing.T, cluster *tc.Cluster, c *client.Client) {
		tc.Check(t, c.WriteFile(t.Context(), "counter", []byte{0}, 0o644))
		var all errgroup.Group
		for _, each := range []*client.Client{c, c, cluster.Client(nil)} {
			f := open(t, each, "counter", os.O_RDWR)
			all.Go(func() (err error) {
				for n, i := []byte{0}, 0; i < 20 && err == nil; i++ {
					err = errors.Join(f.Lock(client.LockExclusive, 0, 1), errOf(f.ReadAt(n, 0)), errOf(f.WriteAt([]byte{n[0] + 1}, 0)), f.Unlock(0, 1))
				}
				return err
			})
		}
		tc.Check(t, all.Wait())
		if got := tc.Must(c.ReadFile(t.Context(), "counter"))(t); got[0] != 60 {
			t.Errorf("counted to %d of 60", got[0])
		}
	})
}

func TestLockConflicts(t *testing.T) {
	cluster := start(t)
	c := cluster.Client(nil)
	holder, f := open(t, cluster.Client(nil), "f", os.O_RDWR|os.O_CREATE), open(t, c, "f", os.O_RDWR)
	try := func(mode client.LockMode, offset, length int64, want bool) {
		t.Helper()
		if tc.Must(f.TryLock(mode, offset, length))(t) != want {
			t.Errorf("mode %d on %d+%d: granted should be %t", mode, offset, length, want)
		}
	}
	tc.Check(t, errors.Join(holder.Lock(client.LockShared, 10, 10), holder.Lock(client.LockExclusive, 100, 0)))
	try(client.LockShared, 0, 100, true)
	try(client.LockExclusive, 0, 10, true)
	try(client.LockExclusive, 19, 1, false)
	try(client.LockShared, 1<<50, 1, false)

	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	is(t, "a wait that runs out", f.WithContext(ctx).Lock(client.LockExclusive, 0, 0), context.DeadlineExceeded)
	is(t, "no mode", f.Lock(0, 0, 0), syscall.EINVAL)
	is(t, "a negative length", f.Lock(client.LockShared, 5, -1), syscall.EINVAL)
	is(t, "a range that overflows", f.Lock(client.LockShared, 5, math.MaxInt64), syscall.EINVAL)
	is(t, "exclusive, read-only", open(t, c, "f", os.O_RDONLY).Lock(client.LockExclusive, 0, 0), syscall.EBADF)
	tc.Check(t, holder.Close())
	try(client.LockExclusive, 0, 0, true)
}

func TestOpenFileOutlivesItsName(t *testing.T) {
	eachTransport(t, func(t *testing.T, cluster *tc.Cluster, c *client.Client) {
		other, data := cluster.Client(nil), tc.Bytes(1, 100000)
		tc.Check(t, other.WriteFile(t.Context(), "f", data, 0o644))
		f := open(t, c, "f", os.O_RDONLY)
		tc.Check(t, errors.Join(other.Remove(t.Context(), "f"), other.WriteFile(t.Context(), "f", []byte("new"), 0o644)))
		tc.Same(t, "the name", tc.Must(c.ReadFile(t.Context(), "f"))(t), []byte("new"))
		tc.Same(t, "the open file", tc.Must(io.ReadAll(f))(t), data)
	})
}
