package sharedkv

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"time"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/timing"
)

// look is the pause between two looks at the head, or at the age of a lease.
const look = timing.Tick / 10

var errNoAnswer = errors.New("no host of the store can be used")

// Site is a process's access to a shared store, whether or not it is the writer.
// It has one campaign or one Writer at a time.
type Site struct {
	backend Backend
	log     *slog.Logger

	// last is the latest tenure that this process has had.
	last string
	// durable is a commit that is known to have been acknowledged. A Writer leaves
	// out its mere renewals, whose loss does no harm.
	durable uint64
	// loss is when the store was last found to lack it.
	loss time.Time
}

// Connect returns once the database has answered, and waits for that only as long
// as one takes to change its leader. The site closes the backend.
func Connect(ctx context.Context, b Backend, log *slog.Logger) (*Site, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, timing.Stall, errNoAnswer)
	defer cancel()
	if err := b.Ring().Try(ctx, b.Prepare); err != nil {
		b.Close()
		return nil, err
	}
	return &Site{backend: b, log: log}, nil
}

// Close ends the connections. Close the Writer first.
func (s *Site) Close() error {
	s.backend.Close()
	return nil
}

// Peek reads a record without being the writer.
func (s *Site) Peek(ctx context.Context, key []byte) (value []byte, found bool, err error) {
	var pairs []kv.Pair
	err = s.backend.Ring().Try(ctx, func(ctx context.Context, h Host) (err error) {
		_, pairs, err = s.backend.Get(ctx, h, [][]byte{key})
		return err
	})
	if err != nil || len(pairs) == 0 {
		return nil, false, err
	}
	return pairs[0].Value, true, nil
}

func (s *Site) head(ctx context.Context) (head Head, err error) {
	err = s.backend.Ring().Try(ctx, func(ctx context.Context, h Host) (err error) {
		head, _, err = s.backend.Get(ctx, h, nil)
		return err
	})
	return head, err
}

// Candidate is a process that wants to be the writer.
type Candidate struct {
	// Name is what others call it.
	Name  string
	Lease time.Duration
	// Patience is how long its tenure outlasts a lease that it cannot renew.
	Patience time.Duration
	// Waiting is called each time that another is seen to renew its lease. An
	// error ends the campaign.
	Waiting func(Holder) error
}

// Campaign returns once this process is the writer: when the last has given up
// its lease, or has not renewed it in time.
func (s *Site) Campaign(ctx context.Context, c Candidate) (*Writer, error) {
	var seen Head
	var since time.Time
	for {
		asked := time.Now()
		head, err := s.head(ctx)
		if err != nil {
			return nil, err
		}
		holder, err := head.holder()
		if err != nil {
			return nil, err
		}
		s.observe(head)
		renewed := !since.IsZero() && head.Commit > seen.Commit
		// An outage of the store is not the holder's silence.
		if head != seen || time.Since(asked) > holder.Lease/2 {
			seen, since = head, time.Now()
		}
		switch {
		// The twentieth allows for clocks that run at slightly different rates.
		case holder.Lease == 0, head.Holder == s.last, time.Since(since) > holder.Lease*21/20:
			if w, err := s.take(ctx, head, c); w != nil || err != nil {
				return w, err
			}
		case renewed:
			if err := c.Waiting(holder); err != nil {
				return nil, err
			}
		}
		if err := timing.Sleep(ctx, look); err != nil {
			return nil, err
		}
	}
}

// observe notices a store that has gone back in time. The commit that a head
// shows may still be waiting for a standby of the database, but its writer had
// the one before acknowledged.
func (s *Site) observe(head Head) {
	if head.Commit < s.durable {
		s.log.Error("the metadata store has lost acknowledged commits, as when an asynchronous standby is promoted; run furrow fsck --repair",
			"commits", s.durable-head.Commit)
		s.loss, s.durable = time.Now(), head.Commit
	}
	if holder, _ := head.holder(); head.Commit > holder.First {
		s.durable = max(s.durable, head.Commit-1)
	}
}

// take returns nil if another was quicker.
func (s *Site) take(ctx context.Context, from Head, c Candidate) (*Writer, error) {
	first := from.Commit + 1
	to := Head{first, Holder{ID: rand.Text()[:13], Name: c.Name, First: first, Lease: c.Lease}.encode()}
	sent := time.Now()
	found, err := s.swap(ctx, from, to, nil)
	if err != nil || found != to {
		return nil, err
	}
	w := newWriter(s, c, to, sent)
	s.last = to.Holder
	return w, nil
}

// swap replaces from with to, however many answers are lost, and returns the head
// that it leaves. If that is to, the changes are durable. If not, no attempt that
// is still on its way can take effect.
func (s *Site) swap(ctx context.Context, from, to Head, changes []kv.Change) (found Head, err error) {
	sent := false
	err = s.backend.Ring().Try(ctx, func(ctx context.Context, h Host) (err error) {
		// The head can move from from to to, and on from there, while this looks.
		for range 3 {
			if found = from; sent {
				if found, _, err = s.backend.Get(ctx, h, nil); err != nil {
					return err
				}
			}
			var swapped bool
			switch sent = true; found {
			case from:
				swapped, err = s.backend.Swap(ctx, h, from, to, changes)
			case to:
				// An earlier attempt shows. PostgreSQL shows one that was interrupted before
				// its standby had it, so only another write proves it durable.
				swapped, err = s.backend.Swap(ctx, h, to, to, nil)
			default:
				return nil
			}
			if found = to; swapped || err != nil {
				return err
			}
		}
		return errors.New("the head cannot be replaced")
	})
	return found, err
}
