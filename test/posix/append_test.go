package posix

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

const appending = os.O_WRONLY | os.O_CREATE | os.O_APPEND

func TestAppends(t *testing.T) {
	runCases(t, map[string]twoMounts{
		"FromBothMounts":          appendsFromBothMounts,
		"WhileListing":            appendsWhileListing,
		"OfAMebibyteStayWhole":    largeAppendsStayWhole,
		"AfterARemoteTruncate":    appendsAfterARemoteTruncate,
		"RacingARemoteTruncate":   appendsRacingARemoteTruncate,
		"FollowerSeesATruePrefix": followerSeesATruePrefix,
	})
}

// appender returns a job that appends count records, and closes the file.
func appender(t *testing.T, path string, count int, record func(i int) []byte) func() error {
	f := open(t, path, appending)
	return func() error {
		return errors.Join(repeat(count, func(i int) error { return errorOf(f.Write(record(i))) })(), f.Close())
	}
}

func appendsFromBothMounts(t *testing.T, a, b string) {
	lines := func(dir, tag string) func() error {
		return appender(t, dir+"/log", 500, func(i int) []byte { return fmt.Appendln(nil, tag, i) })
	}
	together(t, lines(a, "a"), lines(b, "b"), lines(b, "c"))
	next := map[string]int{}
	for line := range strings.Lines(read(t, a+"/log")) {
		tag := line[:1]
		tc.Equal(t, "line", line, fmt.Sprintln(tag, next[tag]))
		next[tag]++
	}
	tc.Equal(t, "lines", next, map[string]int{"a": 500, "b": 500, "c": 500})
}

func appendsWhileListing(t *testing.T, a, b string) {
	together(t, repeat(300, func(int) error {
		f, err := os.OpenFile(a+"/log", appending, 0o644)
		if err != nil {
			return err
		}
		return errors.Join(errorOf(f.WriteString("x")), f.Close())
	}), repeat(300, func(int) error {
		entries, err := os.ReadDir(a)
		for _, entry := range entries {
			err = errors.Join(err, errorOf(entry.Info()))
		}
		return err
	}))
	tc.Equal(t, "content", read(t, b+"/log"), strings.Repeat("x", 300))
}

// The kernel splits a mebibyte that does not start on a page into two requests.
func largeAppendsStayWhole(t *testing.T, a, b string) {
	const each = 12
	records := func(dir string, tag byte, offset int) func() error {
		record := placed(bytes.Repeat([]byte{tag}, mebibyte), offset)
		return appender(t, dir+"/log", each, func(int) []byte { return record })
	}
	together(t, records(a, 'a', 1), records(b, 'b', block-1), records(b, 'c', 0))
	counts := map[byte]int{}
	for record := range slices.Chunk([]byte(read(t, a+"/log")), mebibyte) {
		tc.Same(t, "a record", record, bytes.Repeat(record[:1], mebibyte))
		counts[record[0]]++
	}
	tc.Equal(t, "records", counts, map[byte]int{'a': each, 'b': each, 'c': each})
}

// This is logrotate's copytruncate.
func appendsAfterARemoteTruncate(t *testing.T, a, b string) {
	f := open(t, a+"/log", appending)
	for i := range 6 {
		tc.Must(f.WriteString("before the truncate"))(t)
		if i%2 == 0 {
			tc.Check(t, os.Truncate(b+"/log", 0))
		} else {
			write(t, b+"/log", "")
		}
		tc.Must(f.WriteString("after"))(t)
		tc.Check(t, f.Sync())
		tc.Equal(t, "content", read(t, b+"/log"), "after")
	}
}

func appendsRacingARemoteTruncate(t *testing.T, a, b string) {
	const count, width = 5000, 8
	record := func(i int) []byte { return fmt.Appendf(nil, "%07d\n", i) }
	together(t, appender(t, a+"/log", count, record), repeat(10, func(int) error { return os.Truncate(b+"/log", 0) }))
	got, want := read(t, b+"/log"), []byte{}
	for i := count - len(got)/width; i < count; i++ {
		want = append(want, record(i)...)
	}
	tc.Same(t, "what the last truncate left", []byte(got), want)
}

func followerSeesATruePrefix(t *testing.T, a, b string) {
	const piece, count = 70_001, 100
	want := tc.Bytes(3, piece*count)
	writer, follower := create(t, a+"/f"), open(t, b+"/f", os.O_RDONLY)
	_, written := onThread(repeat(count, func(i int) error {
		if _, err := writer.Write(want[i*piece:][:piece]); err != nil || i%7 != 0 {
			return err
		}
		return writer.Sync()
	}))
	// The last pieces are neither synced nor closed, and must still arrive.
	var got []byte
	tc.Eventually(t, "the follower has it all", func() bool {
		got = append(got, tc.Must(io.ReadAll(follower))(t)...)
		tc.Same(t, "the prefix", got, want[:min(len(got), len(want))])
		return len(got) == len(want)
	})
	tc.Check(t, <-written)
}
