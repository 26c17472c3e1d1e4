package fleet

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"github.com/furrowfs/furrow/internal/id"
)

// minFree is the least room that makes a server worth writing to.
const minFree = 64 << 10

// Wish says where new copies of a chunk should go.
type Wish struct {
	Count int
	// Bytes is the room that each needs, if that is known.
	Bytes int64
	// Beside holds the chunk's other copies, and Avoid further servers not to use.
	Beside []Server
	Avoid  []id.Server
	// Prefer holds servers that already have most of the data.
	Prefer []id.Server
	// Host and Near are the writer's, for a file's first chunk.
	Host, Near string
	// Recent holds where the file's previous chunks went, the latest last.
	Recent []id.Server
}

// IsNear reports whether s is the named server or, without a name, is on host.
func (s Server) IsNear(host, near string) bool {
	if near != "" {
		return s.Name == near
	}
	return host != "" && s.Host == host
}

// Place picks up to w.Count servers that are up and have room.
func (f *Fleet) Place(w Wish) []Server { return place(f.All(), w) }

// place ranks the servers at random, weighted by free space. Among those that
// are not much fuller than the emptiest, a near one comes first, then the one
// that the file has not used for longest, so that a stream spreads evenly.
// Failure domains are repeated only once all are in use.
func place(all []Server, w Wish) []Server {
	type candidate struct {
		Server
		rank int
		luck float64
	}
	var candidates []candidate
	var most int64
	for _, s := range all {
		holds := slices.ContainsFunc(w.Beside, func(b Server) bool { return b.Id == s.Id })
		room := s.Free() >= w.Bytes+minFree || slices.Contains(w.Prefer, s.ID())
		if s.Up && !s.Draining && room && !holds && !slices.Contains(w.Avoid, s.ID()) {
			candidates = append(candidates, candidate{Server: s, luck: rand.ExpFloat64() / float64(s.Free()+1)})
			most = max(most, s.Free())
		}
	}
	for i := range candidates {
		switch c := &candidates[i]; {
		case c.Blamed:
			c.rank = len(w.Recent) + 2
		case slices.Contains(w.Prefer, c.ID()):
			c.rank = -2
		case c.Free() < most/2:
			c.rank = len(w.Recent) + 1
		case c.IsNear(w.Host, w.Near):
			c.rank = -1
		default:
			for age, recent := range w.Recent {
				if recent == c.ID() {
					c.rank = age + 1
				}
			}
		}
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.luck, b.luck)) })
	copies := map[string]int{}
	for _, s := range w.Beside {
		copies[s.Domain]++
	}
	var picked []Server
	for len(picked) < w.Count && len(candidates) > 0 {
		best := 0
		for i, c := range candidates {
			if copies[c.Domain] < copies[candidates[best].Domain] {
				best = i
			}
		}
		picked = append(picked, candidates[best].Server)
		copies[candidates[best].Domain]++
		candidates = slices.Delete(candidates, best, best+1)
	}
	return picked
}
