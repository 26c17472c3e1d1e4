package client_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// outcome keeps of an error what programs act on: its type and its cause.
func outcome(err error) string {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return "path error: " + cause(e.Err)
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok {
		return "link error: " + cause(e.Err)
	}
	return fmt.Sprint(err)
}

func cause(err error) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	}
	return err.Error()
}

func closed[F io.Closer](f F, err error) error {
	if err != nil {
		return err
	}
	return f.Close()
}

var awkwardPaths = []string{
	"", "file", "file/", "file/x", "file/.", "empty", "empty/", "full", "full/", "full/inner", "full/../file", "new", "new/", "new/x", "new/..",
	"tofile", "tofile/", "todir", "todir/inner", "dangling", "loop", "loop/x", "nul\x00", strings.Repeat("n", 256),
}

// twins is the same small tree in a cluster and in the working directory.
type twins struct {
	t *testing.T
	c *client.Client
	n int
}

// plant returns the path of a fresh tree, with a slash.
func (w *twins) plant() string {
	w.n++
	ctx, top := w.t.Context(), fmt.Sprint(w.n, "/")
	for _, dir := range []string{"empty", "full"} {
		tc.Check(w.t, errors.Join(os.MkdirAll(top+dir, 0o755), w.c.MkdirAll(ctx, top+dir, 0o755)))
	}
	for _, file := range []string{"file", "full/inner"} {
		tc.Check(w.t, errors.Join(os.WriteFile(top+file, nil, 0o644), w.c.WriteFile(ctx, top+file, nil, 0o644)))
	}
	for link, target := range map[string]string{"tofile": "file", "todir": "full", "dangling": "nowhere", "loop": "loop"} {
		tc.Check(w.t, errors.Join(os.Symlink(target, top+link), w.c.Symlink(ctx, target, top+link)))
	}
	return top
}

func listing(t *testing.T, tree fs.FS, top string) (lines []string) {
	tc.Check(t, fs.WalkDir(tree, strings.TrimSuffix(top, "/"), func(path string, d fs.DirEntry, err error) error {
		if err == nil {
			lines = append(lines, path+" "+tc.Must(d.Info())(t).Mode().String())
		}
		return err
	}))
	return lines
}

func TestPathOperationsEndAsInPackageOS(t *testing.T) {
	t.Chdir(t.TempDir())
	ctx, c, when := t.Context(), start(t).Client(nil), time.Unix(1e9, 0)
	type operation func(top, path string) (want, got error)
	opening := func(flag int) operation {
		return func(_, p string) (error, error) {
			return closed(os.OpenFile(p, flag, 0o666)), closed(c.OpenFile(ctx, p, flag, 0o666))
		}
	}
	// Package os refuses to rename onto any directory; the client is rename(2).
	renaming := func(from, to string) (want, got error) {
		if err := syscall.Rename(from, to); err != nil {
			want = &os.LinkError{Err: err}
		}
		return want, c.Rename(ctx, from, to)
	}
	w := &twins{t: t, c: c}
	for name, do := range map[string]operation{
		"Stat":     func(_, p string) (error, error) { return errOf(os.Stat(p)), errOf(c.Stat(ctx, p)) },
		"Lstat":    func(_, p string) (error, error) { return errOf(os.Lstat(p)), errOf(c.Lstat(ctx, p)) },
		"ReadDir":  func(_, p string) (error, error) { return errOf(os.ReadDir(p)), errOf(c.ReadDir(ctx, p)) },
		"ReadFile": func(_, p string) (error, error) { return errOf(os.ReadFile(p)), errOf(c.ReadFile(ctx, p)) },
		"Readlink": func(_, p string) (error, error) { return errOf(os.Readlink(p)), errOf(c.Readlink(ctx, p)) },
		"Create":   func(_, p string) (error, error) { return closed(os.Create(p)), closed(c.Create(ctx, p)) },
		"Mkdir":    func(_, p string) (error, error) { return os.Mkdir(p, 0o777), c.Mkdir(ctx, p, 0o777) },
		"MkdirAll": func(_, p string) (error, error) { return os.MkdirAll(p, 0o777), c.MkdirAll(ctx, p, 0o777) },
		"Remove":   func(_, p string) (error, error) { return os.Remove(p), c.Remove(ctx, p) },
		"Chmod":    func(_, p string) (error, error) { return os.Chmod(p, 0o750), c.Chmod(ctx, p, 0o750) },
		"Chown":    func(_, p string) (error, error) { return os.Chown(p, -1, -1), c.Chown(ctx, p, -1, -1) },
		"Lchown":   func(_, p string) (error, error) { return os.Lchown(p, -1, -1), c.Lchown(ctx, p, -1, -1) },
		"Chtimes":  func(_, p string) (error, error) { return os.Chtimes(p, when, when), c.Chtimes(ctx, p, when, when) },
		"Truncate": func(_, p string) (error, error) { return os.Truncate(p, 1), c.Truncate(ctx, p, 1) },
		"Symlink":  func(_, p string) (error, error) { return os.Symlink("x", p), c.Symlink(ctx, "x", p) },
		"Link to":  func(top, p string) (error, error) { return os.Link(top+"file", p), c.Link(ctx, top+"file", p) },
		"Link from": func(top, p string) (error, error) {
			to := top + "link" + fmt.Sprint(slices.Index(awkwardPaths, strings.TrimPrefix(p, top)))
			return os.Link(p, to), c.Link(ctx, p, to)
		},
		"O_EXCL": opening(os.O_RDWR | os.O_CREATE | os.O_EXCL), "O_WRONLY": opening(os.O_WRONLY),
		"O_NOFOLLOW": opening(syscall.O_NOFOLLOW), "O_DIRECTORY": opening(syscall.O_DIRECTORY),
		"Rename a file to":      func(top, p string) (error, error) { return renaming(top+"file", p) },
		"Rename a directory to": func(top, p string) (error, error) { return renaming(top+"full", p) },
		"Rename from":           func(top, p string) (error, error) { return renaming(p, top+"moved") },
	} {
		top := w.plant()
		planted := len(listing(t, os.DirFS("."), top))
		for _, path := range awkwardPaths {
			if path != "" {
				path = top + path
			}
			want, got := do(top, path)
			if outcome(got) != outcome(want) {
				t.Errorf("%s %.30q: got %s, want %s", name, path, outcome(got), outcome(want))
			}
			if got != nil && want != nil {
				continue
			}
			local, remote := listing(t, os.DirFS("."), top), listing(t, c.FS(ctx), top)
			if !slices.Equal(local, remote) {
				t.Errorf("%s %.30q left %q, want %q", name, path, remote, local)
			}
			if len(local) < planted || strings.HasPrefix(name, "Rename") || !slices.Equal(local, remote) {
				top = w.plant()
			}
		}
	}
}

// file is what os.File and client.File share.
type file interface {
	fs.ReadDirFile
	io.ReaderAt
	io.WriterAt
	io.WriteSeeker
	Truncate(int64) error
	Sync() error
	Name() string
}

func exercise(f file) (log []string) {
	note := func(what string, n int, err error) { log = append(log, fmt.Sprint(what, ": ", n, ", ", outcome(err))) }
	b := make([]byte, 4)
	for range 2 {
		for _, step := range []struct {
			what string
			do   func() (int, error)
		}{
			{"Read", func() (int, error) { return f.Read(b) }},
			{"Read nothing", func() (int, error) { return f.Read(nil) }},
			{"Write", func() (int, error) { return f.Write(b) }},
			{"ReadAt the end", func() (int, error) { return f.ReadAt(b, 8) }},
			{"ReadAt beyond", func() (int, error) { return f.ReadAt(b, 100) }},
			{"Truncate below zero", func() (int, error) { return 0, f.Truncate(-1) }},
			{"Truncate", func() (int, error) { return 0, f.Truncate(10) }},
			{"Seek below zero", func() (int, error) { return 0, errOf(f.Seek(-1, io.SeekStart)) }},
			{"Seek from nowhere", func() (int, error) { return 0, errOf(f.Seek(0, 99)) }},
			{"Rewind", func() (int, error) { return 0, errOf(f.Seek(0, io.SeekStart)) }},
			{"Stat", func() (int, error) { return 0, errOf(f.Stat()) }},
			{"Sync", func() (int, error) { return 0, f.Sync() }},
			{"Close", func() (int, error) { return 0, f.Close() }},
		} {
			n, err := step.do()
			note(f.Name()+": "+step.what, n, err)
		}
	}
	return log
}

func TestFileMethodsEndAsInPackageOS(t *testing.T) {
	t.Chdir(t.TempDir())
	ctx, c, data := t.Context(), start(t).Client(nil), []byte("0123456789")
	tc.Check(t, errors.Join(os.Mkdir("dir", 0o755), c.Mkdir(ctx, "dir", 0o755)))
	for name, flag := range map[string]int{"dir": os.O_RDONLY, "read": os.O_RDONLY, "write": os.O_WRONLY, "append": os.O_RDWR | os.O_APPEND, "sync": os.O_RDWR | os.O_SYNC} {
		if name != "dir" {
			tc.Check(t, errors.Join(os.WriteFile(name, data, 0o644), c.WriteFile(ctx, name, data, 0o644)))
		}
		want := exercise(tc.Must(os.OpenFile(name, flag, 0))(t))
		for i, got := range exercise(open(t, c, name, flag)) {
			if got != want[i] {
				t.Errorf("got %s; want %s", got, want[i])
			}
		}
	}
	f := open(t, c, "read", os.O_RDWR)
	is(t, "ReadDir of a file", errOf(f.ReadDir(1)), syscall.ENOTDIR)
	is(t, "ReadAt below zero", errOf(f.ReadAt(data, -1)), syscall.EINVAL)
	is(t, "WriteAt below zero", errOf(f.WriteAt(data, -1)), syscall.EINVAL)
	if errOf(open(t, c, "append", os.O_WRONLY|os.O_APPEND).WriteAt(data, 0)) == nil {
		t.Error("WriteAt works with O_APPEND")
	}
}

func TestDialNamesABadOption(t *testing.T) {
	cluster := start(t)
	for want, options := range map[string]client.Options{
		"pigeon": {Transport: "pigeon"}, "eager": {Registration: "eager"}, "negative": {BufferMemory: -1},
		"rules out RDMA": {Encrypt: true, Transport: client.TransportRDMA},
	} {
		if err := closed(client.Dial(t.Context(), cluster.ConfigFile, &options)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", options, err)
		}
	}
	is(t, "a missing file", closed(client.Dial(t.Context(), cluster.ConfigFile+"x", nil)), fs.ErrNotExist)
}
