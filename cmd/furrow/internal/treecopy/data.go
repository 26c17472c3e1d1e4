package treecopy

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	segmentSize = 4 << 20
	maxSegments = 16
	// segmentsAtOnce is one file's share of them.
	segmentsAtOnce = 4
)

// write makes a file whole and durable, with what fill puts in it.
func (c *copier) write(ctx context.Context, name string, perm fs.FileMode, fill func(file) error) error {
	out, err := c.to.open(ctx, name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	if err = fill(out); err == nil {
		err = out.Sync()
	}
	return cmp.Or(err, out.Close())
}

func (c *copier) file(ctx context.Context, source, destination string, info fs.FileInfo) error {
	in, err := c.from.open(ctx, source, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer in.Close()
	return c.replace(ctx, destination, func(temporary string) error {
		if err := c.write(ctx, temporary, 0o600, func(out file) error { return c.data(ctx, in, out, info) }); err != nil {
			return err
		}
		return c.stamp(ctx, temporary, info)
	})
}

func (c *copier) data(ctx context.Context, in, out file, info fs.FileInfo) error {
	// A small file is read to its end, whatever it says of its size: those in /proc lie.
	if info.Size() <= segmentSize && !sparse(info) {
		return c.stream(ctx, io.NewSectionReader(in, 0, math.MaxInt64), out, min(int(info.Size())+512, segmentSize))
	}
	size, err := in.Seek(0, io.SeekEnd)
	parts, working := errgroup.WithContext(ctx)
	parts.SetLimit(segmentsAtOnce)
	var offset, end int64
	for err == nil && offset < size && working.Err() == nil {
		if offset >= end {
			next, stop, seekErr := nextData(in, offset, size, sparse(info))
			c.Copied(next - offset)
			if offset, end, err = next, stop, seekErr; offset >= end {
				break
			}
		}
		from, to := offset, min(end, offset-offset%segmentSize+segmentSize)
		parts.Go(func() error { return c.segment(in, out, from, to) })
		offset = to
	}
	if err = cmp.Or(parts.Wait(), err, ctx.Err()); err == nil && end < size || sparse(info) {
		err = cmp.Or(err, out.Truncate(size))
	}
	return err
}

func sparse(info fs.FileInfo) bool {
	st, ok := info.Sys().(*syscall.Stat_t)
	return ok && st.Blocks*512 < st.Size && st.Size > 4096
}

// nextData returns the first run of data from offset on; an empty one at the end.
func nextData(in file, offset, size int64, sparse bool) (start, end int64, err error) {
	if !sparse {
		return offset, size, nil
	}
	if start, err = in.Seek(offset, unix.SEEK_DATA); errors.Is(err, syscall.ENXIO) {
		return size, size, nil
	} else if err != nil {
		return offset, offset, err
	}
	end, err = in.Seek(start, unix.SEEK_HOLE)
	return min(start, size), min(end, size), err
}

func (c *copier) segment(in, out file, from, to int64) error {
	buf := slices.Grow((<-c.segments)[:0], int(to-from))[:to-from]
	defer func() { c.segments <- buf }()
	n, err := in.ReadAt(buf, from)
	if n == len(buf) {
		_, err = out.WriteAt(buf, from)
	} else if errors.Is(err, io.EOF) {
		err = errors.New("the source shrank while it was being copied")
	}
	c.Copied(int64(n))
	return err
}

func (c *copier) stream(ctx context.Context, in io.Reader, out file, bufferSize int) error {
	buf := make([]byte, bufferSize)
	for offset := int64(0); ctx.Err() == nil; {
		n, err := in.Read(buf)
		if _, err := out.WriteAt(buf[:n], offset); err != nil {
			return err
		}
		if c.Copied(int64(n)); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if offset += int64(n); n == len(buf) && n < segmentSize {
			buf = make([]byte, min(4*n, segmentSize))
		}
	}
	return ctx.Err()
}

// Stream copies all that source gives into a new file, with the permissions of the one that it replaces.
func Stream(ctx context.Context, source io.Reader, to Tree, destination string, o Options) error {
	existing, absent := to.Stat(ctx, destination)
	if absent == nil && existing.IsDir() {
		return &fs.PathError{Op: "copy a stream to", Path: destination, Err: syscall.EISDIR}
	}
	// A read from a terminal or a pipe cannot be interrupted, so it is left behind.
	relay, feed := io.Pipe()
	go func() {
		_, err := io.Copy(feed, source)
		feed.CloseWithError(err)
	}()
	defer relay.Close()
	defer context.AfterFunc(ctx, func() { feed.CloseWithError(ctx.Err()) })()
	c := newCopier(nil, to, o)
	return c.replace(ctx, destination, func(temporary string) error {
		fill := func(out file) error { return c.stream(ctx, relay, out, 64<<10) }
		if absent != nil {
			return c.write(ctx, temporary, 0o666, fill)
		}
		if err := c.write(ctx, temporary, 0o600, fill); err != nil {
			return err
		}
		return to.Chmod(ctx, temporary, existing.Mode().Perm())
	})
}
