package upkeep

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/internal/pb"
)

func emptyServer(id uint32, domain string, total uint64) fleet.Server {
	return fleet.Server{ServerRecord: &pb.ServerRecord{Id: id, Domain: domain}, Up: true, Space: &pb.Space{Total: total, Free: total}}
}

func TestBestMove(t *testing.T) {
	a1, a2, b3 := emptyServer(1, "a", 1000), emptyServer(2, "a", 1000), emptyServer(3, "b", 1000)
	down, full, large := b3, emptyServer(3, "b", 1000), emptyServer(3, "b", 3000)
	down.Up, full.Space.Free = false, 19
	type list = []fleet.Server
	type load = map[uint32]int64
	for name, c := range map[string]struct {
		servers, holders list
		stored           load
		from, to         uint32
	}{
		"to the emptiest":          {list{a1, a2, b3}, list{a1}, load{1: 500, 2: 100}, 1, 3},
		"within tolerance":         {list{a1, b3}, list{a1}, load{1: 510, 3: 490}, 0, 0},
		"no better afterwards":     {list{a1, b3}, list{a1}, load{1: 10}, 0, 0},
		"shares go by size":        {list{a1, large}, list{a1}, load{1: 200, 3: 200}, 1, 3},
		"a domain before evenness": {list{a1, a2, b3}, list{a1, a2}, load{1: 10, 2: 20, 3: 900}, 2, 3},
		"never loses a domain":     {list{a1, a2, b3}, list{a1, b3}, load{1: 10, 3: 900}, 0, 0},
		"a holder is down":         {list{a1, a2}, list{a1, down}, load{1: 900}, 0, 0},
		"no room":                  {list{a1, full}, list{a1}, load{1: 900}, 0, 0},
		"no servers":               {nil, list{a1}, load{1: 900}, 0, 0},
	} {
		if from, to, worth := bestMove(c.servers, c.holders, c.stored, 10); worth != (c.to != 0) || from.GetId() != c.from || to.GetId() != c.to {
			t.Errorf("%s: got %d to %d (%t), want %d to %d", name, from.GetId(), to.GetId(), worth, c.from, c.to)
		}
	}
}

func TestMovesEndWithCopiesSpread(t *testing.T) {
	const bytes = 10
	domains := func(servers []fleet.Server) int {
		seen := map[string]bool{}
		for _, s := range servers {
			seen[s.Domain] = true
		}
		return len(seen)
	}
	for seed := range uint64(100) {
		r := rand.New(rand.NewPCG(seed, 1))
		var servers []fleet.Server
		for i := range 3 + r.Uint32N(5) {
			servers = append(servers, emptyServer(i+1, fmt.Sprint(r.IntN(4)), 10000*(1+r.Uint64N(3))))
		}
		chunks, stored := make([][]fleet.Server, 60), map[uint32]int64{}
		for i := range chunks {
			chunks[i] = slices.Clone(servers[:1+r.IntN(3)])
			for _, s := range chunks[i] {
				stored[s.Id] += bytes
			}
		}
		for pass, moved := 0, true; moved; pass++ {
			if moved = false; pass > 20 {
				t.Fatalf("seed %d: the moves do not end", seed)
			}
			for _, holders := range chunks {
				if from, to, worth := bestMove(servers, holders, stored, bytes); worth {
					holders[slices.Index(holders, from)], moved = to, true
					stored[from.Id] -= bytes
					stored[to.Id] += bytes
				}
			}
		}
		for _, holders := range chunks {
			if got, want := domains(holders), min(len(holders), domains(servers)); got != want {
				t.Fatalf("seed %d: a chunk is in %d domains, want %d", seed, got, want)
			}
		}
	}
}
