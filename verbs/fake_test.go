package verbs

import (
	"os"
	"sync"
	"testing"
	"time"
)

// fakeAdapter does what a working device will not: it stalls, fails on demand
// and has tiny limits. It moves no data. Its chains complete when a test says so.
type fakeAdapter struct {
	news chan struct{} // closed with the queue

	mu       sync.Mutex
	chains   []chain
	finished uint64
	failure  error
	closed   []string
}

const (
	fakeDepth    = 2
	fakeSegments = 4
	fakeMessage  = 100
)

type (
	fakeDomain struct{ *fakeAdapter }
	fakeRegion struct{ *fakeAdapter }
	fakeQueue  struct{ *fakeAdapter }
)

var fakeRoute = Route{Device: "ib", Port: 1}

// newFake returns a connected queue pair and a region. The device and the
// domain are closed already, and last as long as those two.
func newFake(t *testing.T) (*fakeAdapter, *QueuePair, *Region) {
	t.Helper()
	f := &fakeAdapter{news: make(chan struct{}, 1)}
	device := newDevice(fakeRoute.Device, f)
	domain, err := device.NewDomain()
	ok(t, err)
	q, err := domain.NewQueuePair(fakeRoute, 64)
	ok(t, err)
	closeAtEnd(t, q)
	ok(t, q.Connect(q.Address()))
	r := alloc(t, domain, 1000, Local)
	ok(t, device.Close())
	ok(t, domain.Close())
	return f, q, r
}

// finish completes the chains up to id, and fails the next if failure is set.
func (f *fakeAdapter) finish(id uint64, failure error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.finished, f.failure = id, failure
	f.news <- struct{}{}
}

func (f *fakeAdapter) history() (posted []chain, closed []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.chains, f.closed
}

func (f *fakeAdapter) noteClosed(what string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed = append(f.closed, what)
	return nil
}

func (f *fakeAdapter) limits() limits {
	return limits{depth: fakeDepth, segments: fakeSegments, readsIssued: 1, readsAnswered: 1}
}

func (f *fakeAdapter) ports() ([]Port, error) {
	p := ibPort(1, PortActive)
	p.MTU, p.maxMessage = maxMTU, fakeMessage
	return []Port{p}, nil
}

func (f *fakeAdapter) newDomain() (hwDomain, error) { return fakeDomain{f}, nil }
func (f *fakeAdapter) close() error                 { return f.noteClosed("device") }

func (d fakeDomain) register(uintptr, int, Access) (hwRegion, error) { return fakeRegion(d), nil }
func (d fakeDomain) newQueue(uint8, int) (hwQueue, error)            { return fakeQueue(d), nil }
func (d fakeDomain) close() error                                    { return d.noteClosed("domain") }

func (r fakeRegion) keys() (local, remote uint32) { return 1, 2 }
func (r fakeRegion) close() error                 { return r.noteClosed("region") }

func (q fakeQueue) number() uint32     { return firstQPN }
func (q fakeQueue) connect(path) error { return nil }

func (q fakeQueue) post(c chain) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.chains = append(q.chains, c)
	return nil
}

func (q fakeQueue) reap() (id uint64, _ error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	id, q.finished = q.finished, 0
	return id, q.failure
}

func (q fakeQueue) wait(deadline time.Time) error {
	select {
	case _, open := <-q.news:
		if !open {
			return os.ErrClosed
		}
		return nil
	case <-time.After(time.Until(deadline)):
		return os.ErrDeadlineExceeded
	}
}

func (q fakeQueue) close() error {
	close(q.news)
	return q.noteClosed("queue")
}
