package posix

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestData(t *testing.T) {
	runCases(t, map[string]twoMounts{
		"HolesTakeNoSpace":       holesTakeNoSpace,
		"PunchFreesWholeBlocks":  punchFreesWholeBlocks,
		"DownAndUpGivesZeros":    downAndUpGivesZeros,
		"SharedMapping":          sharedMapping,
		"SyncWritesShowAtOnce":   syncWritesShowAtOnce,
		"DirectReadsSkipCaches":  directReadsSkipCaches,
		"Tmpfile":                tmpfile,
		"WritesDropSetIDBits":    writesDropSetIDBits,
		"StrangersKeepSetIDBits": strangersKeepSetIDBits,
	})
}

// runs returns the start and end of each run of data.
func runs(t *testing.T, f *os.File) (borders []int64) {
	for offset := int64(0); ; {
		data, err := unix.Seek(fd(f), offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return borders
		}
		tc.Check(t, err)
		offset = tc.Must(unix.Seek(fd(f), data, unix.SEEK_HOLE))(t)
		borders = append(borders, data, offset)
	}
}

func holesTakeNoSpace(t *testing.T, a, b string) {
	f := create(t, a+"/f")
	for _, offset := range []int64{3 * block, mebibyte - 1, 1 << 30} {
		tc.Must(f.WriteAt([]byte("xy"), offset))(t)
	}
	// The last run of a chunk ends with its last byte, and others with their block.
	want := []int64{3 * block, 4 * block, mebibyte - block, mebibyte + 1, 1 << 30, 1<<30 + 2}
	tc.Equal(t, "data before the close", runs(t, f), want)
	tc.Check(t, f.Close())
	f = open(t, b+"/f", os.O_RDONLY)
	tc.Equal(t, "data", runs(t, f), want)
	tc.Equal(t, "size", fstat(t, f).Size, 1<<30+2)
	tc.Equal(t, "space", fstat(t, f).Blocks*512, 4*block)
}

func punchFreesWholeBlocks(t *testing.T, a, b string) {
	const from, to = block + 1, 2*mebibyte + block + 1
	f, want := create(t, a+"/f"), tc.Bytes(4, 3*mebibyte)
	tc.Must(f.Write(want))(t)
	tc.Check(t, unix.Fallocate(fd(f), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, from, to-from))
	clear(want[from:to])
	for _, f := range []*os.File{f, open(t, b+"/f", os.O_RDONLY)} {
		tc.Equal(t, "data", runs(t, f), []int64{0, 2 * block, to - 1, 3 * mebibyte})
		tc.Equal(t, "space", fstat(t, f).Blocks*512, mebibyte+block)
		tc.Same(t, "content", []byte(read(t, f.Name())), want)
	}
}

func downAndUpGivesZeros(t *testing.T, a, b string) {
	for _, size := range []int64{0, 1, block + 1, mebibyte, mebibyte + 1} {
		want := tc.Bytes(5, 2*mebibyte+5)
		write(t, a+"/f", string(want))
		tc.Check(t, os.Truncate(b+"/f", size))
		tc.Check(t, os.Truncate(a+"/f", int64(len(want))))
		clear(want[size:])
		tc.Same(t, "content", []byte(read(t, b+"/f")), want)
		tc.Equal(t, "space", stat(t, b+"/f").Blocks*512, (size+block-1)/block*block)
	}
}

func sharedMapping(t *testing.T, a, b string) {
	f, want := create(t, a+"/f"), tc.Bytes(6, mebibyte+block+7)
	tc.Check(t, f.Truncate(int64(len(want))))
	memory, err := unix.Mmap(fd(f), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if errors.Is(err, unix.ENODEV) && strings.Contains(t.Name(), "direct_io") {
		t.Skip("before Linux 6.6, direct_io rules out shared mappings")
	}
	tc.Check(t, err)
	copy(memory, want)
	tc.Equal(t, "a read of what was stored", start(t, f), string(want[:100]))
	tc.Check(t, unix.Msync(memory, unix.MS_SYNC))
	tc.Same(t, "after msync", []byte(read(t, b+"/f")), want)

	tc.Must(f.WriteAt([]byte("written"), 0))(t)
	tc.Equal(t, "the mapping after a write", string(memory[:7]), "written")
	tc.Check(t, f.Close())
	copy(memory, "stored after close")
	tc.Check(t, unix.Munmap(memory))
	tc.Eventually(t, "the last store shows", func() bool { return strings.HasPrefix(read(t, b+"/f"), "stored after close") })
}

func syncWritesShowAtOnce(t *testing.T, a, b string) {
	for _, flags := range []int{unix.O_SYNC, unix.O_DSYNC, unix.O_SYNC | unix.O_APPEND, unix.O_SYNC | unix.O_DIRECT} {
		name := fmt.Sprint("/", flags)
		f, want := open(t, a+name, os.O_WRONLY|os.O_CREATE|flags), placed(tc.Bytes(7, 3*block), 0)
		for end := block; end <= len(want); end += block {
			tc.Must(f.Write(want[end-block : end]))(t)
			tc.Same(t, name, []byte(read(t, b+name)), want[:end])
		}
	}
}

func directReadsSkipCaches(t *testing.T, a, b string) {
	write(t, a+"/f", string(make([]byte, 2*mebibyte)))
	writer, reader := open(t, a+"/f", os.O_WRONLY|unix.O_DIRECT), open(t, b+"/f", os.O_RDONLY|unix.O_DIRECT)
	for i, length := range []int{block, 1, mebibyte + block, block} {
		want, got := placed(tc.Bytes(uint64(i), length), i), placed(make([]byte, length), 0)
		tc.Must(writer.WriteAt(want, block))(t)
		tc.Must(reader.ReadAt(got, block))(t)
		tc.Same(t, "content", got, want)
	}
}

func tmpfile(t *testing.T, a, b string) {
	link := func(f *os.File) error {
		return unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", fd(f)), unix.AT_FDCWD, a+"/f", unix.AT_SYMLINK_FOLLOW)
	}
	fails(t, "link after O_EXCL", link(open(t, a, os.O_RDWR|unix.O_TMPFILE|os.O_EXCL)), unix.ENOENT)
	f := open(t, a, os.O_RDWR|unix.O_TMPFILE)
	tc.Equal(t, "links at first", fstat(t, f).Nlink, 0)
	tc.Must(f.WriteString("whole"))(t)
	tc.Equal(t, "links", fstat(t, f).Nlink, 0)
	tc.Equal(t, "entries", len(tc.Must(os.ReadDir(b))(t)), 0)
	tc.Check(t, link(f))
	tc.Check(t, f.Close())
	tc.Equal(t, "content", read(t, b+"/f"), "whole")
	tc.Equal(t, "links", stat(t, b+"/f").Nlink, 1)
}

// The right to write is the descriptor's: the mode denies it to this writer.
func writesDropSetIDBits(t *testing.T, a, b string) {
	tc.NeedRoot(t)
	for _, flags := range []int{0, os.O_APPEND} {
		writer := asNobody("echo", "text")
		writer.Stdout = open(t, a+"/f", os.O_WRONLY|os.O_CREATE|flags)
		tc.Check(t, unix.Chmod(a+"/f", 0o6755))
		tc.Check(t, writer.Run())
		tc.Equal(t, "mode", fstat(t, open(t, b+"/f", os.O_RDONLY)).Mode&0o7777, 0o755)
	}
}

func strangersKeepSetIDBits(t *testing.T, a, _ string) {
	tc.NeedRoot(t)
	tc.Check(t, unix.Mknod(a+"/f", unix.S_IFREG, 0))
	tc.Check(t, unix.Chmod(a+"/f", 0o6777))
	tc.Equal(t, "chown(-1, -1) fails", asNobody("chown", "", a+"/f").Run() != nil, true)
	tc.Equal(t, "mode", stat(t, a+"/f").Mode&0o7777, 0o6777)
}

// The copies are made by cp: a descriptor in this process could leak into another
// test's fork, and make the program busy.
func TestProgramsRunFromTheMount(t *testing.T) {
	bothModes(t, func(t *testing.T, cluster *tc.Processes, option string) {
		a, b := cluster.Mount(option).Dir, cluster.Mount(option).Dir
		for program, want := range map[string]string{"echo": "x/y\n", "dirname": "x\n", "basename": "y\n"} {
			tc.Check(t, exec.Command("cp", tc.Must(exec.LookPath(program))(t), a+"/program").Run())
			run := &exec.Cmd{Path: b + "/program", Args: []string{program, "x/y"}}
			tc.Equal(t, program, string(tc.Must(run.Output())(t)), want)
		}
	})
}

// bytesMoved is how much a process has read and written, on sockets and /dev/fuse too.
func bytesMoved(t *testing.T, pid int) int {
	var in, out int
	tc.Must(fmt.Sscanf(read(t, fmt.Sprintf("/proc/%d/io", pid)), "rchar: %d\nwchar: %d", &in, &out))(t)
	return in + out
}

func TestPagesAreKeptWhileAFileIsUnchanged(t *testing.T) {
	cluster := tc.Spawn(t, tc.Flags{})
	a, b := cluster.Mount(), cluster.Mount("transport=tcp")
	for seed := range uint64(2) {
		data := tc.Bytes(seed, 4*mebibyte)
		write(t, a.Dir+"/f", string(data))
		// The kernel may drop pages for reasons of its own.
		tc.Eventually(t, "a read comes from the kernel's cache", func() bool {
			before := bytesMoved(t, b.PID())
			tc.Same(t, "the file", []byte(read(t, b.Dir+"/f")), data)
			return bytesMoved(t, b.PID())-before < mebibyte
		})
	}
}

func TestCopyFileRangeStaysOnTheServers(t *testing.T) {
	bothModes(t, func(t *testing.T, cluster *tc.Processes, option string) {
		a, b := cluster.Mount(option), cluster.Mount(option, "transport=tcp")
		data, source := tc.Bytes(8, 8*mebibyte), create(t, a.Dir+"/source")
		tc.Must(source.WriteAt(data, 0))(t)
		tc.Must(source.WriteAt(data, 16*mebibyte))(t)
		tc.Check(t, source.Close())
		want := slices.Concat(data, make([]byte, len(data)), data)
		for _, skip := range []int64{0, 1001} {
			name := fmt.Sprint("/copy", skip)
			source, target, before := open(t, b.Dir+"/source", os.O_RDONLY), create(t, b.Dir+name), bytesMoved(t, b.PID())
			for from := skip; from < int64(len(want)); {
				tc.Equal(t, "progress", tc.Must(unix.CopyFileRange(fd(source), &from, fd(target), nil, 1<<30, 0))(t) > 0, true)
			}
			tc.Check(t, target.Close())
			if moved := bytesMoved(t, b.PID()) - before; moved > mebibyte {
				t.Errorf("%d bytes went through the mount", moved)
			}
			tc.Same(t, "the copy", []byte(read(t, a.Dir+name)), want[skip:])
			tc.Equal(t, "the hole is kept", stat(t, a.Dir+name).Blocks*512 < 17*mebibyte, true)
		}
	})
}
