package gfsd

import (
	"maps"
	"sync"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// maxFences bounds the chunks that are fenced one by one. Past it the floor
// rises over them all, which costs every client a new grant.
const maxFences = 1 << 20

// gate knows which grants still hold. One does if it is from the run of gfmd
// that this server is registered with, its serial is not below the floor and is
// above its chunk's fence, and the server's own lease holds.
//
// A change checks its grant while it holds its range lock. A fence is raised
// before the whole chunk is locked. So after that lock, no old write is left.
type gate struct {
	mu         sync.RWMutex
	run        id.Run
	floor      id.Serial
	leaseUntil time.Time
	fences     map[id.Chunk]id.Serial
	// changing counts the changes under way, by the floor that admitted them.
	changing map[id.Serial]int
}

var (
	errVoid      = fault.Of(fault.Stale, "the grant has expired or was revoked")
	errOvertaken = fault.Of(fault.Stale, "the command was overtaken by a later one")
)

func (g *gate) reset(run id.Run, floor id.Serial) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.changing == nil {
		g.changing = map[id.Serial]int{}
	}
	g.run, g.floor, g.fences = run, floor, map[id.Chunk]id.Serial{}
}

func (g *gate) renew(until time.Time, floor id.Serial) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.leaseUntil = until
	g.raise(floor)
}

func (g *gate) raise(floor id.Serial) {
	if floor > g.floor {
		g.floor = floor
		maps.DeleteFunc(g.fences, func(_ id.Chunk, fence id.Serial) bool { return fence < floor })
	}
}

// drainedFloor returns the floor below which no change is under way any more.
func (g *gate) drainedFloor() id.Serial {
	g.mu.RLock()
	defer g.mu.RUnlock()
	floor := g.floor
	for admitted := range g.changing {
		floor = min(floor, admitted)
	}
	return floor
}

func (g *gate) check(grant *pb.Grant) error {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return g.holds(grant)
}

func (g *gate) holds(grant *pb.Grant) error {
	serial := id.Serial(grant.GetSerial())
	if id.Run(grant.GetRun()) != g.run || serial < g.floor || serial <= g.fences[id.ChunkOf(grant.GetChunk().GetId())] {
		return errVoid
	}
	if time.Until(g.leaseUntil) <= 0 {
		return fault.Of(fault.Stale, "the server has lost touch with gfmd")
	}
	return nil
}

// admission is one change under way.
type admission struct {
	gate  *gate
	floor id.Serial
}

func (g *gate) admit(grant *pb.Grant) (admission, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.holds(grant); err != nil {
		return admission{}, err
	}
	g.changing[g.floor]++
	return admission{g, g.floor}, nil
}

func (a admission) done() {
	a.gate.mu.Lock()
	defer a.gate.mu.Unlock()
	if a.gate.changing[a.floor]--; a.gate.changing[a.floor] == 0 {
		delete(a.gate.changing, a.floor)
	}
}

// fence voids the chunk's grants up to the order, or refuses an order that has
// itself been overtaken. It may be repeated.
func (g *gate) fence(order *pb.Order, chunk id.Chunk) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	serial := id.Serial(order.GetSerial())
	if g.outdated(order) || serial < g.fences[chunk] {
		return errOvertaken
	}
	if len(g.fences) >= maxFences {
		g.raise(serial)
	}
	g.fences[chunk] = serial
	return nil
}

func (g *gate) outdated(order *pb.Order) bool {
	return id.Run(order.GetRun()) != g.run || id.Serial(order.GetSerial()) < g.floor
}

// current refuses an order from before the server's latest registration.
func (g *gate) current(order *pb.Order) error {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.outdated(order) {
		return errOvertaken
	}
	return nil
}
