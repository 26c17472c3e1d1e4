package cli

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// snapshot describes all that a copy must keep.
func snapshot(t *testing.T, top string) string {
	var b strings.Builder
	tc.Check(t, filepath.Walk(top, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		fmt.Fprintf(&b, "\n%q %v", strings.TrimPrefix(path, top), info.Mode())
		if info.Mode()&fs.ModeSymlink != 0 {
			fmt.Fprintf(&b, " %q", tc.Must(os.Readlink(path))(t))
			return nil
		}
		if fmt.Fprint(&b, " ", info.ModTime().UnixNano()); !info.IsDir() {
			fmt.Fprint(&b, " ", info.Size(), crc32.ChecksumIEEE(tc.Must(os.ReadFile(path))(t)))
		}
		return nil
	}))
	return b.String()
}

func TestTreeComesBackTheSame(t *testing.T) {
	s := spawn(t, tc.Flags{Servers: 2})
	s.ok("policy", "set", "/", "chunk_size=1M")
	in := s.Dir + "/in"
	tc.Check(t, os.MkdirAll(in+"/a/empty", 0o750))
	for i, name := range []string{"empty", "-rf", " spaced ", "line\nbreak", "\xff\xfe", "日本語", strings.Repeat("n", 255), "a/large"} {
		path := in + "/" + name
		tc.Check(t, errors.Join(os.WriteFile(path, tc.Bytes(1, i*i*i*i*i*300), 0o600), os.Chmod(path, fs.FileMode(0o400+i*0o41)), os.Chtimes(path, time.Time{}, time.Unix(int64(i)*1e8, 123))))
	}
	holes := tc.Must(os.Create(in + "/holes"))(t)
	tc.Must(holes.WriteAt([]byte("island"), 9<<20))(t)
	tc.Check(t, errors.Join(holes.Truncate(20<<20), holes.Close(), os.Symlink("a/large", in+"/link"), os.Symlink("/no\xffwhere", in+"/dangling"), os.Chmod(in+"/a/empty", 0o555|fs.ModeSticky)))
	want := snapshot(t, in)

	equal(t, s.ok("put", in, "/tree"), "")
	s.ok("get", "/tree", s.Dir+"/out")
	equal(t, snapshot(t, s.Dir+"/out"), want)
	stored := decode[struct {
		Allocated int64 `json:"allocated_bytes"`
	}](t, s.ok("stat", "--json", "/tree/holes")).Allocated
	if local := tc.Must(os.Stat(s.Dir+"/out/holes"))(t).Sys().(*syscall.Stat_t).Blocks * 512; max(stored, local) > 4<<20 {
		t.Errorf("the holes were filled: %d bytes in the cluster, %d here", stored, local)
	}

	top := decode[struct{ Mode string }](t, s.ok("stat", "--json", "/")).Mode
	// Into a directory, and then once more over the first copy.
	for range 2 {
		s.ok("put", "--transport", "tcp", "-j", "2", in+"/", "/")
		s.ok("get", "/in", s.Dir+"/out")
	}
	equal(t, snapshot(t, s.Dir+"/out/in"), want)

	s.ok("put", in+"/a/.", "/")
	contains(t, s.ok("ls"), "large")
	contains(t, s.ok("stat", "/"), top)

	// What a directory inherits in a group's tree, it keeps.
	shared := s.Dir + "/shared"
	tc.Check(t, errors.Join(os.Mkdir(shared, 0o755), os.Chmod(shared, 0o775|fs.ModeSetgid)))
	s.ok("get", "/tree/a/empty", shared)
	equal(t, tc.Must(os.Stat(shared+"/empty"))(t).Mode(), fs.ModeDir|fs.ModeSetgid|fs.ModeSticky|0o555)
}

func TestStreams(t *testing.T) {
	s, data := spawn(t, tc.Flags{}), tc.Bytes(1, 5<<20+1)
	s.write("/f", data)
	s.write("/empty", nil)
	tc.Same(t, "get -", []byte(s.ok("get", "/f", "-")), data)
	tc.Same(t, "get /dev/stdout", []byte(s.ok("get", "/f", "/dev/stdout")), data)
	equal(t, len(s.ok("cat", "/f", "/empty", "/f")), 2*len(data))
	s.fails(1, "is a directory", "put", "-", "/")

	tc.Check(t, tc.Dial(t, s.ConfigFile, nil).Chmod(t.Context(), "/f", 0o640))
	s.write("/f", []byte("secret"))
	contains(t, s.ok("stat", "--json", "/f"), `"size":6,`, `"mode":"0640"`)

	for _, command := range []string{"cat /f", "credential issue host piped -"} {
		piped := exec.Command(tc.Binary(), append(strings.Fields(command), "--config", "/dev/stdin")...)
		piped.Stdin = strings.NewReader(string(tc.Must(os.ReadFile(s.ConfigFile))(t)))
		contains(t, string(tc.Must(piped.Output())(t)), "secret")
	}
}

func TestCopyLeavesOutItself(t *testing.T) {
	s := spawn(t, tc.Flags{})
	mount := s.Mount().Dir
	s.ok("mkdir", "/d")
	s.write("/d/f", []byte("data"))
	s.fails(1, "the copy itself", "put", mount+"/d", "/d/in")
	equal(t, s.ok("ls", "/d/in"), "f\n")
	s.fails(1, "the copy itself", "get", "/d", mount+"/d/in/out")
	equal(t, s.ok("ls", "/d/in/out")+s.ok("ls", "/d/in/out/in"), "f\nin\nf\n")
}

func TestFailedCopyNamesTheFile(t *testing.T) {
	s := spawn(t, tc.Flags{})
	in := s.Dir + "/in"
	tc.Check(t, errors.Join(os.Mkdir(in, 0o755), os.WriteFile(in+"/f", nil, 0o644), syscall.Mkfifo(in+"/pipe", 0o644)))
	s.fails(1, in+"/pipe", "put", in, "/d")
	equal(t, s.ok("ls", "/d"), "f\n")
	s.fails(1, in+"/nothing: no such file", "put", in+"/nothing", "/")
	s.fails(1, "/nowhere/f: no such file", "put", in+"/f", "/nowhere/f")
	s.fails(1, "/nothing: no such file", "get", "/nothing", in)
	s.fails(1, "/d/f: not a directory", "put", in, "/d/f")
	s.fails(1, `no gfsd is named "s9"`, "put", "--near", "s9", in+"/f", "/")
	s.ok("mkdir", "/f")
	s.fails(1, "copy to /f: is a directory", "put", in+"/f", "/")
	equal(t, s.ok("ls"), "d\nf\n")
}

func TestInterruptedPutLeavesTheOldFile(t *testing.T) {
	s := spawn(t, tc.Flags{})
	s.write("/f", []byte("old"))
	source, feed, err := os.Pipe()
	tc.Check(t, err)
	defer source.Close()
	defer feed.Close()
	put := tc.NewProcess(t, tc.Binary(), "put", "--config", s.ConfigFile, "-", "/f")
	put.Prepare = func(cmd *exec.Cmd) { cmd.Stdin = source }
	put.Launch()
	tc.Must(feed.Write(tc.Bytes(1, 3<<20)))(t)
	contains(t, s.ok("ls"), ".part")
	put.Signal(syscall.SIGINT)
	equal(t, put.Wait(), 1)
	equal(t, put.Output(), "furrow: interrupted\n")
	equal(t, s.ok("ls"), "f\n")
	equal(t, s.ok("cat", "/f"), "old")
}

func TestInterruptedGetLeavesNothing(t *testing.T) {
	s, out := spawn(t, tc.Flags{}), t.TempDir()
	s.write("/f", tc.Bytes(1, 1<<20))
	s.Servers[0].Stop() // so that the copy cannot finish
	get := tc.NewProcess(t, tc.Binary(), "get", "--config", s.ConfigFile, "/f", out)
	get.Launch()
	tc.Eventually(t, "the copy has begun", func() bool { return len(tc.Must(os.ReadDir(out))(t)) > 0 })
	get.Signal(syscall.SIGTERM)
	equal(t, get.Wait(), 1)
	equal(t, len(tc.Must(os.ReadDir(out))(t)), 0)
}
