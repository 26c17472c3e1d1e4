package client

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
)

// File is an open file or directory. It is safe for concurrent use; ReadAt and
// WriteAt run in parallel.
type File struct {
	*open
	ctx context.Context
}

type open struct {
	client *Client
	name   string
	flag   int
	opened engine.Opened
	closed atomic.Bool

	// mu is held by the methods that use or move the offset. In a directory the
	// offset is the cookie of the last entry listed.
	mu     sync.Mutex
	offset int64
}

// Open opens a file or a directory for reading. ctx bounds only the opening;
// see [File.WithContext].
func (c *Client) Open(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDONLY, 0)
}

// Create creates or empties a file, and opens it for reading and writing.
func (c *Client) Create(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
}

// OpenFile takes the flags of [os.OpenFile], and O_NOFOLLOW, O_DIRECTORY,
// O_DSYNC and O_DIRECT from package syscall. With O_APPEND, writes from all
// clients go to the end, each in one piece if it has at most 1 MiB. O_DIRECT turns
// buffering off, and needs no alignment.
func (c *Client) OpenFile(ctx context.Context, name string, flag int, perm fs.FileMode) (*File, error) {
	access := flag & syscall.O_ACCMODE
	q := &pb.OpenRequest{
		Read: access != os.O_WRONLY, Write: access != os.O_RDONLY, Mode: unixMode(perm), Umask: c.umask,
		Create: flag&os.O_CREATE != 0, Exclusive: flag&os.O_EXCL != 0,
	}
	if q.Create && flag&syscall.O_DIRECTORY != 0 {
		return nil, pathError("open", name, syscall.EINVAL)
	}
	opened, err := c.engine.OpenPath(ctx, c.caller, name, flag&syscall.O_NOFOLLOW == 0, q)
	switch {
	case err != nil:
	case opened.Is(syscall.S_IFDIR):
		if q.Write || q.Create || flag&os.O_TRUNC != 0 {
			err = syscall.EISDIR
		}
	case flag&syscall.O_DIRECTORY != 0:
		err = syscall.ENOTDIR
	case opened.File == nil:
		err = syscall.ENXIO // FIFOs, sockets and devices work only through a mount
	case flag&os.O_TRUNC != 0 && !opened.Created:
		opened.Attr, err = opened.File.Truncate(ctx, c.caller, 0)
	}
	if err != nil {
		if opened.File != nil {
			_ = opened.File.Close(ctx) // nothing was written
		}
		return nil, pathError("open", name, err)
	}
	if opened.File != nil {
		opened.File.Unbuffered = flag&syscall.O_DIRECT != 0
		opened.File.Report(c.job)
	}
	return &File{&open{client: c, name: name, flag: flag, opened: opened}, context.Background()}, nil
}

// WithContext returns the same open file, with the same offset, whose methods
// give up when ctx ends.
func (f *File) WithContext(ctx context.Context) *File { return &File{f.open, ctx} }

// Name returns the name that the file was opened by.
func (f *File) Name() string { return f.name }

// isClosed counts the client's end too, after which a buffered write would be lost.
func (f *File) isClosed() bool { return f.closed.Load() || f.client.closed.Load() }

// do runs an operation on a regular file.
func (f *File) do(op string, operation func(*engine.File) error) error {
	err := f.ctx.Err()
	switch {
	case f.isClosed():
		err = fs.ErrClosed
	case f.opened.File == nil:
		err = syscall.EISDIR
	case err == nil:
		err = operation(f.opened.File)
	}
	return pathError(op, f.name, err)
}

// Read implements [io.Reader].
func (f *File) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(p, f.offset)
	if f.offset += int64(n); n > 0 && err == io.EOF { //nolint:errorlint // io.EOF is never wrapped
		err = nil
	}
	return n, err
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	if len(p) == 0 && !f.isClosed() {
		return 0, nil
	}
	err = f.do("read", func(file *engine.File) (err error) {
		n, err = file.ReadAt(f.ctx, p, offset)
		return err
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// Write implements [io.Writer].
func (f *File) Write(p []byte) (n int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flag&os.O_APPEND == 0 {
		n, err = f.WriteAt(p, f.offset)
		f.offset += int64(n)
		return n, err
	}
	err = f.change("write", func(file *engine.File) error {
		offset, count, err := file.Append(f.ctx, p, false)
		if n = count; n > 0 {
			f.offset = offset + int64(n)
		}
		return err
	})
	return n, err
}

var errWriteAtInAppendMode = errors.New("the file was opened with O_APPEND")

// WriteAt implements [io.WriterAt]. It fails on a file opened with O_APPEND.
func (f *File) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.change("write", func(file *engine.File) (err error) {
		if f.flag&os.O_APPEND != 0 {
			return errWriteAtInAppendMode
		}
		n, err = file.WriteAt(f.ctx, p, offset)
		return err
	})
	return n, err
}

func (f *File) readOnly() bool { return f.flag&syscall.O_ACCMODE == os.O_RDONLY && !f.isClosed() }

// change runs an operation that alters the data.
func (f *File) change(op string, operation func(*engine.File) error) error {
	if f.readOnly() {
		return pathError(op, f.name, syscall.EBADF)
	}
	return f.do(op, func(file *engine.File) (err error) {
		if f.client.caller.UID != 0 {
			_, err = file.DropSetID(f.ctx, f.client.caller)
		}
		if err == nil {
			err = operation(file)
		}
		if err == nil && f.flag&syscall.O_DSYNC != 0 {
			err = file.Sync(f.ctx)
		}
		return err
	})
}

// Seek implements [io.Seeker]. whence may also be SEEK_DATA or SEEK_HOLE from
// golang.org/x/sys/unix. A directory can only be rewound.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.opened.File == nil && !f.isClosed() {
		if offset != 0 || whence != io.SeekStart {
			return 0, pathError("seek", f.name, syscall.EINVAL)
		}
		f.offset = 0
		return 0, nil
	}
	err := f.do("seek", func(file *engine.File) (err error) {
		switch whence {
		case io.SeekStart:
		case io.SeekCurrent:
			offset += f.offset
		case io.SeekEnd:
			var a engine.Attr
			a, err = f.client.engine.Stat(f.ctx, file.Ino())
			offset += a.GetSize()
		case unix.SEEK_DATA, unix.SEEK_HOLE:
			offset, err = file.Seek(f.ctx, offset, whence == unix.SEEK_HOLE)
		default:
			return syscall.EINVAL
		}
		if err == nil && offset < 0 {
			return syscall.EINVAL
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	f.offset = offset
	return offset, nil
}

// Stat describes the file, which may have lost its name.
func (f *File) Stat() (fs.FileInfo, error) {
	if f.isClosed() {
		return nil, pathError("stat", f.name, fs.ErrClosed)
	}
	a, err := f.client.engine.Stat(f.ctx, f.opened.ID())
	if err != nil {
		return nil, pathError("stat", f.name, err)
	}
	return newInfo(f.name, a), nil
}

// Truncate sets the file's size. It leaves the offset alone.
func (f *File) Truncate(size int64) error {
	if f.readOnly() {
		return pathError("truncate", f.name, syscall.EINVAL) // as ftruncate(2) does
	}
	return f.change("truncate", func(file *engine.File) error {
		_, err := file.Truncate(f.ctx, f.client.caller, size)
		return err
	})
}

// PunchHole makes length bytes at offset read as zeros, and frees their space.
// The size stays.
func (f *File) PunchHole(offset, length int64) error {
	return f.change("punch", func(file *engine.File) error { return file.Punch(f.ctx, offset, length, true) })
}

// CopyRange copies length bytes at from in source to offset in f, or fewer if
// source ends. Both files must belong to one Client. The data stays on the
// servers, and holes stay holes, unless a server is in trouble: then the rest goes
// through the client, and its holes are written as zeros.
func (f *File) CopyRange(offset int64, source *File, from, length int64) (n int64, err error) {
	err = f.change("copy", func(file *engine.File) (err error) {
		switch {
		case min(offset, from, length) < 0:
			return syscall.EINVAL
		case source.opened.File == nil:
			return syscall.EISDIR
		case f.flag&os.O_APPEND != 0:
			return errWriteAtInAppendMode
		case source.client != f.client:
			return syscall.EXDEV
		}
		if n, err = file.CopyFrom(f.ctx, source.opened.File, from, offset, length); errors.Is(err, syscall.EXDEV) {
			var rest int64
			rest, err = io.Copy(io.NewOffsetWriter(f, offset+n), io.NewSectionReader(source.WithContext(f.ctx), from+n, length-n))
			n += rest
		}
		return err
	})
	return n, err
}

// Sync returns once every replica has the file on its disk. Names are always
// on disk, so for a directory it does nothing.
func (f *File) Sync() error {
	if f.opened.File == nil && !f.isClosed() {
		return nil
	}
	return f.do("sync", func(file *engine.File) error { return file.Sync(f.ctx) })
}

// Close returns once every live replica has the data, and releases the file's
// locks. An error means that some write may be missing.
func (f *File) Close() error {
	if f.closed.Swap(true) {
		return pathError("close", f.name, fs.ErrClosed)
	}
	if f.opened.File == nil {
		return nil
	}
	return pathError("close", f.name, f.opened.File.Close(f.ctx))
}

// ReadDir implements [fs.ReadDirFile]. Entries come in the order in which they
// were made. One that exists throughout the listing is returned exactly once.
func (f *File) ReadDir(n int) (entries []fs.DirEntry, err error) {
	const pageSize = 1024
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.isClosed() {
		return nil, pathError("readdir", f.name, fs.ErrClosed)
	}
	e := f.client.engine
	for more := true; more && (n <= 0 || len(entries) < n); {
		limit := pageSize
		if n > 0 {
			limit = min(limit, n-len(entries))
		}
		page, err := e.ReadDir(f.ctx, f.client.caller, f.opened.ID(), uint64(f.offset), limit, true)
		if err != nil {
			return entries, pathError("readdir", f.name, err)
		}
		for _, entry := range page.Entries {
			a, _ := e.AttrOf(&page, entry)
			entries, f.offset = append(entries, dirEntry{info{string(entry.Name), a.Attr}, fileMode(entry.Type)}), int64(entry.Cookie)
		}
		more = page.More
	}
	if n > 0 && len(entries) == 0 {
		return nil, io.EOF
	}
	return entries, nil
}
