package rpc

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
)

func TestTCP(t *testing.T) { conformance(t, "127.0.0.1", LinkOptions{Transport: TCP}, BySocket) }
func TestShm(t *testing.T) { conformance(t, "127.0.0.1", LinkOptions{Transport: Shm}, ByShm) }

// conformance is what every transport must do.
func conformance(t *testing.T, host string, o LinkOptions, way Way) {
	start := func(t *testing.T) (*memoryServer, *memoryClient) {
		s := startMemoryServer(t, host, Auto)
		return s, s.client(t, o)
	}
	t.Run("sizes", func(t *testing.T) {
		_, c := start(t)
		var small, large uint64
		for _, n := range []int{1, 4095, 64<<10 - 1, 64 << 10, 64<<10 + 1, 333_333, MaxPayload} {
			if c.roundTrip(t, 3, n); n < 64<<10 || way == BySocket {
				small += 2 * uint64(n)
			} else {
				large += 2 * uint64(n)
			}
		}
		if c.Moved(BySocket) != small || way != BySocket && c.Moved(way) != large {
			t.Errorf("%d bytes went on the socket and %d by the transport, want %d and %d", c.Moved(BySocket), c.Moved(way), small, large)
		}
		if got := c.Status(); len(got) != 1 || got[0].Transport != o.Transport || got[0].Reason == "" {
			t.Errorf("status is %+v", got)
		}
	})
	t.Run("more calls than slabs", func(t *testing.T) {
		_, c := start(t)
		var callers sync.WaitGroup
		for i := range 24 {
			callers.Go(func() {
				for round := range 3 {
					c.roundTrip(t, i<<20, 70_000+1000*round)
				}
			})
		}
		callers.Wait()
	})
	t.Run("a cancelled read leaves its buffer alone", func(t *testing.T) {
		s, c := start(t)
		c.roundTrip(t, 0, 200_000)
		ctx, cancel := context.WithCancel(context.Background())
		returned, served := make(chan struct{}), make(chan *Peer, 1)
		s.setHook(func(r *Request) { served <- r.Peer; cancel(); <-returned })
		buf := make([]byte, 200_000)
		if err := c.read(ctx, buf, 0); !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v, want the context's error", err)
		}
		s.setHook(nil)
		close(returned)
		<-(<-served).Finished()
		if c.roundTrip(t, 0, 200_000); !bytes.Equal(buf, make([]byte, len(buf))) {
			t.Error("the server wrote to the buffer after the call had returned")
		}
	})
	t.Run("a write that was given up cannot overtake the next", func(t *testing.T) {
		s, c := start(t)
		ctx, cancel := context.WithCancel(context.Background())
		s.setHook(func(r *Request) {
			s.setHook(nil)
			cancel()
			<-r.Context().Done()
			time.Sleep(200 * time.Millisecond)
		})
		old, next := id.Bytes(100_000), id.Bytes(100_000)
		if err := c.write(ctx, old, 0); !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v, want the context's error", err)
		}
		if err := c.write(context.Background(), next, 0); err != nil {
			t.Fatal(err)
		}
		if s.stop(); !s.holds(next) {
			t.Error("the older write won")
		}
	})
	t.Run("cancellation and garbage collection", func(t *testing.T) { churn(t, start) })
	t.Run("a server that stops", func(t *testing.T) {
		s, c := start(t)
		c.roundTrip(t, 0, 100_000)
		s.stop()
		if err := c.read(context.Background(), make([]byte, 100_000), 0); fault.KindOf(err) != fault.Unreachable || !strings.Contains(err.Error(), `"memory"`) {
			t.Errorf("got %v, want an unreachable server by name", err)
		}
	})
}

// churn reads into fresh heap buffers while the collector runs without pause and
// calls are cancelled at random. Each buffer is then refilled, and must stay so.
func churn(t *testing.T, start func(*testing.T) (*memoryServer, *memoryClient)) {
	const n = 96 << 10
	_, c := start(t)
	want := id.Bytes(n)
	if err := c.write(context.Background(), want, 0); err != nil {
		t.Fatal(err)
	}
	collecting, stop := context.WithCancel(context.Background())
	var collector, readers sync.WaitGroup
	collector.Go(func() {
		for collecting.Err() == nil {
			runtime.GC()
		}
	})
	for seed := range uint64(4) {
		readers.Go(func() {
			luck, marked := rand.New(rand.NewPCG(seed, 0)), bytes.Repeat([]byte{0xa5}, n)
			var kept [][]byte
			for round := range 25 {
				ctx, cancel := context.WithCancel(context.Background())
				if round%2 == 1 {
					time.AfterFunc(time.Duration(luck.IntN(3000))*time.Microsecond, cancel)
				}
				buf := make([]byte, n)
				err := c.read(ctx, buf, 0)
				// Another's cancelled call may have taken the connection with it.
				if err == nil && !bytes.Equal(buf, want) || err != nil && ctx.Err() == nil && fault.KindOf(err) != fault.Unreachable {
					t.Errorf("wrong data, or: %v", err)
				}
				cancel()
				kept = append(kept, buf[:copy(buf, marked)])
			}
			for _, buf := range kept {
				if !bytes.Equal(buf, marked) {
					t.Error("a buffer changed after its call had returned")
				}
			}
		})
	}
	readers.Wait()
	stop()
	collector.Wait()
	c.roundTrip(t, 0, n)
}

func TestAutoSaysWhyItPassedATransportOver(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", TCP)
	c := s.client(t, LinkOptions{})
	c.roundTrip(t, 0, 100_000)
	if got := c.Status()[0]; got.Transport != TCP || !strings.Contains(got.Reason, "no shm: the server was started with transport tcp") || !strings.Contains(got.Reason, "no rdma: ") {
		t.Errorf("status is %+v", got)
	}
}

func TestANamedTransportNeverFallsBack(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", TCP)
	for _, named := range []Transport{Shm, RDMA} {
		err := s.client(t, LinkOptions{Transport: named}).write(context.Background(), []byte("small"), 0)
		if err == nil || fault.KindOf(err) != fault.Final || !strings.Contains(err.Error(), string(named)+": ") {
			t.Errorf("%s: got %v, want a final error with the cause", named, err)
		}
	}
}

func TestAWindowOutsideTheSharedMemoryIsRefused(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	c := s.client(t, LinkOptions{Transport: Shm})
	c.roundTrip(t, 0, 100_000)
	for _, w := range []window{{addr: 16<<20 - 10}, {addr: 1 << 63}, {rail: 5}} {
		x := &exchange{code: Write.code, request: Write.newRequest(), reply: Write.NewReply(), Data: Data{Grant: c.grant, Send: make([]byte, 100)}, window: &w}
		if err := c.link.current.Load().conn.do(context.Background(), x); fault.KindOf(err) != fault.Transport {
			t.Errorf("window %+v: got %v", w, err)
		}
	}
	c.roundTrip(t, 0, 100_000)
}
