package fuse

import "sync"

// handles gives the kernel numbers for open things.
type handles[T any] struct {
	mu   sync.RWMutex
	all  map[uint64]T
	last uint64
}

func (h *handles[T]) add(open T) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.all == nil {
		h.all = map[uint64]T{}
	}
	h.last++
	h.all[h.last] = open
	return h.last
}

func (h *handles[T]) find(number uint64) (T, bool) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	open, ok := h.all[number]
	return open, ok
}

// get is for requests in which the kernel always names an open handle.
func (h *handles[T]) get(number uint64) T {
	open, _ := h.find(number)
	return open
}

func (h *handles[T]) remove(number uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	open := h.all[number]
	delete(h.all, number)
	return open
}
