package verbs

import "sync"

// A lifetime frees a resource once its owner has closed it and everything made
// from it is gone. libibverbs needs that order; callers need not know it.
type lifetime struct {
	free func() error

	mu     sync.Mutex
	users  int
	closed bool
}

// acquire keeps the resource until the matching release.
func (l *lifetime) acquire() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return errClosed
	}
	l.users++
	return nil
}

// share is acquire for a caller that has acquired already, so it works even
// after close.
func (l *lifetime) share() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.users++
}

func (l *lifetime) release() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.users--
	return l.freeIfUnused()
}

func (l *lifetime) close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil
	}
	l.closed = true
	return l.freeIfUnused()
}

func (l *lifetime) freeIfUnused() error {
	if l.closed && l.users == 0 {
		return l.free()
	}
	return nil
}
