package disk_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/furrowfs/furrow/internal/disk"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func TestFile(t *testing.T) {
	host, path := disk.OS{}, filepath.Join(t.TempDir(), "f")
	if _, err := host.Open(path, false); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a missing file: %v", err)
	}
	f, err := host.Open(path, true)
	check(t, err)
	defer f.Close()
	want := bytes.Repeat([]byte{1}, 20000)
	_, err = f.WriteAt(want, 0)
	check(t, err, f.Punch(100, 9000), f.Punch(19000, 5000), f.Sync(), host.SyncDir(filepath.Dir(path)))
	clear(want[100:9100])
	clear(want[19000:])
	got, err := os.ReadFile(path)
	length, _, sizeErr := f.Size()
	if check(t, err, sizeErr); !bytes.Equal(got, want) || length != 20000 {
		t.Errorf("punching left the wrong %d bytes", length)
	}
	check(t, host.Remove(path))
	if _, _, err := f.Size(); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("Size of a removed file: %v", err)
	}
}

func TestReplaceAfterAnInterruptedOne(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	check(t, os.WriteFile(path, []byte("old"), 0o644), os.WriteFile(path+".new", []byte("left over from a crash"), 0o600))
	check(t, disk.Replace(disk.OS{}, path, []byte("new")))
	got, err := os.ReadFile(path)
	info, statErr := os.Stat(path)
	all, dirErr := os.ReadDir(filepath.Dir(path))
	if check(t, err, statErr, dirErr); string(got) != "new" || info.Mode() != 0o600 || len(all) != 1 {
		t.Errorf("got %q with mode %v, among %v", got, info.Mode(), all)
	}
}

func TestLockKeepsOthersOut(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	first, err := disk.Lock(dir)
	check(t, err)
	if _, err := disk.Lock(dir); err == nil || !strings.Contains(err.Error(), dir+" is in use") {
		t.Errorf("a second lock: %v", err)
	}
	check(t, first.Close())
	second, err := disk.Lock(dir)
	check(t, err)
	check(t, second.Close())
}

func TestSpaceOf(t *testing.T) {
	dir := t.TempDir()
	if s, err := disk.SpaceOf(dir); err != nil || s.Total <= 0 || s.Free > s.Total {
		t.Errorf("got %+v, %v", s, err)
	}
	if _, err := disk.SpaceOf(dir + "/missing"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing directory: %v", err)
	}
}
