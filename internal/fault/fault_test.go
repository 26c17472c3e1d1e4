package fault

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/internal/pb"
)

func TestErrorsCrossTheWire(t *testing.T) {
	for _, c := range []struct {
		err   error
		errno syscall.Errno
		kind  Kind
	}{
		{syscall.ENOENT, syscall.ENOENT, Final},
		{New(syscall.EPERM, "not \xff%s", "yours"), syscall.EPERM, Final},
		{Of(Full, "no room"), syscall.ENOSPC, Full},
		{fmt.Errorf("read: %w", Of(Stale, "old epoch")), syscall.EIO, Stale},
		{context.Canceled, syscall.EINTR, Final},
		// A file that the server misses is not one that the caller misses.
		{&os.PathError{Op: "open", Path: "chunk", Err: syscall.ENOENT}, syscall.EIO, Final},
	} {
		got := Decode(Encode(c.err))
		if !errors.Is(got, c.errno) || KindOf(got) != c.kind || got.Error() != c.err.Error() {
			t.Errorf("%v arrived as %#v", c.err, got)
		}
	}
	if !os.IsNotExist(Decode(Encode(syscall.ENOENT))) {
		t.Error("a bare errno did not stay bare")
	}
}

func TestNonsenseIsEIO(t *testing.T) {
	for _, m := range []*pb.Error{nil, {}, {Errno: 1 << 20}} {
		if err := Decode(m); !errors.Is(err, syscall.EIO) {
			t.Errorf("%v decodes as %v", m, err)
		}
	}
}

func TestBlameStaysWithTheFirstServer(t *testing.T) {
	first, second, cause := &pb.Peer{Id: 1, Name: "a"}, &pb.Peer{Id: 2, Name: "b"}, Of(Damaged, "bad block")
	got := As(Blame(Decode(Encode(Blame(cause, first))), second))
	if want := (Error{syscall.EIO, Damaged, `gfsd "a": bad block`, 1}); got != want || As(cause).Server != 0 {
		t.Errorf("got %#v from %#v", got, cause)
	}
	for _, blameless := range []error{nil, context.Canceled, context.DeadlineExceeded} {
		if err := Blame(blameless, first); !errors.Is(err, blameless) {
			t.Errorf("%v became %v", blameless, err)
		}
	}
}
