// Package device carries requests between the kernel and a go-fuse file system.
//
// go-fuse parses and dispatches them. Its own loop is not used: that keeps
// several threads blocked on the device, which take the requests in turn, each
// with cold caches, while Go's monitor thread keeps taking their processors away.
package device

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/tally"
)

const (
	// idleWorkers is how many goroutines are kept between requests, with their stacks grown.
	idleWorkers = 16
	// loneStreak is how many requests in a row show that one thread has the mount to itself.
	loneStreak = 8
)

// FileSystem answers the kernel. Release, ReleaseDir and Forget must not wait
// for anything: no other request may be read meanwhile.
type FileSystem interface {
	gofuse.RawFileSystem
	// OnWait is told what to call when a request is about to wait. Without that
	// call, other requests may be a few milliseconds late.
	OnWait(call func())
	// ReadParts takes the place of Read. It calls reply once, with parts that it
	// may reuse afterwards, unless it fails. It can use buf for them.
	ReadParts(in *gofuse.ReadIn, buf []byte, reply func(parts [][]byte)) gofuse.Status
	// WriteFrom takes the place of Write. It calls reply once, unless it fails. If
	// scratch is set, data lies in it, and it may be kept.
	WriteFrom(in *gofuse.WriteIn, scratch *pool.Buffer, data []byte, reply func(count uint32)) gofuse.Status
}

// Device is one mount's connection to the kernel.
//
// One worker at a time is the standby, which sleeps until a request comes, hands
// on its role and serves it. A worker that has served a request looks for the
// next itself. standby is armed, except while some worker is likely to look soon.
type Device struct {
	fs       FileSystem
	protocol *gofuse.ProtocolServer
	options  *gofuse.MountOptions
	fd       *ready.Descriptor
	standby  *ready.Waiter

	// role passes the standby's role to one of the idle workers.
	role chan struct{}
	idle atomic.Int32
	// busy counts the requests that are being served.
	busy atomic.Int32
	// streak counts the requests in a row from the thread caller.
	caller atomic.Uint32
	streak atomic.Int64
	// lingering is held to use habit.
	lingering sync.Mutex
	habit     ready.Habit

	// transfers holds the numbers of the reads and writes under way, which go-fuse does not see.
	transfersMu sync.Mutex
	transfers   map[uint64]struct{}

	calls [len(opNames)]tally.Calls

	ending sync.Once
	done   chan struct{}
}

// Mount mounts fs on dir. The kernel's requests wait until Serve. The process must
// not use its own mount: Go's poller would wait for a request that it has to deliver.
func Mount(ctx context.Context, dir string, fs FileSystem, o *gofuse.MountOptions) (*Device, error) {
	fd, err := attach(ctx, dir, o)
	if err != nil {
		return nil, err
	}
	d := &Device{
		fs: fs, protocol: gofuse.NewProtocolServer(fs, o), options: o,
		role: make(chan struct{}), transfers: map[uint64]struct{}{}, done: make(chan struct{}),
	}
	if d.fd, err = ready.Adopt(fd); err != nil {
		return nil, errors.Join(err, Detach(dir))
	}
	d.standby = d.fd.Waiter(ready.Readable)
	fs.OnWait(d.cover)
	// The first request, which agrees on the protocol, is already there.
	w := newWorker(d)
	if err = d.standby.Wait(w.retry); err == nil {
		if err = w.err; err == nil {
			err = w.greet()
		}
	}
	if err != nil {
		return nil, errors.Join(err, d.fd.Close(), Detach(dir))
	}
	return d, nil
}

// Serve starts answering.
func (d *Device) Serve() { go newWorker(d).run() }

// Done is closed once the kernel has ended the connection.
func (d *Device) Done() <-chan struct{} { return d.done }

// cover has another worker take the next request.
func (d *Device) cover() {
	if d.standby.Arm() != nil {
		d.standby.Postpone() // which tries again
	}
}

func (d *Device) end() {
	d.ending.Do(func() {
		d.fd.Close()
		close(d.done)
	})
}

func (w *worker) run() {
	for d := w.Device; ; {
		if d.standby.Sleep(w.retry) != nil || w.err != nil {
			d.end()
			return
		}
		select {
		case d.role <- struct{}{}:
		default:
			d.Serve()
		}
		for w.serve() {
		}
		if d.cover(); w.err != nil {
			d.end()
		}
		if !d.rest() {
			return
		}
	}
}

// rest reports whether the worker is to be the standby again.
func (d *Device) rest() bool {
	defer d.idle.Add(-1)
	if d.idle.Add(1) > idleWorkers {
		return false
	}
	select {
	case <-d.role:
		return true
	case <-d.done:
		return false
	}
}

// serve answers the request that w has read, and reports whether it has read another.
func (w *worker) serve() bool {
	w.op, w.began = opcode(w.header().Opcode), tally.Now()
	w.busy.Add(1)
	if w.needsCover() {
		w.cover()
	}
	w.answer()
	if !w.lingers {
		return w.try() && w.err == nil
	}
	w.lingers = false
	defer w.lingering.Unlock()
	return w.fd.Linger(&w.habit, w.try) && w.err == nil
}

// needsCover reports whether other requests are likely to come while this one
// waits. A lone thread makes one at a time, unless the kernel reads or writes for it.
func (w *worker) needsCover() bool {
	h := w.header()
	if opcode(h.Opcode).brief() || w.buffered() {
		return false
	}
	if w.caller.Swap(h.Pid) != h.Pid || h.Pid == 0 || w.inBackground() {
		w.streak.Store(0)
	}
	return w.streak.Add(1) < loneStreak
}

// finishing comes before the reply. A program that has the mount to itself is
// likely to ask again at once, and then no other thread needs to wake.
func (w *worker) finishing() {
	if w.busy.Add(-1) > 0 || !w.lingering.TryLock() {
		return
	}
	if w.lingers = w.habit.Pays(); w.lingers {
		w.standby.Postpone()
	} else {
		w.lingering.Unlock()
	}
}
