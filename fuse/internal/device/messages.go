package device

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/tally"
)

// smallMessage holds any reply whose size the request does not state, and the
// headers of any other message.
const smallMessage = 8 << 10

// opcode is a kind of request, as in linux/fuse.h.
type opcode uint32

const (
	opForget      opcode = 2
	opRead        opcode = 15
	opWrite       opcode = 16
	opRelease     opcode = 18
	opGetXattr    opcode = 22
	opListXattr   opcode = 23
	opReadDir     opcode = 28
	opReleaseDir  opcode = 29
	opInterrupt   opcode = 36
	opIoctl       opcode = 39
	opBatchForget opcode = 42
	opReadDirPlus opcode = 44
)

// brief reports whether serving the request never waits.
func (op opcode) brief() bool {
	return op == opForget || op == opBatchForget || op == opRelease || op == opReleaseDir || op == opInterrupt || op == opIoctl
}

// worker serves one request at a time.
type worker struct {
	*Device
	// request lies in small or, if it does not fit, in large.
	request []byte
	large   *pool.Buffer
	small   []byte
	out     []byte
	// op and began are for counting the request, whose buffer may be gone by then.
	op    opcode
	began tally.Instant
	// err is why no request can be read any more.
	err error
	// lingers is set while the worker holds Device.lingering.
	lingers bool

	// These save each request some allocations.
	vector  [][]byte
	take    func(fd uintptr)
	try     func() bool
	retry   func(uintptr) bool
	give    func(fd uintptr)
	deliver func(parts [][]byte)
	confirm func(count uint32)
	written gofuse.WriteOut
}

func newWorker(d *Device) *worker {
	w := &worker{Device: d, small: make([]byte, smallMessage), out: make([]byte, smallMessage)}
	w.take, w.give, w.try, w.deliver, w.confirm = w.read, w.write, w.next, w.replyWith, w.replyCount
	w.retry = func(uintptr) bool { return w.next() }
	return w
}

func as[T any](message []byte) *T { return (*T)(unsafe.Pointer(&message[0])) }

func bytesOf[T any](v *T) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v)) }

func (w *worker) header() *gofuse.InHeader { return as[gofuse.InHeader](w.request) }

// buffered reports whether the request is a small write, which seldom waits.
func (w *worker) buffered() bool {
	const waiting = syscall.O_DIRECT | syscall.O_DSYNC | syscall.O_APPEND
	return opcode(w.header().Opcode) == opWrite && w.large == nil && as[gofuse.WriteIn](w.request).Flags&waiting == 0
}

// inBackground reports whether the caller may have gone on without the reply.
func (w *worker) inBackground() bool {
	const largeRead = 128 << 10
	switch opcode(w.header().Opcode) {
	case opRead:
		in := as[gofuse.ReadIn](w.request)
		return in.Size >= largeRead || in.Flags&syscall.O_DIRECT != 0
	case opWrite:
		return as[gofuse.WriteIn](w.request).Flags&syscall.O_DIRECT != 0
	default:
		return false
	}
}

// next reports whether it has read a request, or failed for good.
func (w *worker) next() bool {
	w.large = pool.Scratch(w.options.MaxWrite + 2*smallMessage)
	if w.request, w.err = nil, nil; w.fd.Use(w.take) != nil {
		w.err = fs.ErrClosed
	}
	// A request that waits long, as for a lock, must not hold a large buffer.
	if len(w.request) <= len(w.small) {
		w.request = w.small[:copy(w.small, w.request)]
		w.dropInput()
	}
	return len(w.request) > 0 || w.err != nil
}

func (w *worker) read(fd uintptr) {
	// A write's data then starts on a page, and the kernel copies whole pages.
	into := w.large.B[smallMessage-unsafe.Sizeof(gofuse.WriteIn{}):]
	for {
		n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&into[0])), uintptr(len(into)))
		switch errno {
		case 0:
			w.request = into[:n]
		case unix.EINTR, unix.ENOENT: // the latter for a request that was withdrawn
			continue
		case unix.EAGAIN:
		default:
			w.err = errno
		}
		return
	}
}

func (w *worker) dropInput() {
	w.large.Release()
	w.large = nil
}

func (w *worker) write(fd uintptr) {
	_, err := unix.Writev(int(fd), w.vector)
	// The kernel no longer knows a request whose caller, or mount, has gone.
	if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		w.options.Logger.Printf("the kernel refused the reply to a request of kind %d: %v", w.header().Opcode, err)
	}
}

// send ends the request. An empty head is no reply at all.
func (w *worker) send(head []byte, parts ...[]byte) {
	if w.finishing(); len(head) > 0 {
		w.vector = append(append(w.vector[:0], head), parts...)
		_ = w.fd.Use(w.give) // the next read finds it closed too
		clear(w.vector)
	}
	w.count(head)
}

func (w *worker) head(status gofuse.Status, payload int) []byte {
	const size = int(unsafe.Sizeof(gofuse.OutHeader{}))
	*as[gofuse.OutHeader](w.out) = gofuse.OutHeader{Length: uint32(size + payload), Status: -int32(status), Unique: w.header().Unique}
	return w.out[:size]
}

func (w *worker) replyWith(parts [][]byte) {
	n := 0
	for _, part := range parts {
		n += len(part)
	}
	w.send(w.head(gofuse.OK, n), parts...)
}

func (w *worker) greet() error {
	n, status := w.protocol.HandleRequest([][]byte{w.request}, [][]byte{w.out})
	if status.Ok() {
		status = gofuse.Status(-as[gofuse.OutHeader](w.out).Status)
	}
	if !status.Ok() {
		return fmt.Errorf("agree on a version of FUSE with the kernel: %w", syscall.Errno(status))
	}
	w.vector = append(w.vector[:0], w.out[:n])
	return w.fd.Use(w.give)
}

func (w *worker) answer() {
	defer w.dropInput()
	switch opcode(w.header().Opcode) {
	case opRead:
		w.answerRead(as[gofuse.ReadIn](w.request))
	case opWrite:
		w.answerWrite(as[gofuse.WriteIn](w.request))
	case opReadDir, opReadDirPlus:
		w.dispatchSized(as[gofuse.ReadIn](w.request).Size)
	case opGetXattr, opListXattr:
		w.dispatchSized(as[gofuse.GetXAttrIn](w.request).Size)
	case opIoctl:
		w.send(w.head(gofuse.ENOSYS, 0))
	case opInterrupt:
		// go-fuse would have the kernel repeat it for as long as the transfer lasts.
		if w.isTransfer(as[gofuse.InterruptIn](w.request).Unique) {
			w.send(nil)
			return
		}
		w.dispatch(w.out)
	default:
		w.dispatch(w.out)
	}
}

func (w *worker) dispatchSized(payload uint32) {
	out := pool.Scratch(int(payload) + smallMessage)
	defer out.Release()
	w.dispatch(out.B)
}

func (w *worker) dispatch(out []byte) {
	w.vector = append(w.vector[:0], w.request, out)
	if n, status := w.protocol.HandleRequest(w.vector[:1], w.vector[1:]); status.Ok() {
		w.send(out[:n])
	} else {
		w.send(w.head(status, 0))
	}
}

// answerRead spares the data the copy that go-fuse would make.
func (w *worker) answerRead(in *gofuse.ReadIn) {
	defer w.transferred(w.transferring(in.Unique))
	buf := pool.Scratch(int(in.Size))
	defer buf.Release()
	if status := w.fs.ReadParts(in, buf.B, w.deliver); !status.Ok() {
		w.send(w.head(status, 0))
	}
}

func (w *worker) answerWrite(in *gofuse.WriteIn) {
	defer w.transferred(w.transferring(in.Unique))
	if status := w.fs.WriteFrom(in, w.large, w.request[unsafe.Sizeof(*in):], w.confirm); !status.Ok() {
		w.send(w.head(status, 0))
	}
}

func (w *worker) replyCount(count uint32) {
	w.written = gofuse.WriteOut{Size: count}
	w.send(w.head(gofuse.OK, int(unsafe.Sizeof(w.written))), bytesOf(&w.written))
}

func (d *Device) transferring(request uint64) uint64 {
	d.transfersMu.Lock()
	defer d.transfersMu.Unlock()
	d.transfers[request] = struct{}{}
	return request
}

func (d *Device) transferred(request uint64) {
	d.transfersMu.Lock()
	defer d.transfersMu.Unlock()
	delete(d.transfers, request)
}

func (d *Device) isTransfer(request uint64) bool {
	d.transfersMu.Lock()
	defer d.transfersMu.Unlock()
	_, ok := d.transfers[request]
	return ok
}

// DropAttrs has the kernel forget an inode's attributes.
func (d *Device) DropAttrs(node uint64) { d.invalidate(node, -1) }

// DropPages has it drop the pages too. It waits for reads and writes of them.
func (d *Device) DropPages(node uint64) { d.invalidate(node, 0) }

func (d *Device) invalidate(node uint64, offset int64) {
	var notice struct {
		gofuse.OutHeader
		gofuse.NotifyInvalInodeOut
	}
	notice.OutHeader = gofuse.OutHeader{Length: uint32(unsafe.Sizeof(notice)), Status: -gofuse.NOTIFY_INVAL_INODE}
	notice.NotifyInvalInodeOut = gofuse.NotifyInvalInodeOut{Ino: node, Off: offset}
	// It fails only where the kernel has nothing to drop.
	_ = d.fd.Use(func(fd uintptr) { _, _ = unix.Write(int(fd), bytesOf(&notice)) })
}
