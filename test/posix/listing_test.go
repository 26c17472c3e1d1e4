package posix

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestListings(t *testing.T) {
	everyStore(t, each(map[string]twoMounts{
		"UnderChange":      listingUnderChange,
		"OffsetsAreStable": offsetsAreStable,
		"WhileEmptying":    listingWhileEmptying,
		"OutlivesAChmod":   listingOutlivesAChmod,
	}))
}

// entry is a name, and what telldir gives after it.
type entry struct {
	name  string
	after int64
}

// nextEntries makes one small getdents call.
func nextEntries(t *testing.T, dir *os.File) (entries []entry) {
	const offsetAt, lengthAt, nameAt = 8, 16, 19
	buffer := make([]byte, 1024)
	for rest := buffer[:tc.Must(unix.Getdents(fd(dir), buffer))(t)]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint16(rest[lengthAt:]):] {
		name, _, _ := bytes.Cut(rest[nameAt:], []byte{0})
		entries = append(entries, entry{string(name), int64(binary.NativeEndian.Uint64(rest[offsetAt:]))})
	}
	return entries
}

// list reads to the end, and calls between after each batch.
func list(t *testing.T, dir *os.File, between func([]entry)) (all []entry) {
	for batch := nextEntries(t, dir); len(batch) > 0; batch = nextEntries(t, dir) {
		if all = append(all, batch...); between != nil {
			between(batch)
		}
	}
	return all
}

func populate(t *testing.T, dir, prefix string, count int) {
	together(t, repeat(count, func(i int) error { return unix.Mknod(fmt.Sprint(dir, "/", prefix, i), unix.S_IFREG|0o644, 0) }))
}

func listingUnderChange(t *testing.T, a, b string) {
	const count = 1500
	populate(t, a, "goes", 100)
	populate(t, a, "stays", count)
	step, seen := 0, map[string]int{}
	all := list(t, open(t, b, os.O_RDONLY), func([]entry) {
		dir := []string{a, b}[step%2]
		tc.Check(t, os.Remove(fmt.Sprint(dir, "/goes", step)))
		write(t, fmt.Sprint(dir, "/comes", step), "")
		write(t, dir+"/new", "")
		tc.Check(t, os.Rename(dir+"/new", fmt.Sprint(dir, "/stays", step*397%count)))
		step++
	})
	for _, e := range all {
		seen[e.name]++
		tc.Equal(t, "sightings of "+e.name, seen[e.name], 1)
	}
	for i := range count {
		tc.Equal(t, fmt.Sprint("sightings of stays", i), seen[fmt.Sprint("stays", i)], 1)
	}
}

func offsetsAreStable(t *testing.T, a, b string) {
	populate(t, a, "f", 600)
	dir := open(t, a, os.O_RDONLY)
	all := list(t, dir, nil)
	tc.Equal(t, "entries", len(all), 602)
	gone := all[300]
	tc.Check(t, os.Remove(b+"/"+gone.name))
	for _, dir := range []*os.File{dir, open(t, b, os.O_RDONLY)} {
		for _, i := range []int{500, 0, 300, 1, 601, 257} {
			tc.Must(unix.Seek(fd(dir), all[i].after, io.SeekStart))(t)
			want := slices.DeleteFunc(slices.Clone(all[i+1:]), func(e entry) bool { return e == gone })
			tc.Equal(t, fmt.Sprint("what follows entry ", i), fmt.Sprint(list(t, dir, nil)), fmt.Sprint(want))
		}
	}
	write(t, b+"/late", "")
	tc.Must(unix.Seek(fd(dir), 0, io.SeekStart))(t)
	tc.Equal(t, "a rewind shows a new name", slices.ContainsFunc(list(t, dir, nil), func(e entry) bool { return e.name == "late" }), true)
}

func listingWhileEmptying(t *testing.T, a, _ string) {
	populate(t, a, "f", 600)
	list(t, open(t, a, os.O_RDONLY), func(batch []entry) {
		for _, e := range batch {
			if e.name[0] != '.' {
				tc.Check(t, unix.Unlink(a+"/"+e.name))
				tc.Equal(t, "the name is gone", errors.Is(errorOf(os.Lstat(a+"/"+e.name)), unix.ENOENT), true)
			}
		}
	})
	tc.Check(t, unix.Rmdir(a))
}

func listingOutlivesAChmod(t *testing.T, a, _ string) {
	tc.NeedRoot(t)
	tc.NeedCommands(t, "perl")
	write(t, a+"/f", "")
	tc.Check(t, os.Chown(a, nobody, nobody))
	out, err := asNobody("perl", "-e", `opendir D, $ARGV[0] or die; chmod 0, $ARGV[0] or die; print join " ", readdir D; opendir E, $ARGV[0] and die`, a).Output()
	tc.Check(t, err)
	tc.Equal(t, "entries", string(out), ". .. f")
}
