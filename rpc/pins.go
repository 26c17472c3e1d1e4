package rpc

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/furrowfs/furrow/verbs"
)

const (
	// slabSize is the step by which an arena grows. A slab serves one call.
	slabSize = MaxPayload
	// pinIdle is how long unused memory stays pinned.
	pinIdle = 30 * time.Second
)

// pinBudget returns most, or a share of the locked-memory limit if that is less.
func pinBudget(most, share int64) int64 {
	if limit, limited := verbs.MemlockLimit(); limited {
		return min(most, limit/share)
	}
	return most
}

// pins bounds the memory that a set of arenas has registered. mu guards the
// arenas' fields too, and is not held while registering.
type pins struct {
	budget int64

	mu sync.Mutex
	// limit is the budget, or less since the kernel refused.
	limit, used int64
	// idle holds what is registered but unused, the oldest first.
	idle    []*pin
	changed chan struct{}
}

func newPins(budget int64) *pins { return &pins{budget: budget, limit: budget} }

// pin is one registered region.
type pin struct {
	*verbs.Region
	arena *arena
	kind  Way
	size  int64
	// buffer is set for a registered buffer, which many calls can use at once.
	buffer *Buffer
	users  int
	since  time.Time
}

// arena is the memory registered in one protection domain.
type arena struct {
	pins   *pins
	domain *verbs.Domain
	// access is that of slabs.
	access   verbs.Access
	maxSlabs int
	// done is called once the arena is closed and all its memory deregistered.
	done func()

	slabs, regions int
	buffers        map[*Buffer]*pin
	closed         bool
}

const remoteAccess = verbs.RemoteRead | verbs.RemoteWrite

func (a *arena) slab(ctx context.Context) (*pin, error) {
	return a.acquire(ctx, &pin{kind: ByStatic, size: slabSize}, func() (*verbs.Region, error) { return a.domain.Alloc(slabSize, a.access) })
}

func (a *arena) dynamic(ctx context.Context, buf []byte, access verbs.Access) (*pin, error) {
	return a.acquire(ctx, &pin{kind: ByDynamic, size: int64(len(buf))}, func() (*verbs.Region, error) { return a.domain.Register(buf, access) })
}

func (a *arena) registered(ctx context.Context, b *Buffer) (*pin, error) {
	want := &pin{kind: ByRegistered, size: int64(len(b.memory)), buffer: b}
	return a.acquire(ctx, want, func() (*verbs.Region, error) { return a.domain.Register(b.memory, remoteAccess) })
}

// acquire returns a pin like want: one that is already registered, or else a
// new one, for which it frees idle memory or waits.
func (a *arena) acquire(ctx context.Context, want *pin, register func() (*verbs.Region, error)) (*pin, error) {
	p := a.pins
	p.mu.Lock()
	defer p.mu.Unlock()
	for !a.closed {
		if have := a.reuse(want); have != nil {
			return have, nil
		}
		mayGrow := want.kind != ByStatic || a.slabs < a.maxSlabs
		switch {
		case mayGrow && (p.used+want.size <= p.limit || p.used == 0):
			err := a.grow(want, register)
			if err == nil {
				return want, nil
			}
			if !errors.Is(err, verbs.ErrMemlock) || p.used == 0 {
				return nil, err
			}
			p.limit = p.used
		case mayGrow && len(p.idle) > 0:
			p.evict(p.idle[0])
		default:
			if err := p.wait(ctx); err != nil {
				return nil, err
			}
		}
	}
	return nil, net.ErrClosed
}

func (a *arena) reuse(want *pin) *pin {
	p := a.pins
	have := a.buffers[want.buffer]
	if want.kind == ByStatic {
		for _, idle := range slices.Backward(p.idle) {
			if idle.arena == a && idle.kind == ByStatic {
				have = idle
				break
			}
		}
	}
	if have != nil {
		if have.users++; have.users == 1 {
			p.wake(have)
		}
	}
	return have
}

func (a *arena) grow(want *pin, register func() (*verbs.Region, error)) (err error) {
	want.arena, want.users = a, 1
	a.account(want, 1)
	a.pins.mu.Unlock()
	want.Region, err = register()
	a.pins.mu.Lock()
	if err != nil {
		a.account(want, -1)
	} else if want.buffer != nil && a.buffers[want.buffer] == nil {
		a.buffers[want.buffer] = want
	}
	return err
}

func (a *arena) account(x *pin, n int) {
	a.pins.used += int64(n) * x.size
	a.regions += n
	if x.kind == ByStatic {
		a.slabs += n
	}
	if n < 0 {
		a.pins.signal()
		if a.closed && a.regions == 0 {
			a.done()
		}
	}
}

func (x *pin) release() {
	a, p := x.arena, x.arena.pins
	if x.kind == ByDynamic {
		x.Close()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if x.users--; x.users > 0 {
		return
	}
	if a.closed || x.kind != ByStatic && a.buffers[x.buffer] != x {
		p.evict(x)
		return
	}
	x.since = time.Now()
	p.idle = append(p.idle, x)
	p.signal()
}

func (p *pins) wake(x *pin) {
	if i := slices.Index(p.idle, x); i >= 0 {
		p.idle = slices.Delete(p.idle, i, i+1)
	}
}

func (p *pins) evict(x *pin) {
	p.wake(x)
	if x.arena.buffers[x.buffer] == x {
		delete(x.arena.buffers, x.buffer)
	}
	x.Close()
	x.arena.account(x, -1)
}

// evictIdle deregisters the idle pins that match. The caller holds p.mu.
func (p *pins) evictIdle(match func(*pin) bool) {
	for _, x := range slices.Clone(p.idle) {
		if match(x) {
			p.evict(x)
		}
	}
}

// sweep gives back what has long been idle, and tries the full budget again.
func (p *pins) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.limit = p.budget
	p.evictIdle(func(x *pin) bool { return time.Since(x.since) > pinIdle })
}

func (a *arena) close() {
	p := a.pins
	p.mu.Lock()
	defer p.mu.Unlock()
	p.evictIdle(func(x *pin) bool { return x.arena == a })
	a.closed = true
	p.signal()
	if a.regions == 0 {
		a.done()
	}
}

func (p *pins) wait(ctx context.Context) error {
	if p.changed == nil {
		p.changed = make(chan struct{})
	}
	changed := p.changed
	p.mu.Unlock()
	defer p.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *pins) signal() {
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
}

func (p *pins) inUse() uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return uint64(p.used)
}
