package model

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

const block, chunk = 4096, 1 << 20

// file is one file, open in several ways.
type file struct {
	path                               string
	plain, other, appender, unbuffered int
	// local is set on tmpfs, which lacks some calls.
	local bool
}

func (f *file) open(t *testing.T) {
	open := func(flags int) int {
		return tc.Must(unix.Open(f.path, unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC|flags, 0o644))(t)
	}
	f.plain, f.other, f.appender = open(0), open(0), open(unix.O_APPEND)
	if f.local {
		f.unbuffered = open(0)
	} else {
		f.unbuffered = open(unix.O_DIRECT)
	}
}

func (f *file) close(t *testing.T) {
	for _, fd := range []int{f.plain, f.other, f.appender, f.unbuffered} {
		tc.Check(t, unix.Close(fd))
	}
}

func size(fd int) (int64, error) {
	var st unix.Stat_t
	err := unix.Fstat(fd, &st)
	return st.Size, err
}

// contents is a round of the test of file data.
type contents struct {
	*round
	mount, local *file
	// elsewhere is the file's path on a second mount.
	elsewhere string
	canMap    bool
}

func TestData(t *testing.T) {
	everyMode(t, func(t *testing.T, m mode) {
		cluster := tc.Spawn(t, tc.Flags{InMemory: true, Meta: m.metaFlags, Servers: 2, ChunkSize: chunk})
		first, second, local := cluster.Mount(m.option), cluster.Mount(m.option), reference(t)
		m.rounds(t, 6, func(r *round) {
			c := &contents{round: r, mount: &file{path: first.Dir + "/" + r.name}, local: &file{path: local + "/" + r.name, local: true}, elsewhere: second.Dir + "/" + r.name}
			c.mount.open(t)
			c.local.open(t)
			// Before Linux 6.6, direct_io rules out shared mappings.
			probe, err := unix.Mmap(c.mount.plain, 0, block, unix.PROT_READ, unix.MAP_SHARED)
			if c.canMap = m.option != "direct_io" || !errors.Is(err, unix.ENODEV); c.canMap {
				tc.Check(t, errors.Join(err, unix.Munmap(probe)))
			}
			for range 5 {
				for range 60 {
					c.step()
				}
				c.reopen()
			}
			for _, f := range []*file{c.mount, c.local} {
				f.close(t)
				tc.Check(t, os.Remove(f.path))
			}
		})
	})
}

func (c *contents) reopen() {
	c.note("reopen")
	c.mount.close(c.t)
	want := tc.Must(os.ReadFile(c.local.path))(c.t)
	tc.Same(c.t, "on the second mount", tc.Must(os.ReadFile(c.elsewhere))(c.t), want)
	if c.IntN(2) == 0 {
		tc.Same(c.t, "on the first mount", tc.Must(os.ReadFile(c.mount.path))(c.t), want)
	}
	c.mount.open(c.t)
}

// offset is near the border of a block, which is near that of a chunk.
func (c *contents) offset() int64 {
	return max(c.Int64N(4)*chunk+(c.Int64N(5)-2)*block+pick(c.round, 0, 0, -1, 1, c.Int64N(block)), 0)
}

func (c *contents) length() int64 {
	return pick(c.round, 1, block-1, block, block+1, 1+c.Int64N(4*block), 1+c.Int64N(4*block), 1+c.Int64N(chunk/4), chunk+c.Int64N(3*block)-block)
}

func (c *contents) step() {
	offset, length := c.offset(), c.length()
	name, run := c.operation(offset, length)
	c.note("%s at %d, %d bytes", name, offset, length)
	c.agree("the result", outcome(run(c.mount)), outcome(run(c.local)))
	if c.IntN(3) == 0 {
		c.agree("the size", outcome(size(c.mount.plain)), outcome(size(c.local.plain)))
	}
}

func (c *contents) operation(offset, length int64) (string, func(*file) (any, error)) {
	data, way := tc.Bytes(c.Uint64(), int(length)), c.IntN(4)
	fd := func(f *file) int { return []int{f.plain, f.plain, f.other, f.unbuffered}[way] }
	switch kind := c.IntN(20); {
	case kind < 5:
		return fmt.Sprint("pwrite through ", way), func(f *file) (any, error) { return unix.Pwrite(fd(f), data, offset) }
	case kind < 6:
		return "append", func(f *file) (any, error) { return unix.Write(f.appender, data) }
	case kind < 8:
		return "truncate", func(f *file) (any, error) {
			if way == 0 {
				return nil, unix.Truncate(f.path, offset)
			}
			return nil, unix.Ftruncate(fd(f), offset)
		}
	case kind < 10:
		const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
		mode := pick[uint32](c.round, punch, punch, 0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE)
		return fmt.Sprint("fallocate ", mode), func(f *file) (any, error) {
			if f.local && mode == unix.FALLOC_FL_ZERO_RANGE {
				_, err := unix.Pwrite(fd(f), make([]byte, length), offset)
				return nil, err
			}
			return nil, unix.Fallocate(fd(f), mode, offset, length)
		}
	case kind < 11:
		return "fsync", func(f *file) (any, error) { return nil, unix.Fsync(fd(f)) }
	case kind < 12:
		to := c.offset()
		return fmt.Sprint("copy to ", to), func(f *file) (any, error) {
			from, to := offset, to
			return unix.CopyFileRange(f.other, &from, f.plain, &to, int(length), 0)
		}
	case kind < 15 && c.canMap:
		return fmt.Sprint("mmap ", way), func(f *file) (any, error) { return f.mapped(offset, data, way > 0, way == 1) }
	}
	return fmt.Sprint("pread through ", way), func(f *file) (any, error) {
		count, err := unix.Pread(fd(f), data, offset)
		return fmt.Sprint(count, " bytes, sum ", crc32.ChecksumIEEE(data[:max(count, 0)])), err
	}
}

// mapped returns the sum of a range as a shared mapping shows it, and then perhaps overwrites it.
func (f *file) mapped(offset int64, data []byte, write, sync bool) (sum uint32, err error) {
	end, err := size(f.plain)
	if end = min(end, offset+int64(len(data))); err != nil || end <= offset {
		return 0, err
	}
	start := offset - offset%int64(os.Getpagesize())
	memory, err := unix.Mmap(f.plain, start, int(end-start), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return 0, err
	}
	if sum = crc32.ChecksumIEEE(memory[offset-start:]); write {
		copy(memory[offset-start:], data)
	}
	if sync {
		err = unix.Msync(memory, unix.MS_SYNC)
	}
	return sum, errors.Join(err, unix.Munmap(memory))
}
