//go:build rdma

package verbs

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"
)

// roundTrip sends fresh bytes from local to remote, and fetches them again.
func roundTrip(q *QueuePair, r *Region, local []byte, target *Region, remote []byte) error {
	want := bytes.Clone(randomize(local))
	if err := q.Write(r, local, target.Remote(remote)); err != nil {
		return err
	}
	if !bytes.Equal(remote, want) {
		return fmt.Errorf("a write of %d bytes delivered others", len(want))
	}
	clear(local)
	if err := q.Read(r, local, target.Remote(remote)); err != nil {
		return err
	}
	if !bytes.Equal(local, want) {
		return fmt.Errorf("a read of %d bytes delivered others", len(want))
	}
	return nil
}

func TestRDMAReadWrite(t *testing.T) {
	l := newLink(t, 4)
	src, dst := alloc(t, l.server, 2<<20, Local), alloc(t, l.client, 2<<20, offered)
	try := func(sizes ...int) {
		for _, n := range sizes {
			clear(dst.Bytes())
			ok(t, roundTrip(l.active, src, src.Bytes()[3:3+n], dst, dst.Bytes()[5:5+n]))
			if !isZero(dst.Bytes()[:5]) || !isZero(dst.Bytes()[5+n:]) {
				t.Fatalf("a write of %d bytes strayed", n)
			}
		}
	}
	try(0, 1, 4095, 4096, 4097, 1<<20+1)

	// As on a device whose messages are short.
	const segment = 5000
	l.active.maxChain = l.active.maxChain / int64(l.active.segment) * segment
	l.active.segment = segment
	try(segment, segment+1, 4*segment, 4*segment+1, 11*segment-1)
}

func TestRDMAManyInFlight(t *testing.T) {
	const callers, size = 32, 32 << 10
	l := newLink(t, 8)
	src, dst := alloc(t, l.server, callers*size, Local), alloc(t, l.client, callers*size, offered)
	var wg sync.WaitGroup
	for i := range callers {
		wg.Go(func() {
			for round := range 10 {
				from, to := i*size, (i+1)*size-round*3001
				if err := roundTrip(l.active, src, src.Bytes()[from:to], dst, dst.Bytes()[from:to]); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestRDMATransfersDoNotAllocate(t *testing.T) {
	l := newLink(t, 1)
	src, dst := alloc(t, l.server, 4096, Local), alloc(t, l.client, 4096, offered)
	write := func() { ok(t, l.active.Write(src, src.Bytes(), dst.Remote(dst.Bytes()))) }
	if n := testing.AllocsPerRun(50, write); n > 0 {
		t.Errorf("%v allocations for each write", n)
	}
}

func TestRDMAMistakesLeaveTheQueuePairWorking(t *testing.T) {
	l := newLink(t, 1<<30) // clamped to the device
	src, dst := alloc(t, l.server, 4096, Local), alloc(t, l.client, 4096, offered)
	readOnly, closed := alloc(t, l.server, 4096, RemoteRead), alloc(t, l.server, 4096, Local)
	ok(t, closed.Close())
	to := dst.Remote(dst.Bytes())

	wantError(t, l.active.Write(src, readOnly.Bytes(), to), "not inside the region")
	wantError(t, l.active.Write(dst, dst.Bytes(), to), "another domain")
	wantError(t, l.active.Write(closed, nil, to), "region is closed")
	wantError(t, l.active.Read(readOnly, readOnly.Bytes(), to), "without Local access")
	wantError(t, l.active.Connect(l.passive.Address()), "already connected")
	ok(t, roundTrip(l.active, src, src.Bytes(), dst, dst.Bytes()))

	fresh := newQueuePair(t, l.server, l.route, 1)
	wantError(t, fresh.Connect(Address{}), "out of range")
	wantError(t, fresh.Write(src, src.Bytes(), to), "not connected")
	for want, r := range map[string]Route{
		"domain belongs to": {Device: "absent0", Port: l.route.Port, GIDIndex: l.route.GIDIndex},
		"no such port":      {Device: l.route.Device, Port: 0, GIDIndex: l.route.GIDIndex},
		"no such GID":       {Device: l.route.Device, Port: l.route.Port, GIDIndex: -1},
	} {
		_, err := l.server.NewQueuePair(r, 1)
		wantError(t, err, want)
	}
}

func TestRDMAForbiddenWrites(t *testing.T) {
	l := newLink(t, 1)
	src := alloc(t, l.server, 4096, Local)
	randomize(src.Bytes())
	open := alloc(t, l.client, 4096, offered)
	for _, c := range []struct {
		name   string
		target *Region
		shift  uint64
		flip   uint32
	}{
		{name: "wrong key", target: open, flip: 0x55},
		{name: "past the end", target: open, shift: 1},
		{name: "read-only", target: alloc(t, l.client, 4096, RemoteRead)},
		{name: "another domain", target: alloc(t, l.server, 4096, offered)},
	} {
		t.Run(c.name, func(t *testing.T) {
			l.connect(t, 1)
			to := c.target.Remote(c.target.Bytes())
			err := l.active.Write(src, src.Bytes(), Remote{to.Addr + c.shift, to.Key ^ c.flip})
			wantError(t, err, "remote access error")
			if !isZero(c.target.Bytes()) {
				t.Error("the memory changed")
			}
			wantError(t, l.active.Write(src, src.Bytes(), open.Remote(open.Bytes())), "remote access error")
		})
	}
	l.connect(t, 1)
	ok(t, roundTrip(l.active, src, src.Bytes(), open, open.Bytes()))
}

// settle gives packets that are still under way the time to do harm.
func settle() { time.Sleep(100 * time.Millisecond) }

func TestRDMACloseDuringTransfers(t *testing.T) {
	const callers, size = 8, 256 << 10
	l := newLink(t, 1)
	dst, src := alloc(t, l.server, callers*size, Local), alloc(t, l.client, size, offered)
	randomize(src.Bytes())
	for range 5 {
		l.connect(t, callers/2)
		var running, done sync.WaitGroup
		running.Add(callers)
		errs := make([]error, callers)
		for i := range callers {
			done.Go(func() {
				part := dst.Bytes()[i*size:][:size]
				read := func() error { return l.active.Read(dst, part, src.Remote(src.Bytes())) }
				errs[i] = read()
				running.Done()
				for errs[i] == nil {
					errs[i] = read()
				}
				clear(part)
			})
		}
		running.Wait()
		ok(t, errors.Join(l.active.Close(), l.active.Close()))
		done.Wait()
		for _, err := range errs {
			wantError(t, err, "queue pair is closed")
		}
		settle()
		if !isZero(dst.Bytes()) {
			t.Fatal("a buffer changed after its Read had returned")
		}
	}
}

func TestRDMAClosedTargetIsOutOfReach(t *testing.T) {
	l := newLink(t, 1)
	src, dst := alloc(t, l.server, 1<<20, Local), alloc(t, l.client, 1<<20, offered)
	write := func() error { return l.active.Write(src, src.Bytes(), dst.Remote(dst.Bytes())) }
	randomize(src.Bytes())
	ok(t, write())
	failed := make(chan error)
	go func() {
		err := write()
		for err == nil {
			err = write()
		}
		failed <- err
	}()
	settle()
	ok(t, l.passive.Close())
	clear(dst.Bytes())
	wantError(t, <-failed, "the peer is gone")
	if !isZero(dst.Bytes()) {
		t.Error("the peer wrote through a closed queue pair")
	}
}
