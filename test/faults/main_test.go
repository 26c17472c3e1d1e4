// Package faults kills, pauses, partitions and powers off servers under load,
// and checks what clients then see. Every run is seeded:
//
//	go test ./test/faults -run Chaos -faults 200 -seed 7 -timeout 1h
package faults

import (
	"flag"
	"math/rand/v2"
	"testing"

	"github.com/furrowfs/furrow/internal/testcluster"
)

var (
	seed   = flag.Uint64("seed", 1, "the seed of every random choice")
	faults = flag.Int("faults", 6, "how many faults each test injects")
)

func TestMain(m *testing.M) { testcluster.Main(m) }

func dice(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(*seed, stream)) }
