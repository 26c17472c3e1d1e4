package fleet

import (
	"context"
	"time"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// Order draws the next serial, for a grant or a command. Draw it before looking
// at the servers: it is void on any that registers afterwards.
func (f *Fleet) Order() *pb.Order { return &pb.Order{Run: uint64(f.Run), Serial: f.serial.Add(1)} }

// NewChunk returns an id that no chunk has had.
func (f *Fleet) NewChunk() id.Chunk { return id.NewChunk(f.Run, f.chunks.Add(1)) }

// Sign returns the token for a grant.
func (f *Fleet) Sign(order *pb.Order, g *pb.Grant) []byte {
	g.Run, g.Serial = order.Run, order.Serial
	return auth.Keys(f.cluster.GrantKeys).Sign(g)
}

func (f *Fleet) raiseFloor(floor id.Serial) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.floor = max(f.floor, floor)
}

// ExpireGrants voids old grants, until ctx ends. Age is told by serial, so no
// two clocks need to agree.
func (f *Fleet) ExpireGrants(ctx context.Context) {
	mark := id.Serial(f.Order().Serial)
	timing.Every(ctx, f.timers.GrantLife/2, func() {
		f.raiseFloor(mark)
		mark = id.Serial(f.Order().Serial)
	})
}

// Revoke voids all grants issued so far. It returns once every server has
// finished the writes made under them, or has lost its lease.
func (f *Fleet) Revoke(ctx context.Context) error {
	floor := id.Serial(f.Order().Serial)
	f.raiseFloor(floor)
	for !f.confirmed(floor) {
		if err := timing.Sleep(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func (f *Fleet) confirmed(floor id.Serial) bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	now := time.Now()
	for _, m := range f.members {
		if m.floor < floor && now.Before(m.leaseUntil) {
			return false
		}
	}
	return true
}
