package replication

import (
	"fmt"
	"iter"
	"math/rand/v2"
)

// Workloads names the workloads that there are.
var Workloads = []string{"database", "tar", "tar-insert"}

// workload returns a file's first content, in whole blocks, and the blocks that
// are then written, by offset. Each call gives the same.
type workload func(block int) (initial []byte, writes iter.Seq2[int, []byte])

func (c Config) workloads() (list []workload, err error) {
	var texts []textFile
	for _, name := range c.Workloads {
		switch name {
		case "database":
			list = append(list, database(c.Seed, c.Writes))
		case "tar", "tar-insert":
			if texts == nil {
				if texts, err = pickTexts(c.Text, seeded(c.Seed)); err != nil {
					return nil, err
				}
			}
			versions, err := archives(texts, name == "tar-insert", seeded(c.Seed))
			if err != nil {
				return nil, err
			}
			list = append(list, rewrites(versions))
		default:
			return nil, fmt.Errorf("there is no workload %q", name)
		}
	}
	return list, nil
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }
