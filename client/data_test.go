package client_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/size"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func moved(c *client.Client) int {
	s := c.Stats()
	return int(s.SocketBytes + s.ShmBytes + s.StaticBytes + s.DynamicBytes + s.BufferBytes)
}

func TestReaderContract(t *testing.T) {
	eachTransport(t, func(t *testing.T, _ *tc.Cluster, c *client.Client) {
		data := tc.Bytes(1, 300)
		tc.Check(t, c.WriteFile(t.Context(), "f", data, 0o644))
		tc.Check(t, iotest.TestReader(open(t, c, "f", os.O_RDONLY), data))
	})
}

// model is a file's content.
type model []byte

func (m *model) resize(n int) { *m = append(*m, make([]byte, max(n-len(*m), 0))...)[:n] }

func (m model) part(offset, n int) []byte { return m[min(offset, len(m)):min(offset+n, len(m))] }

func (m *model) write(offset int, data []byte) {
	m.resize(max(len(*m), offset+len(data)))
	copy((*m)[offset:], data)
}

func TestFileAgreesWithAModel(t *testing.T) {
	eachTransport(t, func(t *testing.T, cluster *tc.Cluster, c *client.Client) {
		other, noise := cluster.Client(nil), tc.Bytes(1, 3*size.MiB)
		for seed := range uint64(3) {
			r, name := rand.New(rand.NewPCG(seed, 1)), fmt.Sprint("f", seed)
			files := []*client.File{open(t, c, name, os.O_RDWR|os.O_CREATE), open(t, c, name, os.O_RDWR), open(t, c, name, os.O_RDWR|syscall.O_DIRECT)}
			// Each descriptor mostly goes on where it was, which starts readahead and gathering.
			var next [3]int
			var m model
			for step := range 120 {
				which := r.IntN(len(files))
				f, offset, n, repeat := files[which], next[which], 1+r.IntN(1<<(7+r.IntN(11))), 1+r.IntN(8)
				if r.IntN(3) == 0 || offset > 4*size.MiB {
					offset = max(r.IntN(4)*size.MiB+r.IntN(3)*(r.IntN(200000)-100000), 0)
				}
				if r.IntN(8) == 0 {
					n, repeat = size.MiB+r.IntN(2)*r.IntN(size.MiB), 1
				}
				what := fmt.Sprintf("seed %d, step %d", seed, step)
				switch kind := r.IntN(20); {
				case kind < 7:
					for ; repeat > 0; repeat, offset = repeat-1, offset+n {
						data := noise[r.IntN(size.MiB):][:n]
						tc.Must(f.WriteAt(data, int64(offset)))(t)
						m.write(offset, data)
					}
				case kind < 16:
					for got := make([]byte, n); repeat > 0; repeat, offset = repeat-1, offset+n {
						count, err := f.ReadAt(got, int64(offset))
						if tc.Same(t, what, got[:count], m.part(offset, n)); errors.Is(err, io.EOF) != (count < n) {
							t.Fatalf("%s: read %d of %d: %v", what, count, n, err)
						}
					}
				case kind == 16:
					tc.Check(t, f.Truncate(int64(offset)))
					m.resize(offset)
				case kind == 17:
					tc.Check(t, f.PunchHole(int64(offset), int64(n)))
					clear(m.part(offset, n))
				case kind == 18:
					tc.Check(t, f.Sync())
					tc.Same(t, what+", elsewhere", tc.Must(other.ReadFile(t.Context(), name))(t), m)
				default:
					if end := tc.Must(f.Seek(0, io.SeekEnd))(t); end != int64(len(m)) {
						t.Fatalf("%s: the size is %d, want %d", what, end, len(m))
					}
				}
				next[which] = offset
			}
			tc.Check(t, errors.Join(files[0].Close(), files[1].Close(), files[2].Close()))
			tc.Same(t, name, tc.Must(other.ReadFile(t.Context(), name))(t), m)
		}
	})
}

func TestOnlySequentialReadsFetchAhead(t *testing.T) {
	eachTransport(t, func(t *testing.T, cluster *tc.Cluster, c *client.Client) {
		const block, blocks = 4096, 1024
		data, got := tc.Bytes(1, block*blocks), make([]byte, block)
		tc.Check(t, cluster.Client(nil).WriteFile(t.Context(), "f", data, 0o644))
		f := open(t, c, "f", os.O_RDONLY)
		for i := range 100 {
			offset := i * 389 % blocks * block
			tc.Must(f.ReadAt(got, int64(offset)))(t)
			tc.Same(t, "a random read", got, data[offset:][:block])
		}
		if moved(c) != 100*block {
			t.Errorf("random reads of %d bytes fetched %d", 100*block, moved(c))
		}
		for range 100 {
			tc.Must(f.Read(got))(t)
		}
		tc.Eventually(t, "more is fetched than was read", func() bool { return moved(c) > 200*block })
	})
}

func TestBufferMovesByTheNamedTransport(t *testing.T) {
	eachTransport(t, func(t *testing.T, _ *tc.Cluster, c *client.Client) {
		const half = 2 * size.MiB
		buffer, f := tc.Must(c.NewBuffer(2*half))(t), open(t, c, "f", os.O_RDWR|os.O_CREATE)
		b := buffer.Bytes()
		tc.Same(t, "a new buffer", b, make([]byte, 2*half))
		copy(b, tc.Bytes(1, half))
		tc.Must(f.Write(b[:half]))(t)
		tc.Check(t, f.Sync())
		tc.Must(f.ReadAt(b[half:], 0))(t)
		tc.Same(t, "the second half", b[half:], b[:half])
		tc.Check(t, errors.Join(buffer.Close(), buffer.Close()))
		is(t, "a negative size", errOf(c.NewBuffer(-1)), syscall.EINVAL)
		s := c.Stats()
		link := s.Links[0]
		carried := map[client.Transport]uint64{client.TransportTCP: s.SocketBytes, client.TransportShm: s.ShmBytes}[link.Transport]
		if !strings.HasSuffix(t.Name(), string(link.Transport)) || link.Reason == "" || carried != 2*half {
			t.Errorf("got %+v", s)
		}
	})
}

func TestCopyRangeAndHoles(t *testing.T) {
	eachTransport(t, func(t *testing.T, cluster *tc.Cluster, c *client.Client) {
		const start = 2 * size.MiB
		data, source := tc.Bytes(1, size.MiB+5000), open(t, c, "source", os.O_RDWR|os.O_CREATE)
		tc.Must(source.WriteAt(data, start))(t)
		for _, offset := range []int64{0, 777} {
			f := open(t, c, fmt.Sprint("copy", offset), os.O_RDWR|os.O_CREATE)
			if n := tc.Must(f.CopyRange(offset, source, 0, 1<<30))(t); n != int64(start+len(data)) {
				t.Errorf("copied %d bytes", n)
			}
			tc.Same(t, f.Name(), tc.Must(io.ReadAll(f))(t), slices.Concat(make([]byte, offset+start), data))
		}
		f := open(t, c, "copy0", os.O_RDWR)
		if first, hole := tc.Must(f.Seek(0, unix.SEEK_DATA))(t), tc.Must(f.Seek(start, unix.SEEK_HOLE))(t); first != start || hole != int64(start+len(data)) {
			t.Errorf("the data is from %d to %d", first, hole)
		}
		is(t, "data beyond the end", errOf(f.Seek(1<<30, unix.SEEK_DATA)), syscall.ENXIO)
		is(t, "from another client", errOf(f.CopyRange(0, open(t, cluster.Client(nil), "source", os.O_RDONLY), 0, 1)), syscall.EXDEV)
		is(t, "from a write-only file", errOf(f.CopyRange(0, open(t, c, "source", os.O_WRONLY), 0, 1)), syscall.EBADF)
		is(t, "a negative length", errOf(f.CopyRange(0, source, 0, -1)), syscall.EINVAL)
		is(t, "onto itself", errOf(f.CopyRange(1, f, 0, 2)), syscall.EINVAL)
		tc.Equal(t, "what is copied behind itself", tc.Must(f.CopyRange(int64(start+len(data)), f, start, 1<<62))(t), int64(len(data)))
		is(t, "a negative hole", f.PunchHole(-1, 5), syscall.EINVAL)
		tc.Check(t, source.Close())
		is(t, "from a closed file", errOf(f.CopyRange(0, source, 0, 1)), os.ErrClosed)
	})
}
