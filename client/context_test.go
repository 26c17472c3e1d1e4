package client_test

import (
	"context"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/size"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// soon returns a context that is cancelled while a call is likely to be waiting.
func soon(t *testing.T, delay time.Duration) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(delay, cancel)
	return ctx
}

func TestContextEndsTheWaitForAServer(t *testing.T) {
	eachTransport(t, func(t *testing.T, cluster *tc.Cluster, c *client.Client) {
		data, buffer := tc.Bytes(1, 2*size.MiB), make([]byte, 2*size.MiB)
		tc.Check(t, c.WriteFile(t.Context(), "f", data, 0o644))
		f, hasty := open(t, c, "f", os.O_RDONLY), cluster.Client(&client.Options{Timeout: time.Second})
		cluster.StopServer(0)
		cluster.StopServer(1)
		is(t, "a read", errOf(f.WithContext(soon(t, 50*time.Millisecond)).ReadAt(buffer, 0)), context.Canceled)
		is(t, "a read that outlasts Timeout", errOf(hasty.ReadFile(t.Context(), "f")), syscall.EIO)
		cluster.StartServer(0)
		cluster.StartServer(1)
		tc.Same(t, "after the restart", tc.Must(c.ReadFile(t.Context(), "f"))(t), data)
		tc.Same(t, "the cancelled read's buffer", buffer, make([]byte, len(buffer)))

		cluster.StopMeta()
		is(t, "Mkdir", c.Mkdir(soon(t, 50*time.Millisecond), "d", 0o755), context.Canceled)
		is(t, "Dial", closed(client.Dial(soon(t, 0), cluster.ConfigFile, nil)), context.Canceled)
		cluster.StartMeta()
		tc.Check(t, c.MkdirAll(t.Context(), "d", 0o755))
		tc.Must(f.ReadAt(buffer, 0))(t)
		tc.Same(t, "the file that stayed open", buffer, data)
	})
}

// The race detector sees a late use of the buffer too.
func TestCancelledCallLetsGoOfTheBuffer(t *testing.T) {
	eachTransport(t, func(t *testing.T, _ *tc.Cluster, c *client.Client) {
		data, zeros := tc.Bytes(1, 3*size.MiB), make([]byte, 3*size.MiB)
		tc.Check(t, c.WriteFile(t.Context(), "f", data, 0o644))
		for i := range 12 {
			f, buffer, delay := open(t, c, "f", os.O_RDWR), make([]byte, len(data)), time.Microsecond<<i*10
			copy(buffer, data)
			call := map[bool]func(*client.File, []byte, int64) (int, error){true: (*client.File).ReadAt, false: (*client.File).WriteAt}[i%2 == 0]
			if _, err := call(f.WithContext(soon(t, delay)), buffer, 0); err != nil {
				is(t, "the call", err, context.Canceled)
			}
			clear(buffer)
			f.Close()
			tc.Same(t, "the file", tc.Must(c.ReadFile(t.Context(), "f"))(t), data)
			tc.Same(t, "the buffer", buffer, zeros)
		}
	})
}

func TestEndedContextStopsCallsButNotTheFile(t *testing.T) {
	c := start(t).Client(nil)
	ctx, cancel := context.WithCancel(t.Context())
	f := tc.Must(c.Create(ctx, "f"))(t)
	cancel()
	is(t, "Stat", errOf(c.Stat(ctx, "f")), context.Canceled)
	is(t, "Remove", c.Remove(ctx, "f"), context.Canceled)
	is(t, "Write", errOf(f.WithContext(ctx).Write([]byte("lost"))), context.Canceled)
	tc.Must(f.Write([]byte("kept")))(t)
	tc.Check(t, f.Close())
	tc.Same(t, "the file", tc.Must(c.ReadFile(t.Context(), "f"))(t), []byte("kept"))
}
