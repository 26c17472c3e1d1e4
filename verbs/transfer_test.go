package verbs

import (
	"errors"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// start runs a transfer until it blocks.
func start(transfer func(*Region, []byte, Remote) error, r *Region, size int) <-chan error {
	result := make(chan error, 1)
	go func() { result <- transfer(r, r.Bytes()[:size], Remote{Addr: 5000, Key: 7}) }()
	synctest.Wait()
	return result
}

func TestLongWriteIsSplitAndFenced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, q, r := newFake(t)
		result := start(q.Write, r, 1000)
		for id := range uint64(3) {
			if len(result) != 0 {
				t.Fatalf("Write returned after %d of 3 chains", id)
			}
			f.finish(id+1, nil)
			synctest.Wait()
		}
		ok(t, <-result)

		posted, _ := f.history()
		base := uint64(address(r.Bytes()))
		fence := span{uint64(address(q.fence.Bytes())), 1, 1}
		want := []chain{
			{1, toPeer, span{base, 400, 1}, Remote{5000, 7}, fakeMessage, fence},
			{2, toPeer, span{base + 400, 400, 1}, Remote{5400, 7}, fakeMessage, fence},
			{3, toPeer, span{base + 800, 200, 1}, Remote{5800, 7}, fakeMessage, fence},
		}
		if !slices.Equal(posted, want) {
			t.Errorf("posted %v\nwant   %v", posted, want)
		}
	})
}

func TestTransfersOverlapUpToDepth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, q, r := newFake(t)
		first, second, third := start(q.Read, r, 1), start(q.Read, r, 1), start(q.Read, r, 1)
		if posted, _ := f.history(); len(posted) != fakeDepth {
			t.Fatalf("%d chains in flight, want %d", len(posted), fakeDepth)
		}
		// The first caller was collecting for all, and must hand that over.
		f.finish(1, nil)
		ok(t, <-first)
		synctest.Wait()
		if len(second)+len(third) != 0 {
			t.Fatal("a transfer returned before its completion")
		}
		f.finish(3, nil)
		ok(t, <-second)
		ok(t, <-third)
	})
}

func TestFailureSparesEarlierTransfers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, q, r := newFake(t)
		first, second, queued := start(q.Read, r, 1), start(q.Read, r, 1), start(q.Read, r, 1)
		f.finish(1, errors.New("cable cut"))
		ok(t, <-first)
		wantError(t, <-second, "cable cut")
		wantError(t, <-queued, "cable cut")
	})
}

func TestStalledAdapterIsAbandoned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, q, r := newFake(t)
		began := time.Now()
		for _, result := range []<-chan error{start(q.Read, r, 1), start(q.Write, r, 1), start(q.Read, r, 1)} {
			if err := <-result; !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("got %v, want a timeout", err)
			}
			if _, closed := f.history(); !slices.Contains(closed, "queue") {
				t.Error("a transfer returned while the adapter could still use its buffer")
			}
		}
		if waited := time.Since(began); waited != stallTimeout {
			t.Errorf("gave up after %v, want %v", waited, stallTimeout)
		}
	})
}

func TestParentsAreFreedLastAndOnce(t *testing.T) {
	f, q, r := newFake(t)
	_, err := q.domain.Alloc(1, Local)
	wantError(t, err, "already closed")
	_, err = q.domain.device.NewDomain()
	wantError(t, err, "already closed")
	for range 2 {
		ok(t, errors.Join(r.Close(), q.Close(), q.domain.Close(), q.domain.device.Close()))
	}
	if _, closed := f.history(); !slices.Equal(closed, []string{"region", "queue", "domain", "device"}) {
		t.Errorf("freed %v", closed)
	}
}
