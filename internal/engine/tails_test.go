package engine_test

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/locks"
	"github.com/furrowfs/furrow/internal/pb"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// openDirect opens or makes a file whose writes reach the servers at once, and are not
// published by the clock.
func openDirect(t *testing.T, e *engine.Engine, name string) *engine.File {
	q := &pb.OpenRequest{Dir: uint64(id.Root), Name: []byte(name), Create: true, Mode: 0o644, Read: true, Write: true}
	f := tc.Must(e.Open(t.Context(), engine.Process(), q))(t).File
	f.Unbuffered = true
	f.HoldBackground()
	return f
}

func padded(data []byte, size int) []byte {
	return append(data[:len(data):len(data)], make([]byte, size-len(data))...)
}

func TestWhatADeadWriterHasNotPublishedNeverShows(t *testing.T) {
	t.Parallel()
	for _, restart := range []bool{false, true} {
		t.Run(fmt.Sprint("restart ", restart), func(t *testing.T) {
			t.Parallel()
			deadWriter(t, restart)
		})
	}
}

func deadWriter(t *testing.T, restart bool) {
	const size = 30_000
	ctx, me, old, stray := t.Context(), engine.Process(), tc.Bytes(1, 5000), tc.Bytes(2, 9000)
	c := tc.Start(t, tc.Options{Servers: 2, Meta: func(c *gfmd.Config) {
		// The cut has one server lease, which must do on a busy machine.
		c.Timers.ClientLease, c.Timers.ServerLease = 3*time.Second, 5*time.Second
	}})
	c.SetPolicy("/", &pb.PolicyRequest{Replicas: new(uint32(2))})
	dying, heir, bystander := c.Engine(), c.Engine(), c.Engine()
	dead, next, want := map[string]*engine.File{}, map[string]*engine.File{}, map[string][]byte{}
	for name, content := range map[string][]byte{"written": old, "truncated": old, "punched": old, "shared": old, "empty": nil} {
		next[name], want[name] = openDirect(t, heir, name), padded(content, size)
		tc.Must(next[name].WriteAt(ctx, content, 0))(t)
		tc.Check(t, next[name].Flush(ctx))
		dead[name] = openDirect(t, dying, name)
		tc.Must(dead[name].WriteAt(ctx, stray, 10_000))(t)
	}
	// A live writer's bytes lie in the same tail.
	other := openDirect(t, bystander, "shared")
	tc.Must(other.WriteAt(ctx, []byte("live"), 6000))(t)
	copy(want["shared"][6000:], "live")
	lock := func(f *engine.File) {
		tc.Check(t, f.Lock(ctx, ctx, locks.Lock{Owner: f.Owner(), Type: locks.Exclusive, Last: locks.End}))
	}
	lock(openDirect(t, dying, "lock"))

	var comeBack func()
	if restart {
		comeBack = dying.FallSilent(t)
		c.StopMeta()
		c.StartMeta()
	} else {
		log := openDirect(t, dying, "log")
		log.KeepToken()
		_, _, err := log.Append(ctx, old, false)
		tc.Check(t, errors.Join(err, log.Flush(ctx)))
		_, _, err = log.Append(ctx, stray, false)
		tc.Check(t, err)
		next["log"], want["log"], comeBack = openDirect(t, heir, "log"), padded(old, size), dying.FallSilent(t)
		tc.Must(next["log"].Truncate(ctx, me, size))(t) // it waits for the dead appender's token
	}
	lock(openDirect(t, heir, "lock"))

	tc.Must(next["truncated"].Truncate(ctx, me, size))(t)
	tc.Check(t, next["punched"].Punch(ctx, 5000, size-5000, false))
	for _, name := range []string{"written", "punched", "shared", "empty"} {
		tc.Must(next[name].WriteAt(ctx, []byte{0}, size-1))(t)
	}
	tc.Check(t, other.Close(ctx))
	for _, f := range next {
		tc.Check(t, f.Close(ctx))
	}

	// It hears of its loss from gfmd when it publishes, or from the next layout.
	comeBack()
	_, _ = dead["written"].ReadAt(ctx, make([]byte, 1), 0)
	_, _ = dead["empty"].ReadAt(ctx, make([]byte, 1), 0)
	for name, f := range dead {
		if err := f.Close(ctx); !errors.Is(err, syscall.EIO) {
			t.Errorf("the writer that came back closes %s with %v", name, err)
		}
	}
	reader, admin := c.Client(nil), c.Admin()
	for name, content := range want {
		tc.Same(t, name, tc.Must(reader.ReadFile(ctx, name))(t), content)
		admin.Identical(name, 2)
	}
}

// The first piece of the write meets a damaged block, and the second is stored.
func TestWhatAFailedWriteHasLeftNeverShows(t *testing.T) {
	t.Parallel()
	const size, from = 400_000, 8192
	ctx, c := t.Context(), tc.Start(t, tc.Options{})
	e, admin := c.Engine(), c.Admin()
	for name, grow := range map[string]func(*engine.File) error{
		"truncated": func(f *engine.File) error { _, err := f.Truncate(ctx, engine.Process(), size); return err },
		"written":   func(f *engine.File) error { _, err := f.WriteAt(ctx, []byte{0}, size-1); return err },
	} {
		f := openDirect(t, e, name)
		tc.Must(f.WriteAt(ctx, tc.Bytes(1, 5000), 0))(t)
		tc.Check(t, f.Flush(ctx))
		tc.Flip(t, admin.File("s0", admin.Chunks(name)[0]), tc.DataOffset+4500)
		if n, err := f.WriteAt(ctx, tc.Bytes(2, 300_000), 5000); n != 0 || !errors.Is(err, syscall.EIO) {
			t.Fatalf("the write gives %d, %v", n, err)
		}
		tc.Check(t, grow(f))
		got := make([]byte, size-from)
		tc.Same(t, name, got[:tc.Must(f.ReadAt(ctx, got, from))(t)], make([]byte, size-from))
		tc.Check(t, f.Close(ctx))
	}
}

func TestATailThatCannotBeCutHoldsUpNeitherWritesNorOtherChunks(t *testing.T) {
	t.Parallel()
	const chunk = 1 << 20
	ctx, c := t.Context(), tc.Start(t, tc.Options{})
	c.SetPolicy("/", &pb.PolicyRequest{ChunkSize: new(uint32(chunk))})
	f, stuck, admin := openDirect(t, c.Engine(), "f"), openDirect(t, c.Engine(), "f"), c.Admin()
	for _, offset := range []int64{0, chunk} {
		tc.Must(f.WriteAt(ctx, tc.Bytes(1, 5000), offset))(t)
	}
	tc.Check(t, f.Flush(ctx))
	stuck.KeepToken()
	tc.Must(stuck.WriteAt(ctx, []byte("live"), chunk+400_000))(t)
	before := admin.Chunks("f")
	tc.Flip(t, admin.File("s0", before[1]), tc.DataOffset+4500)
	if n, err := f.WriteAt(ctx, tc.Bytes(2, 300_000), chunk+5000); n != 0 || !errors.Is(err, syscall.EIO) {
		t.Fatalf("the write gives %d, %v", n, err)
	}
	// gfmd reports that the first try has failed, and the caller gives up on the second.
	tc.Must(f.WriteAt(ctx, []byte{1}, 0))(t)
	tc.Equal(t, "tails after one try", f.Tails(), 1)
	tc.Eventually(t, "the tail is given up", func() bool {
		short, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		_ = f.Flush(short)
		return f.Tails() == 0
	})
	tc.Must(f.WriteAt(ctx, []byte{1}, 0))(t)
	tc.Equal(t, "the other chunk's epoch", admin.Chunks("f")[0].Epoch, before[0].Epoch)
	tc.Check(t, stuck.Close(ctx))
	tc.Check(t, f.Close(ctx))
	got := make([]byte, 4)
	tc.Must(openDirect(t, c.Engine(), "f").ReadAt(ctx, got, chunk+400_000))(t)
	tc.Same(t, "the live writer's bytes", got, []byte("live"))
}
