package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/bench/replication"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/sums"
)

const (
	// paperBlock is the block size that the paper feeds its models with.
	paperBlock = 8 * size.KiB
	// paperRate is the writes a second of one of the paper's nodes.
	paperRate = 10
)

func (a *app) benchReplication() *cobra.Command {
	c := replication.Config{Blocks: []int64{4 * size.KiB, 8 * size.KiB, 16 * size.KiB, 32 * size.KiB, 64 * size.KiB}}
	var linkNames []string
	var plots string
	var asJSON bool
	cmd := a.command("replication", "Measure the bytes that each encoding sends between replicas; needs no cluster", arguments(0, 0), func(ctx context.Context, _ []string) error {
		links, err := checkReplication(c, linkNames)
		if err != nil {
			return err
		}
		if a.logLevel == slog.LevelInfo { // nine servers starting and stopping are no news
			a.logLevel = slog.LevelWarn
		}
		c.Log = a.log()
		results, err := replication.Measure(ctx, c)
		if err != nil {
			return err
		}
		block := c.Blocks[max(slices.Index(c.Blocks, paperBlock), 0)]
		modelled := slices.DeleteFunc(slices.Clone(results), func(r replication.Comparison) bool { return r[0].Block != block })
		if asJSON {
			err = printReplicationJSON(results, modelled, links)
		} else {
			err = errors.Join(printTraffic(results, c), printModels(modelled, links))
		}
		if err != nil || plots == "" {
			return err
		}
		for _, comparison := range modelled {
			for _, link := range links {
				err = errors.Join(err, replication.PlotModels(plots, comparison, link))
			}
		}
		return errors.Join(err, replication.PlotTraffic(plots, results))
	})
	cmd.Long = cmd.Short + `.

It starts throw-away clusters of two replicas on loopback, loads a file, rewrites
blocks of it, and counts all that the two gfsd send each other. The workloads are
generated:

  database     pages of a table, each written with one to four rows changed
  tar          an archive of five directories of real text, rewritten in place five
               times, after 80 bytes were overwritten in a fifth of the files
  tar-insert   the same with the bytes inserted, which shifts what follows them

The PRINS paper's models then turn the bytes for a write of 8 KiB (or of the first
--block) into response times: a closed network of two routers, and one M/M/1
router. As in the paper, a byte takes ten bits on the link.`
	flags := cmd.Flags()
	flags.StringSliceVar(&c.Workloads, "workload", replication.Workloads, "the `NAME,...` to run")
	flags.Var((*sizeList)(&c.Blocks), "block", "the bytes in each write")
	flags.IntVar(&c.Writes, "writes", 1000, "the pages that the database workload writes")
	flags.StringVar(&c.Text, "text", "/usr/share", "the `DIR` in which the tar workloads find text files")
	flags.Uint64Var(&c.Seed, "seed", 1, "what the workloads are generated from")
	flags.StringSliceVar(&linkNames, "link", []string{"T1", "T3"}, "the `RATE,...` to model: T1, T3, or such as 100Mbit")
	flags.StringVar(&plots, "plot", "", "draw PNG plots in `DIR`")
	return jsonFlag(cmd, &asJSON)
}

func checkReplication(c replication.Config, linkNames []string) (links []replication.Link, err error) {
	switch {
	case len(c.Workloads) == 0 || slices.ContainsFunc(c.Workloads, func(name string) bool { return !slices.Contains(replication.Workloads, name) }):
		return nil, usage("--workload takes %s", strings.Join(replication.Workloads, ", "))
	case slices.ContainsFunc(c.Blocks, func(n int64) bool { return n == 0 || n%sums.BlockSize != 0 || n > size.MiB }):
		return nil, usage("--block must be a multiple of 4 KiB, up to 1 MiB")
	case c.Writes < 1:
		return nil, usage("--writes must be at least 1")
	}
	for _, name := range linkNames {
		link, err := replication.ParseLink(name)
		if err != nil {
			return nil, asUsage(err)
		}
		links = append(links, link)
	}
	return links, nil
}

func printTraffic(results []replication.Comparison, c replication.Config) error {
	t := newTable()
	t.row(fmt.Sprintf("Measured: bytes between two replicas for each write, on generated workloads (seed %d)\n", c.Seed))
	t.row("WORKLOAD", "BLOCK", "WRITES", "FULL", "COMPRESSED", "PARITY", "FULL/PARITY", "COMPRESSED/PARITY")
	for _, r := range results {
		full, compressed, parity := r[0].PerWrite(), r[1].PerWrite(), r[2].PerWrite()
		t.row(fmt.Sprintf("%s\t%v\t%d\t%.0f\t%.0f\t%.0f\t%.1f\t%.1f",
			r[0].Workload, size.Bytes(r[0].Block), r[0].Writes, full, compressed, parity, full/parity, compressed/parity))
	}
	return t.Flush()
}

func printModels(modelled []replication.Comparison, links []replication.Link) error {
	ms := func(seconds float64) string {
		if math.IsInf(seconds, 1) {
			return "saturated"
		}
		return fmt.Sprintf("%.1f", 1e3*seconds)
	}
	t := newTable()
	t.row(fmt.Sprintf("\nModelled, for %v: ms through two routers with N writers; ms in one M/M/1 router, and its limit\n", size.Bytes(modelled[0][0].Block)))
	t.row("WORKLOAD", "LINK", "ENCODING", "N=1", "N=10", "N=40", "N=100", fmt.Sprintf("AT %d WRITES/S", paperRate), "MOST WRITES/S")
	for _, comparison := range modelled {
		for _, link := range links {
			for _, traffic := range comparison {
				r := link.Router(traffic.PerWrite())
				t.row(traffic.Workload, link.Name, traffic.Encoding,
					ms(r.Closed(1)), ms(r.Closed(10)), ms(r.Closed(40)), ms(r.Closed(100)), ms(r.Open(paperRate)), fmt.Sprintf("%.0f", r.Saturation()))
			}
		}
	}
	return t.Flush()
}

type trafficLine struct {
	Kind      string `json:"kind"`
	Generated bool   `json:"generated"`
	replication.Traffic
}

type modelLine struct {
	trafficLine
	Link       string  `json:"link"`
	Service    float64 `json:"service_seconds"`
	Saturation float64 `json:"saturation_writes_per_second"`
	// Response is that of the closed network, for populations from 1 up.
	Response []float64 `json:"response_seconds"`
}

func printReplicationJSON(results, modelled []replication.Comparison, links []replication.Link) (err error) {
	for _, comparison := range results {
		for _, traffic := range comparison {
			err = errors.Join(err, printJSON(trafficLine{"traffic", true, traffic}))
		}
	}
	for _, comparison := range modelled {
		for _, link := range links {
			for _, traffic := range comparison {
				r := link.Router(traffic.PerWrite())
				line := modelLine{trafficLine: trafficLine{"model", true, traffic}, Link: link.Name, Service: float64(r), Saturation: r.Saturation()}
				for n := range replication.MaxPopulation {
					line.Response = append(line.Response, r.Closed(n+1))
				}
				err = errors.Join(err, printJSON(line))
			}
		}
	}
	return err
}
