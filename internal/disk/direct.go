package disk

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/pool"
)

// alignment suits every device with sectors of up to 4 KiB.
const alignment = 4096

// Direct is OS with O_DIRECT for the bytes of each file from an offset on. What
// lies before it, and the rare write that ends within a block, use the page cache.
type Direct struct {
	OS
	From int64
}

// Open implements FS.
func (d Direct) Open(path string, create bool) (File, error) {
	cached, err := openFile(path, create, 0)
	if err != nil {
		return nil, err
	}
	direct, err := openFile(path, false, unix.O_DIRECT)
	if err != nil {
		cached.Close()
		return nil, fmt.Errorf("direct I/O: %w", err)
	}
	// Reading ahead would fill the cache with what direct writes then change.
	_ = unix.Fadvise(cached.fd, 0, 0, unix.FADV_RANDOM)
	return &directFile{osFile: cached, direct: direct, from: d.From}, nil
}

// directFile keeps the two kinds of access to the data from running at once:
// the kernel keeps them coherent only one after the other.
type directFile struct {
	osFile
	direct osFile
	from   int64
	mixing sync.RWMutex
}

func aligned(p []byte) bool { return uintptr(unsafe.Pointer(unsafe.SliceData(p)))%alignment == 0 }

// bounce returns n aligned bytes.
func bounce(n int) (buf []byte, release func()) {
	if n <= pool.MaxSize {
		if b := pool.Scratch(n); aligned(b.B) {
			return b.B, b.Release
		}
	}
	buf = make([]byte, n+alignment)
	return buf[-uintptr(unsafe.Pointer(&buf[0]))%alignment:][:n], func() {}
}

func (f *directFile) ReadAt(p []byte, offset int64) (int, error) {
	if offset < f.from {
		return f.osFile.ReadAt(p, offset)
	}
	f.mixing.RLock()
	defer f.mixing.RUnlock()
	lead, buf := int(offset%alignment), p
	if lead != 0 || len(p)%alignment != 0 || !aligned(p) {
		var release func()
		buf, release = bounce((lead + len(p) + alignment - 1) / alignment * alignment)
		defer release()
	}
	// One call reads all there is; a second would start off the alignment.
	n, err := unix.Pread(f.direct.fd, buf, offset-int64(lead))
	for errors.Is(err, unix.EINTR) {
		n, err = unix.Pread(f.direct.fd, buf, offset-int64(lead))
	}
	if err != nil {
		return 0, &os.PathError{Op: "read", Path: f.Name(), Err: err}
	}
	if n = max(min(n-lead, len(p)), 0); unsafe.SliceData(buf) != unsafe.SliceData(p) {
		copy(p, buf[lead:][:n])
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (f *directFile) WriteAt(p []byte, offset int64) (n int, err error) {
	if offset < f.from {
		return f.osFile.WriteAt(p, offset)
	}
	if whole := p[:len(p)-len(p)%alignment]; len(whole) > 0 && offset%alignment == 0 {
		if n, err = f.writeBlocks(whole, offset); err != nil || n == len(p) {
			return n, err
		}
	}
	f.mixing.Lock()
	defer f.mixing.Unlock()
	rest, err := f.osFile.WriteAt(p[n:], offset+int64(n))
	return n + rest, err
}

func (f *directFile) writeBlocks(p []byte, offset int64) (int, error) {
	if !aligned(p) {
		buf, release := bounce(len(p))
		defer release()
		p = buf[:copy(buf, p)]
	}
	f.mixing.RLock()
	defer f.mixing.RUnlock()
	return f.direct.File.WriteAt(p, offset)
}

func (f *directFile) Truncate(size int64) error {
	f.mixing.Lock()
	defer f.mixing.Unlock()
	return f.osFile.Truncate(size)
}

func (f *directFile) Punch(offset, length int64) error {
	f.mixing.Lock()
	defer f.mixing.Unlock()
	return f.osFile.Punch(offset, length)
}

func (*directFile) Fd() (uintptr, bool) { return 0, false }

func (f *directFile) Close() error { return errors.Join(f.direct.Close(), f.osFile.Close()) }
