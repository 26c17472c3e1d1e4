package cache

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/sums"
)

type generous struct{}

func (generous) Borrow(int64) bool { return true }
func (generous) Repay(int64)       {}

// inPool runs a test on a clock that moves only when all wait.
func inPool(t *testing.T, limit int64, test func(*testing.T, *Pool)) {
	synctest.Test(t, func(t *testing.T) {
		p, err := Open(t.TempDir()+"/pool", limit, generous{})
		if err != nil {
			t.Fatal(err)
		}
		test(t, p)
		p.Close()
		if left, _ := os.ReadDir(p.dir); len(left) > 0 || p.stats.Used != 0 || p.background+p.urgent != 0 {
			t.Errorf("%d files and %d bytes are left", len(left), p.stats.Used)
		}
	})
}

// chunk returns content, and a source for it whose calls take delay.
func chunk(ino id.Ino, n int, delay time.Duration) (Content, []byte, Source) {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(ino)}).Read(data)
	content := Content{Place: Place{Ino: ino}, Generation: 1, Length: n, Digest: store.StateOf(n, sums.Compute(data, 0)).Digest}
	return content, data, func(buf []byte, offset int, _ bool) (sums.List, error) {
		time.Sleep(delay)
		copy(buf, data[offset:])
		return sums.Compute(buf, offset), nil
	}
}

func read(p *Pool, c Content, offset, n int, source Source) ([]byte, error) {
	x, err := p.Find(c, offset, n, source)
	if err != nil {
		return nil, err
	}
	buf := make([]byte, n)
	list, err := x.Read(buf, false)
	if err == nil && !list.Matches(buf, offset) {
		err = errors.New("the sums do not match")
	}
	return buf, err
}

func TestAnyRangeIsServedWhileItArrivesButOnlyOfTheSameContent(t *testing.T) {
	inPool(t, 1<<30, func(t *testing.T, p *Pool) {
		content, data, source := chunk(1, 3<<20+77, time.Millisecond)
		p.Add(content, Requested, source)
		random := rand.New(rand.NewPCG(1, 1))
		for i := range 200 {
			unit := []int{1, sums.BlockSize}[i%2]
			offset := random.IntN(len(data)) / unit * unit
			n := min((1+random.IntN(200_000/unit))*unit, len(data)-offset)
			got, err := read(p, content, offset, n, source)
			for ; errors.Is(err, ErrMiss) && p.Has(content); got, err = read(p, content, offset, n, source) {
				time.Sleep(time.Millisecond) // it is too far ahead yet
			}
			if err != nil || !bytes.Equal(got, data[offset:offset+n]) {
				t.Fatalf("%d bytes at %d: %v", n, offset, err)
			}
		}
		for _, change := range []func(*Content){func(c *Content) { c.Generation++ }, func(c *Content) { c.Digest++ }, func(c *Content) { c.Chunk[0]++ }} {
			other := content
			change(&other)
			if _, err := read(p, other, 0, 1, source); !errors.Is(err, ErrMiss) {
				t.Errorf("other content: %v", err)
			}
		}
		content.Ino, content.Digest = 2, 5
		if c := p.Add(content, Requested, source); func() bool { <-c.Done(); return c.Whole() }() {
			t.Error("a copy with the wrong digest was kept")
		}
	})
}

func TestTheLeastRecentlyUsedCopyGoesAndCountsAsWaste(t *testing.T) {
	const n = 8192
	inPool(t, 2*n, func(t *testing.T, p *Pool) {
		for _, ino := range []id.Ino{1, 2, 3} {
			content, _, source := chunk(ino, n, 0)
			<-p.Add(content, Predicted, source).Done()
			first, _, _ := chunk(1, n, 0)
			if _, err := read(p, first, 0, 1000, nil); err != nil {
				t.Fatal(err)
			}
		}
		if got, want := p.Stats(), (Stats{Fetched: 3 * n, Useful: 3000, Wasted: n, Used: 2 * n}); got != want || len(p.Holds(2, 0, 0)) > 0 {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}

func TestFetchesYieldToDemandUntilAReaderWaits(t *testing.T) {
	inPool(t, 1<<30, func(t *testing.T, p *Pool) {
		content, _, source := chunk(1, 4096, 0)
		p.Demand(firstRate / 10)
		start := time.Now()
		if <-p.Add(content, Predicted, source).Done(); time.Since(start) != 100*time.Millisecond {
			t.Errorf("it yielded for %v", time.Since(start))
		}
		content, _, source = chunk(2, 4096, 0)
		p.Demand(firstRate)
		p.Add(content, Predicted, source)
		start = time.Now()
		if _, err := read(p, content, 0, 1, source); err != nil || time.Since(start) > 0 {
			t.Errorf("a reader waited for %v: %v", time.Since(start), err)
		}
	})
}

func TestAReaderDoesNotWaitForASourceThatStalls(t *testing.T) {
	inPool(t, 1<<30, func(t *testing.T, p *Pool) {
		content, _, source := chunk(1, 4096, time.Hour)
		p.Add(content, Predicted, source)
		start := time.Now()
		if _, err := read(p, content, 0, 1, source); !errors.Is(err, ErrMiss) || time.Since(start) != stall {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
	})
}

// logged returns a source that notes the sizes of its urgent calls.
func logged(source Source, urgentCalls chan<- int) Source {
	return func(buf []byte, offset int, urgent bool) (sums.List, error) {
		if urgent {
			urgentCalls <- len(buf)
		}
		return source(buf, offset, urgent)
	}
}

func TestASkimNeitherWaitsForAChunkNorPullsIt(t *testing.T) {
	inPool(t, 1<<30, func(t *testing.T, p *Pool) {
		content, _, source := chunk(1, 8<<20, time.Millisecond)
		calls := make(chan int, 100)
		source = logged(source, calls)
		p.Add(content, Promised, source)
		if _, err := read(p, content, content.Length-4096, 4096, source); !errors.Is(err, ErrMiss) || len(calls) > 0 {
			t.Errorf("the footer gave %v, after %d calls", err, len(calls))
		}
		if _, err := read(p, content, 0, 4096, source); err != nil {
			t.Fatal(err)
		}
		time.Sleep(5 * time.Millisecond)
		if p.Skimmed(content.Ino); len(calls) != 1 || p.Has(content) {
			t.Errorf("the header took %d urgent calls; is the copy kept? %v", len(calls), p.Has(content))
		}
	})
}

func TestAStreamThroughThePoolGetsFullCalls(t *testing.T) {
	inPool(t, 1<<30, func(t *testing.T, p *Pool) {
		content, _, source := chunk(1, 16<<20, time.Millisecond)
		calls := make(chan int, 100)
		source = logged(source, calls)
		c, start := p.Add(content, Promised, source), time.Now()
		for offset := 0; offset < content.Length; offset += maxCall {
			if _, err := read(p, content, offset, maxCall, source); err != nil {
				t.Fatal(err)
			}
		}
		if <-c.Done(); !c.Whole() || len(calls) > 20 || time.Since(start) > 10*time.Millisecond {
			t.Errorf("whole: %v, after %d calls and %v", c.Whole(), len(calls), time.Since(start))
		}
	})
}
