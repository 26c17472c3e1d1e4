package rpc

import (
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// progress is what a connection's watchdog looks at.
type progress struct {
	// bodies and writes rise at the start and at the end of each call's body that
	// is read, and of each frame that is written. So they are odd in between.
	bodies, writes atomic.Uint64
	// rested counts the latest ticks in a row without a call.
	rested atomic.Int64
}

// idleTicks is zero for a connection that is in use.
func (p *Peer) idleTicks() int64 {
	if len(p.slots) > 0 {
		return 0
	}
	return p.rested.Load()
}

// standstill times a counter. It counts ticks, so that a pause of this process blames nobody.
type standstill struct {
	seen   uint64
	lasted time.Duration
}

// tick returns how long the counter has stood still while it should have moved.
func (s *standstill) tick(due bool, counter uint64) time.Duration {
	if s.lasted += timing.Tick; !due || counter != s.seen {
		s.seen, s.lasted = counter, 0
	}
	return s.lasted
}

// watch tells the client that its calls are being worked on, and ends a
// connection that stalls or crawls in mid-frame, as that holds shared memory.
func (p *Peer) watch() {
	ticker := time.NewTicker(p.server.tick)
	defer ticker.Stop()
	var input, body, output standstill
	for {
		select {
		case <-p.ctx.Done():
			return
		case <-ticker.C:
		}
		bodies, writes := p.bodies.Load(), p.writes.Load()
		reading, writing, quiet := bodies%2 == 1, writes%2 == 1, writes == output.seen
		if input.tick(reading, p.wire.reads.Load()) >= timing.Stall || body.tick(reading, bodies) >= timing.Deadline ||
			output.tick(writing, writes) >= timing.Stall {
			p.server.warn("closed a stalled connection", "from", p.wire.socket.RemoteAddr())
			p.Close()
			return
		}
		if quiet && len(p.slots) == 0 {
			p.rested.Add(1)
			continue
		}
		if p.rested.Store(0); quiet && !writing {
			p.workers.Go(func() { p.write(header{code: codeBusy}, &pb.Empty{}, nil, FileRange{}) })
		}
	}
}
