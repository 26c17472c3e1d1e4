package verbs

import (
	"errors"
	"fmt"
	"os"
	"time"
)

// stallTimeout is how long a busy queue pair may go without a completion. The
// adapter gives up on a dead peer well before; this catches a dead adapter.
const stallTimeout = 30 * time.Second

// Write copies part, which lies within r, into the peer's memory. When it
// returns nil the peer's CPU sees the bytes, so a message sent afterwards by
// another channel cannot overtake them. That is ensured by reading the last
// byte back, so the peer's region must allow RemoteRead as well as RemoteWrite.
//
// Write blocks until the transfer is over, and gives up when the queue pair has
// completed nothing for 30 seconds. Once it returns, with or without an error,
// the adapter no longer touches part.
func (q *QueuePair) Write(r *Region, part []byte, to Remote) error {
	return q.transfer(toPeer, r, part, to)
}

// Read fills part, which lies within r, from the peer's memory. r must allow
// Local access. Read blocks and gives up as [QueuePair.Write] does; after an
// error, any of part's bytes may have changed.
func (q *QueuePair) Read(r *Region, part []byte, from Remote) error {
	return q.transfer(fromPeer, r, part, from)
}

func (q *QueuePair) transfer(dir direction, r *Region, part []byte, remote Remote) error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	local, err := q.admit(dir, r, part)
	if err == nil {
		err = q.move(dir, local, remote)
	}
	if err != nil {
		return fmt.Errorf("RDMA %s of %v on %v: %w", dir, byteSize(len(part)), q.end.route, err)
	}
	return nil
}

// admit refuses the mistakes that the adapter would answer by breaking the
// queue pair under everyone else's transfers.
func (q *QueuePair) admit(dir direction, r *Region, part []byte) (span, error) {
	switch {
	case r.hw == nil:
		return span{}, errors.New("the region is closed")
	case r.domain != q.domain:
		return span{}, errors.New("the region belongs to another domain")
	case dir == fromPeer && !r.access.writable():
		return span{}, errors.New("the region was registered without Local access")
	}
	return r.locate(part)
}

func (q *QueuePair) move(dir direction, rest span, remote Remote) error {
	// Every holder of a slot finishes or fails in bounded time, and a channel
	// serves its waiters in order, so this wait is bounded too.
	q.slots <- struct{}{}
	defer func() { <-q.slots }()
	q.mu.Lock()
	defer q.mu.Unlock()

	if q.broken != nil {
		return q.broken
	}
	if !q.connected {
		return errNotConnected
	}
	for rest.size > 0 {
		c := chain{dir: dir, local: rest, remote: remote, segment: q.segment}
		c.local.size = int(min(int64(rest.size), q.maxChain))
		if err := q.post(c); err != nil {
			return err
		}
		if err := q.await(q.posted); err != nil {
			return err
		}
		rest.addr += uint64(c.local.size)
		rest.size -= c.local.size
		remote.Addr += uint64(c.local.size)
	}
	return nil
}

// post gives c the next id and hands it to the adapter. The caller holds q.mu.
func (q *QueuePair) post(c chain) (err error) {
	if q.broken != nil {
		return q.broken
	}
	if c.dir == toPeer {
		if c.fence, err = q.fenceTarget(); err != nil {
			return err
		}
	}
	q.posted++
	c.id = q.posted
	if err := q.hw.post(c); err != nil {
		// Part of the chain may be under way.
		return q.fail(fmt.Errorf("post: %w", err))
	}
	return nil
}

// fenceTarget returns the byte that receives what writes read back. Nobody
// looks at it, so all writes share it. The caller holds q.mu.
func (q *QueuePair) fenceTarget() (_ span, err error) {
	if q.fence == nil {
		// The adapter's stores would disturb neighbours in the cache line.
		const cacheLine = 64
		q.domain.life.share()
		if q.fence, err = q.domain.register(make([]byte, cacheLine), Local); err != nil {
			return span{}, err
		}
	}
	return q.fence.locate(q.fence.buf[:1])
}

// await returns when chain id has succeeded or the hardware queue is gone. The
// caller holds q.mu.
func (q *QueuePair) await(id uint64) error {
	stalled := false
	for q.completed < id {
		if q.broken != nil {
			return q.broken
		}
		if q.watching {
			q.changed.Wait()
			continue
		}
		latest, err := q.hw.reap()
		switch {
		case latest != 0:
			q.completed, stalled = latest, false
			q.changed.Broadcast()
		case err != nil:
		case stalled:
			// Only now, as the deadline also passes while a process is stopped.
			err = fmt.Errorf("the adapter completed nothing for %v: %w", stallTimeout, os.ErrDeadlineExceeded)
		default:
			if err = q.watch(); errors.Is(err, os.ErrDeadlineExceeded) {
				stalled, err = true, nil
			}
		}
		if err != nil {
			_ = q.fail(err) // the chain may be among those that succeeded first
		}
	}
	return nil
}

// watch sleeps until the adapter has news, and lets others post meanwhile. The
// caller holds q.mu, and must afterwards advance q.completed, fail or watch
// again: the other waiters depend on it.
func (q *QueuePair) watch() error {
	q.watching = true
	q.mu.Unlock()
	err := q.hw.wait(time.Now().Add(stallTimeout))
	q.mu.Lock()
	q.watching = false
	return err
}
