package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/bench/prefetching"
	"github.com/furrowfs/furrow/bench/replication"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/size"
)

// maxTraced bounds the opens that the experiments hold in memory.
const maxTraced = 5_000_000

type prefetchBench struct {
	workload           prefetching.Workload
	settings           prefetch.Settings
	traces             []string
	nodes              int
	link, plots        string
	printTrace, asJSON bool
}

func (a *app) benchPrefetch() *cobra.Command {
	b := &prefetchBench{workload: prefetching.Workload{FileSize: 100 * size.MiB}, settings: prefetch.Default()}
	b.settings.Pool = 20 * size.GiB
	cmd := a.command("prefetch", "Repeat the CoRPM paper's four experiments, in simulation; needs no cluster", arguments(0, 0), func(ctx context.Context, _ []string) error {
		return b.run(ctx)
	})
	cmd.Long = cmd.Short + `.

The rule code that gfsd runs is driven by traces (furrow mount -o trace=FILE), or by
a generated workload: the paper's own trace is not public. The first third of the
jobs only teaches, and a day is a fifteenth of the trace. Each file has one replica;
only transfers take time, and a node's link carries one at a time.

  1  the hit ratio, over seven days, of what was prefetched on one; alpha is 0.5
  2  the hit ratio by alpha
  3  the hit ratio with rules from all opens mixed, by application, and by job type
  4  the response time with history-based replication alone, with the paper's
     algorithm, and with the extended one

The generated workload:
` + prefetching.WorkloadHelp
	flags, w := cmd.Flags(), &b.workload
	flags.StringArrayVar(&b.traces, "trace", nil, "read the opens from this `FILE`; repeat it for each mount")
	flags.IntVar(&b.nodes, "nodes", 0, "deal the jobs to so many nodes in turn; 0 leaves them where they ran")
	flags.Uint64Var(&w.Seed, "seed", 1, "what the workload is generated from")
	flags.IntVar(&w.Jobs, "jobs", 4982, "the jobs to generate")
	flags.IntVar(&w.Days, "days", 15, "the days that they are spread over")
	flags.Var((*size.Bytes)(&w.FileSize), "file-size", "their mean file")
	flags.DurationVar(&w.Think, "think", 15*time.Second, "how long they compute after each file, on average")
	flags.BoolVar(&w.Random, "random", false, "have them read files at random, in no pattern")
	flags.BoolVar(&b.printTrace, "print-trace", false, "print the opens as a trace, and do no more")
	flags.StringVar(&b.link, "link", "100Mbit", "each node's `RATE`")
	flags.Var((*size.Bytes)(&b.settings.Pool), "prefetch-pool", "each node's pool")
	flags.StringVar(&b.plots, "plot", "", "draw PNG plots in `DIR`")
	ruleFlags(flags, &b.settings)
	return jsonFlag(cmd, &b.asJSON)
}

func readTraces(paths []string) (events []prefetch.Event, generated bool, err error) {
	for _, path := range paths {
		f, err := os.Open(path)
		if err != nil {
			return nil, false, err
		}
		more, made, err := prefetch.ReadTrace(f, maxTraced-len(events))
		if f.Close(); err != nil {
			return nil, false, about("read", path, err)
		}
		events, generated = append(events, more...), generated || made
	}
	return events, generated, nil
}

func (b *prefetchBench) run(ctx context.Context) error {
	w := b.workload
	link, err := replication.ParseLink(b.link)
	if err = errors.Join(err, b.settings.Check()); err != nil {
		return asUsage(err)
	}
	if w.Jobs < 3 || w.Jobs > maxTraced/20 || w.Days < 1 || w.Days > 365 || w.FileSize < 1 || w.FileSize > 100*size.GiB || w.Think < 0 || w.Think > time.Hour || b.nodes < 0 {
		return usage("--jobs must be from 3 to %d, --days from 1 to 365, --file-size from 1 to 100GiB, --think up to 1h, and --nodes not negative", maxTraced/20)
	}
	events, generated, err := readTraces(b.traces)
	origin := map[bool]string{false: "recorded trace", true: "generated trace"}[generated]
	if err != nil {
		return err
	}
	if b.traces == nil {
		events, generated, origin = prefetching.Generate(w), true, fmt.Sprint("generated workload, seed ", w.Seed)
	}
	jobs := prefetching.Jobs(events)
	if b.nodes > 0 {
		prefetching.Deal(jobs, b.nodes)
	}
	if b.printTrace {
		out := prefetch.NewTraceWriter(os.Stdout, generated)
		for _, e := range slices.Concat(jobs...) {
			out.Add(e)
		}
		return out.Flush()
	}
	experiments, err := prefetching.Run(ctx, prefetching.Model{Settings: b.settings, Rate: link.BitsPerSecond / 8}, jobs)
	switch {
	case err != nil:
	case b.asJSON:
		err = printExperimentsJSON(experiments, generated)
	default:
		err = printExperiments(experiments, fmt.Sprintf("Simulated: %s and %s (%s)", count(len(jobs), "job"), count(len(events), "open"), origin))
	}
	if err != nil || b.plots == "" {
		return err
	}
	return prefetching.Plot(b.plots, origin, experiments)
}

func printExperimentsJSON(experiments []prefetching.Experiment, generated bool) error {
	type line struct {
		Experiment int  `json:"experiment"`
		Generated  bool `json:"generated"`
		prefetching.Point
	}
	for _, e := range experiments {
		for _, p := range e.Points {
			if err := printJSON(line{e.Number, generated, p}); err != nil {
				return err
			}
		}
	}
	return nil
}

func printExperiments(experiments []prefetching.Experiment, heading string) error {
	t := newTable()
	t.row(heading)
	for _, e := range experiments {
		var rows [][]string
		var last []prefetching.Point
		header := []string{strings.ToUpper(e.Axis)}
		for i, p := range e.Points {
			if i == 0 || p.Series != e.Points[i-1].Series {
				rows, last = append(rows, []string{p.Series}), append(last, p)
			}
			cell := percent(p.HitRatio)
			if e.Timed() {
				cell = fmt.Sprintf("%.3gs", p.Response)
			}
			if rows[len(rows)-1], last[len(rows)-1] = append(rows[len(rows)-1], cell), p; len(rows) == 1 {
				header = append(header, fmt.Sprint(p.X))
			}
		}
		t.row(fmt.Sprintf("\n%d. %s", e.Number, e.Title))
		for _, row := range slices.Insert(rows, 0, header) {
			t.row(row...)
		}
		if base := last[0]; e.Timed() && base.Moved > 0 && base.Response > 0 {
			t.row("\nAGAINST HISTORY", "RESPONSE", "TRAFFIC", "HIT RATIO")
			for _, p := range last[1:] {
				t.row(fmt.Sprintf("%s\t%+.1f%%\t%+.1f%%\t%s", p.Series, 100*(p.Response/base.Response-1), 100*(float64(p.Moved)/float64(base.Moved)-1), percent(p.HitRatio)))
			}
		}
	}
	return t.Flush()
}

// benchReplay is one node of scripts/bench/prefetch.py.
func (a *app) benchReplay() *cobra.Command {
	var near string
	var load bool
	cmd := a.command("replay TRACE", "Run a trace's jobs one after another on a live cluster", arguments(1, 1), func(ctx context.Context, args []string) error {
		cluster, err := a.cluster()
		events, _, unread := readTraces(args)
		if err = errors.Join(err, unread); err != nil {
			return err
		}
		r := new(prefetching.Replayer)
		if r.Engine, err = engine.Dial(ctx, cluster, engine.Options{Near: near}); err != nil {
			return err
		}
		defer r.Engine.Close(ctx)
		if load {
			return r.Load(ctx, events)
		}
		times := []prefetching.Times{}
		for _, job := range prefetching.Jobs(events) {
			t, err := r.Replay(ctx, job)
			if err != nil {
				return err
			}
			times = append(times, t)
		}
		return printJSON(times)
	})
	cmd.Hidden = true
	cmd.Flags().StringVar(&near, "near", "", "this node's gfsd")
	cmd.Flags().BoolVar(&load, "load", false, "make the files instead")
	return cmd
}
