package main

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/furrowfs/furrow/bench/cloudsim"
	"github.com/furrowfs/furrow/internal/engine"
)

func (a *app) cloudSimulate() *cobra.Command {
	p := cloudsim.Paper()
	var plots string
	var asJSON bool
	var cmd *cobra.Command
	cmd = a.command("simulate [PATH]", "Simulate sync windows, and recommend one", arguments(0, 1), func(ctx context.Context, args []string) error {
		if len(args) > 0 {
			if err := a.withEngine(ctx, func(e *engine.Engine) error { return measureTree(ctx, e, args[0], &p, cmd.Flags()) }); err != nil {
				return err
			}
		}
		if !cmd.Flags().Changed("windows") {
			p.Windows = slices.DeleteFunc(p.Windows, func(w time.Duration) bool { return w > p.LongestWindow() })
		}
		return runSimulation(ctx, p, asJSON, plots)
	})
	cmd.Long = cmd.Short + `.

It runs the stochastic Petri net of the intermittent-snapshot paper, and needs no
cluster. The defaults are the paper's, but for two things that it leaves out: the
Pareto parameters are fitted to its results, and the fixed cost is assumed.

With the PATH of a cloud tree, the write rate, the size of files, the speed of the
link and the fixed cost are those of its logged runs, unless a flag names them.

The table is the paper's net, which has no fixed cost. The recommendation adds it.`
	simulationFlags(cmd.Flags(), &p)
	cmd.Flags().StringVar(&plots, "plot", "", "draw PNG plots in `DIR`")
	return jsonFlag(cmd, &asJSON)
}

func simulationFlags(flags *pflag.FlagSet, p *cloudsim.Params) {
	flags.SortFlags = false
	flags.Float64Var(&p.WriteRate, "write-rate", p.WriteRate, "`N` writes a second")
	flags.Float64Var(&p.Unique, "unique", p.Unique, "the `SHARE` of writes that are the first to their file")
	flags.Var(&p.FileSize, "file-size", "the mean size of a changed file")
	flags.Var(&p.DataSet, "data-set", "the bytes in one transfer")
	flags.DurationVar(&p.WriteTime, "write-time", p.WriteTime, "the time of a write outside a snapshot")
	flags.DurationVar(&p.SnapshotWriteTime, "snapshot-write-time", p.SnapshotWriteTime, "the time of a write that copies on write")
	flags.DurationVar(&p.TransferScale, "pareto-scale", p.TransferScale, "the least time of one transfer")
	flags.Float64Var(&p.TransferShape, "pareto-shape", p.TransferShape, "the `SHAPE` of transfer times; nearer to 1, more are very slow")
	flags.DurationVar(&p.FixedCost, "fixed-cost", p.FixedCost, "the time that a run takes beside its transfers")
	flags.Float64Var(&p.Overhead, "overhead", p.Overhead, "the `SHARE` of all time that the fixed cost may take")
	flags.Var((*windowList)(&p.Windows), "windows", "the windows to try")
	flags.Var((*snapshotsList)(&p.Snapshots), "snapshots", "when a snapshot exists")
	flags.DurationVar(&p.Duration, "duration", p.Duration, "the simulated time of a trial")
	flags.IntVar(&p.Trials, "trials", p.Trials, "`N` trials for each window")
	flags.Uint64Var(&p.Seed, "seed", p.Seed, "the `N` that the trials are generated from")
}

// windowList is a flag that takes durations with commas between them, and sorts them.
type windowList []time.Duration

func (l *windowList) Set(text string) error {
	*l = nil
	for field := range strings.SplitSeq(text, ",") {
		window, err := time.ParseDuration(field)
		if err != nil {
			return fmt.Errorf("%q is not a duration: write it as 15s, 8m or 1h", field)
		}
		*l = append(*l, window)
	}
	slices.Sort(*l)
	*l = slices.Compact(*l)
	return nil
}

func (l *windowList) String() string {
	var fields []string
	for _, window := range *l {
		fields = append(fields, inSeconds(window.Seconds()))
	}
	return strings.Join(fields, ",")
}

func (*windowList) Type() string { return "DURATION,..." }

// snapshotsList is a flag that takes kinds of snapshot with commas between them.
type snapshotsList []cloudsim.Snapshots

func (l *snapshotsList) Set(text string) error {
	*l = nil
	for field := range strings.SplitSeq(text, ",") {
		if kind := cloudsim.Snapshots(field); !slices.Contains(*l, kind) {
			*l = append(*l, kind)
		}
	}
	return nil
}

func (l *snapshotsList) String() string {
	var fields []string
	for _, kind := range *l {
		fields = append(fields, string(kind))
	}
	return strings.Join(fields, ",")
}

func (*snapshotsList) Type() string { return "KIND,..." }

func inSeconds(seconds float64) string { return strconv.FormatFloat(seconds, 'f', -1, 64) + "s" }

type simulationJSON struct {
	Parameters simulationParameters `json:"parameters"`
	Results    []cloudsim.Result    `json:"results"`
	cloudsim.Advice
}

type simulationParameters struct {
	WriteRate         float64 `json:"writes_per_second"`
	Unique            float64 `json:"unique"`
	FileSize          int64   `json:"file_size"`
	DataSet           int64   `json:"data_set_bytes"`
	WriteTime         float64 `json:"write_time_seconds"`
	SnapshotWriteTime float64 `json:"snapshot_write_time_seconds"`
	ParetoScale       float64 `json:"pareto_scale_seconds"`
	ParetoShape       float64 `json:"pareto_shape"`
	FixedCost         float64 `json:"fixed_cost_seconds"`
	Overhead          float64 `json:"overhead"`
	Duration          float64 `json:"duration_seconds"`
	Trials            int     `json:"trials"`
	Seed              uint64  `json:"seed"`
}

func runSimulation(ctx context.Context, p cloudsim.Params, asJSON bool, plots string) error {
	if err := p.Check(); err != nil {
		return asUsage(err)
	}
	results, err := cloudsim.Sweep(ctx, p)
	if err != nil {
		return err
	}
	advice, err := cloudsim.Recommend(ctx, p)
	if err != nil {
		return err
	}
	if asJSON {
		err = printJSON(simulationJSON{simulationParameters{
			p.WriteRate, p.Unique, int64(p.FileSize), int64(p.DataSet), p.WriteTime.Seconds(), p.SnapshotWriteTime.Seconds(),
			p.TransferScale.Seconds(), p.TransferShape, p.FixedCost.Seconds(), p.Overhead, p.Duration.Seconds(), p.Trials, p.Seed,
		}, results, advice})
	} else {
		err = printSimulation(p, results, advice)
	}
	if err != nil || plots == "" {
		return err
	}
	return cloudsim.Plot(plots, results)
}

func printSimulation(p cloudsim.Params, results []cloudsim.Result, advice cloudsim.Advice) error {
	fitted := ""
	if paper := cloudsim.Paper(); p.TransferScale == paper.TransferScale && p.TransferShape == paper.TransferShape {
		fitted = ", fitted to the paper's results"
	}
	t := newTable()
	t.row(fmt.Sprintf("Simulated: %s of %v (seed %d); %.3g writes a second, %.3g%% to a new file of %s",
		count(p.Trials, "trial"), p.Duration, p.Seed, p.WriteRate, 100*p.Unique, count(p.DataSets(), "data set")))
	t.row(fmt.Sprintf("Transfers: Pareto, scale %v and shape %.3g%s; they load the link to %.1f%%\n", p.TransferScale, p.TransferShape, fitted, 100*p.Load()))
	t.row("SNAPSHOTS", "WINDOW", "EFFECTIVE WRITES", "COPY SUCCESS", "LATE RUNS", "DELAY", "COPY-ON-WRITE", "WRITE")
	for _, r := range results {
		delay := "-"
		if r.Finished > 0 {
			delay = fmt.Sprintf("%.2fs", r.Delay)
		}
		// Copy success is rounded down, so that one lost run shows.
		t.row(fmt.Sprintf("%s\t%s\t%.2f%%\t%.3f%%\t%d/%d\t%s\t%.1f%%\t%.1fms", r.Snapshots, inSeconds(r.Window),
			r.EffectiveWrites, math.Floor(1e3*r.CopySuccess)/1e3, r.Late, r.Expected, delay, r.CopyOnWrite, 1e3*r.WriteTime))
	}
	if best := advice.Best; best == nil {
		t.row("\nNo window can be recommended: " + advice.Reason + ".")
	} else {
		t.row(fmt.Sprintf("\nRecommended window: %s, %s.", inSeconds(best.Window), advice.Reason))
		t.row(fmt.Sprintf("A run then takes %.1fs, and a change is in the bucket after %.1fs on average.", best.Delay, best.Window/2+best.Delay))
	}
	return t.Flush()
}
