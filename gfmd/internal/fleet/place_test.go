package fleet

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// withRoom returns servers 1, 2, ..., each a host and a domain, with so many MiB free.
func withRoom(free ...uint64) (all []Server) {
	for i, n := range free {
		name := fmt.Sprint("s", i+1)
		record := &pb.ServerRecord{Id: uint32(i + 1), Name: name, Host: "host-" + name, Domain: name}
		all = append(all, Server{ServerRecord: record, Up: true, Space: &pb.Space{Free: n << 20}})
	}
	return all
}

func TestPlaceKeepsItsRules(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for round := range 3000 {
		all, w := withRoom(make([]uint64, r.IntN(9))...), Wish{Count: r.IntN(5), Bytes: 1 << 20, Host: "host-s1"}
		left, copies := map[id.Server]Server{}, map[string]int{}
		for i := range all {
			s := &all[i]
			s.Domain, s.Space.Free = fmt.Sprint(r.IntN(3)), (2+r.Uint64N(50))<<20
			switch r.IntN(10) {
			case 0:
				s.Up = false
			case 1:
				s.Draining = true
			case 2:
				s.Space.Free = uint64(w.Bytes)
			case 3:
				w.Avoid = append(w.Avoid, s.ID())
			case 4:
				w.Beside = append(w.Beside, *s)
				copies[s.Domain]++
			default:
				left[s.ID()] = *s
			}
		}
		picked := place(all, w)
		if want := min(w.Count, len(left)); len(picked) != want {
			t.Fatalf("round %d: %d servers, want %d", round, len(picked), want)
		}
		for _, s := range picked {
			if _, fit := left[s.ID()]; !fit {
				t.Fatalf("round %d: %s is unfit, or was picked twice", round, s.Name)
			}
			for _, other := range left {
				if copies[other.Domain] < copies[s.Domain] {
					t.Fatalf("round %d: %s was picked though the domain of %s has fewer copies", round, s.Name, other.Name)
				}
			}
			delete(left, s.ID())
			copies[s.Domain]++
		}
	}
}

func TestPlacePrefers(t *testing.T) {
	for name, c := range map[string]struct {
		all  []Server
		wish Wish
		want id.Server
	}{
		"the writer's host":         {withRoom(100, 60, 100), Wish{Host: "host-s2"}, 2},
		"unless it is much fuller":  {withRoom(100, 40), Wish{Host: "host-s2"}, 1},
		"a name over the host":      {withRoom(100, 100, 100), Wish{Host: "host-s2", Near: "s3"}, 3},
		"who has the data, if full": {withRoom(100, 0), Wish{Host: "host-s1", Prefer: []id.Server{2}}, 2},
		"the longest unused":        {withRoom(100, 100, 100), Wish{Recent: []id.Server{1, 3, 2, 1}}, 3},
	} {
		c.wish.Count = 1
		for range 50 {
			if got := place(c.all, c.wish)[0].ID(); got != c.want {
				t.Fatalf("%s: got server %d, want %d", name, got, c.want)
			}
		}
	}
}

func TestPlaceWeighsByFreeSpace(t *testing.T) {
	all := withRoom(600, 400)
	var firsts []id.Server
	for range 10000 {
		firsts = append(firsts, place(all, Wish{Count: 1})[0].ID())
	}
	// The margin is ten standard deviations.
	if n := len(slices.DeleteFunc(firsts, func(s id.Server) bool { return s != 1 })); n < 5500 || n > 6500 {
		t.Errorf("the server with 60%% of the room got %d of 10000 chunks", n)
	}
}
