package cache

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
)

// maxCall is the most that a Source is asked for at once.
const maxCall = 1 << 20

const (
	// maxBackground is two, so that one slow server does not stop all fetching.
	maxBackground = 2
	maxUrgent     = 16
	// A step in the background is sized to queue on the link for about stepTime,
	// which is all that it can delay an open or a read. An urgent one takes
	// up to urgentTime, which is well short of a stall.
	stepTime         = 2 * time.Millisecond
	minStep, maxStep = 16 << 10, 4 * maxCall
	urgentTime       = stall / 5
	firstUrgentStep  = 256 << 10
	// maxYield is how long one step waits for readers, and maxDemand how far ahead their needs are booked.
	maxYield  = 200 * time.Millisecond
	maxDemand = 10 * time.Second
	firstRate = 100e6
)

// pace has fetches that nobody waits for yield to reads that somebody does.
type pace struct {
	// background and urgent count the fetches under way.
	background, urgent int
	step               int
	// perByte is the seconds that the link has lately taken for a byte, and
	// quickest the shortest step, which stands for a round trip.
	perByte  float64
	quickest time.Duration
	// busyUntil is when this node's clients should be through with their remote reads.
	busyUntil time.Time
}

// Demand books the link for a client's remote read of n bytes. A negative n gives some back.
func (p *Pool) Demand(n int64) {
	p.mu.Lock()
	defer p.unlock()
	booked := max(time.Until(p.busyUntil), 0).Seconds() + float64(n)*p.perByte
	p.busyUntil = time.Now().Add(time.Duration(max(min(booked, maxDemand.Seconds()), 0) * float64(time.Second)))
	if n < 0 {
		p.signal()
	}
}

// adapt takes in how long a step of n bytes took.
func (p *pace) adapt(n int, took time.Duration, urgent bool) {
	if p.quickest = min(p.quickest, took); n >= minStep {
		// One server that stalls must not make the link seem slow.
		p.perByte += (min(took.Seconds()/float64(n*(p.background+p.urgent)), 4*p.perByte) - p.perByte) / 8
	}
	switch spare := p.quickest + stepTime - took; {
	case urgent:
	case spare < 0:
		p.step = max(p.step/2/minStep*minStep, minStep)
	case n >= p.step && spare > stepTime/2:
		p.step = min(p.step+max(p.step/4/minStep, 1)*minStep, maxStep)
	}
}

func (p *Pool) dispatch() {
	for p.background < maxBackground && p.queued.Len() > 0 {
		p.start(oldest(&p.queued))
	}
}

// start begins to fetch a copy, or drops it for want of room.
func (p *Pool) start(c *Copy) {
	if !p.makeRoom(c.footprint()) {
		p.drop(c)
		return
	}
	p.lastFile++
	c.path, p.stats.Used = filepath.Join(p.dir, strconv.FormatUint(p.lastFile, 16)), p.stats.Used+c.footprint()
	c.moveTo(&p.held)
	*p.counter(c)++
	p.running.Go(func() { p.fetch(c) })
}

// setUrgent moves a copy that is arriving between the two kinds of fetch.
func (p *Pool) setUrgent(c *Copy, urgent bool) {
	*p.counter(c)--
	c.urgent = urgent
	*p.counter(c)++
	p.signal()
	p.dispatch()
}

func (p *Pool) counter(c *Copy) *int {
	if c.urgent {
		return &p.urgent
	}
	return &p.background
}

func (p *Pool) makeRoom(n int64) bool {
	for n <= p.limit {
		fits := p.stats.Used+n <= p.limit && p.held.Len() < maxCopies
		if fits && p.lender.Borrow(n) {
			return true
		}
		if fits && len(p.trash) > 0 {
			p.remove(p.trash)
			p.trash = nil
			continue
		}
		if p.held.Len() == 0 {
			break
		}
		p.drop(oldest(&p.held))
	}
	return false
}

// create takes the space at once, so that the disk's free space tells the truth.
func create(path string, length int) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrNotExist) && os.MkdirAll(filepath.Dir(path), 0o700) == nil {
		f, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if err != nil {
		return nil, err
	}
	if err := unix.Fallocate(int(f.Fd()), 0, 0, int64(length)); err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func (p *Pool) fetch(c *Copy) {
	f, err := create(c.path, c.Length)
	if err == nil {
		p.fill(c, f)
		f.Close()
	}
	p.mu.Lock()
	whole := c.whole
	if !whole {
		p.drop(c)
	}
	*p.counter(c)--
	p.signal()
	p.dispatch()
	if p.unlock(); !whole {
		_ = os.Remove(c.path) // it may have been dropped before it was made
	}
}

func (p *Pool) fill(c *Copy, f *os.File) {
	p.mu.Lock()
	defer p.unlock()
	for p.yield(c); c.in != nil && !c.whole; p.yield(c) {
		offset, source, urgent, step := c.arrived, c.source, c.urgent, p.step
		if urgent {
			c.step = max(c.step, p.step, firstUrgentStep)
			step = c.step
		}
		n, started := min(step, c.Length-offset), time.Now()
		p.unlock()
		list, err := transfer(f, source, offset, n, urgent)
		if p.mu.Lock(); err != nil {
			return
		}
		took := time.Since(started)
		p.adapt(n, took, urgent)
		p.arrive(c, list, n)
		if urgent && c.in != nil && !c.whole {
			p.follow(c, took)
		}
	}
}

// follow keeps an urgent copy ahead of its readers, by as much as they have read
// or a step. Beyond that they may not want it.
func (p *Pool) follow(c *Copy, took time.Duration) {
	switch {
	case c.arrived >= c.wanted+min(c.wanted, c.step):
		p.setUrgent(c, false)
	case took < urgentTime/2:
		c.step = min(2*c.step, maxStep)
	case took > urgentTime:
		c.step = c.step / 2 / minStep * minStep
	}
}

func (p *Pool) yield(c *Copy) {
	latest := time.Now().Add(maxYield)
	for c.in != nil && !c.whole && !c.urgent {
		until := latest
		if p.urgent == 0 && p.busyUntil.Before(latest) {
			until = p.busyUntil
		}
		if !time.Now().Before(until) {
			return
		}
		p.await(until)
	}
}

// transfer stores one step, whose calls go side by side.
func transfer(f *os.File, source Source, offset, n int, urgent bool) (sums.List, error) {
	lists := make([]sums.List, (n+maxCall-1)/maxCall)
	call := func(i int) (err error) {
		at, buf := offset+i*maxCall, pool.Scratch(min(n-i*maxCall, maxCall))
		defer buf.Release()
		if lists[i], err = source(buf.B, at, urgent); err == nil {
			_, err = f.WriteAt(buf.B, int64(at))
		}
		return err
	}
	var others errgroup.Group
	for i := 1; i < len(lists); i++ {
		others.Go(func() error { return call(i) })
	}
	err := errors.Join(call(0), others.Wait())
	return slices.Concat(lists...), err
}

func (p *Pool) arrive(c *Copy, list sums.List, n int) {
	if !c.reason.prefetched() {
		p.stats.Frequent += int64(n)
	} else if p.stats.Fetched += int64(n); c.in == nil {
		p.stats.Wasted += int64(n)
	}
	if c.in == nil {
		return
	}
	c.table, c.arrived = append(c.table, list...), c.arrived+n
	switch {
	case c.arrived < c.Length:
		p.signal()
	case store.StateOf(c.Length, c.table).Digest != c.Digest:
		p.drop(c)
	default:
		c.whole, c.source = true, nil
		close(c.done)
	}
}
