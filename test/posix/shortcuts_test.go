package posix

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// The mount's shortcuts must not show.
func TestShortcuts(t *testing.T) {
	runCases(t, map[string]twoMounts{
		"a name fetched ahead and removed elsewhere": func(t *testing.T, a, b string) {
			scanning(t, a, b, func(_, there string) error { return os.Remove(there) })
		},
		"a name fetched ahead and renamed elsewhere": func(t *testing.T, a, b string) {
			scanning(t, a, b, func(_, there string) error { return os.Rename(there, there+"-moved") })
		},
		"a name fetched ahead and removed here": func(t *testing.T, a, b string) {
			scanning(t, a, b, func(here, _ string) error { return os.Remove(here) })
		},
		"a name fetched ahead and renamed here": func(t *testing.T, a, b string) {
			scanning(t, a, b, func(here, _ string) error { return os.Rename(here, here+"-moved") })
		},
	})
}

// scanning looks names up in order on a, and has a later one taken away.
func scanning(t *testing.T, a, b string, takeAway func(here, there string) error) {
	name := func(dir string, i int) string { return fmt.Sprintf("%s/%d", dir, i) }
	for i := range 12 {
		write(t, name(b, i), fmt.Sprint(i))
	}
	for i := range 5 {
		stat(t, name(a, i))
	}
	tc.Check(t, takeAway(name(a, 6), name(b, 6)))
	open(t, name(a, 6), os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	tc.Equal(t, "the next file", read(t, name(a, 7)), "7")
}

func TestAWriteAndAMappingShareAPage(t *testing.T) {
	a := tc.Spawn(t, tc.Flags{InMemory: true, Servers: 1}).Mount("defaults").Dir
	writer := open(t, a+"/f", os.O_WRONLY|os.O_CREATE)
	tc.Check(t, writer.Truncate(block))
	reader := open(t, a+"/f", os.O_RDWR)
	mapped := tc.Must(unix.Mmap(fd(reader), 0, block, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))(t)
	defer func() { tc.Check(t, unix.Munmap(mapped)) }()
	for i := range 200 {
		text := fmt.Sprintf("%04d", i)
		together(t,
			func() error { return errorOf(writer.WriteAt([]byte(text), 0)) },
			repeat(1000, func(int) error { mapped[100]++; return nil }))
		tc.Check(t, reader.Sync())
		tc.Equal(t, "what is read", start(t, reader)[:4], text)
	}
}
