package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/bench/thput"
	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

const (
	workerCommand = "thput-worker"
	maxProcs      = 4096
	thputRow      = "%-5v  %9v  %5v  %9v  %v\n"
)

func (a *app) benchThput() *cobra.Command {
	c := thput.Config{Blocks: []int64{size.MiB}, Size: 256 * size.MiB}
	var ops []string
	var posix, plots string
	var asJSON bool
	var cmd *cobra.Command
	cmd = a.command("thput", "Measure sequential throughput, through the client API or in any directory", arguments(0, 0), func(ctx context.Context, _ []string) error {
		for _, op := range ops {
			c.Ops = append(c.Ops, thput.Op(op))
		}
		if err := checkThput(c); err != nil {
			return err
		}
		if given := cmd.Flags().Changed; given("posix") {
			if posix == "" || given("transport") || given("registration") || given("dir") {
				return usage("--posix takes a directory, and no --dir, --transport or --registration: its mount decides those")
			}
			c.POSIX, c.Dir = true, posix
		} else if _, err := a.cluster(); err != nil {
			return err
		}
		self, err := os.Executable()
		if err != nil {
			return err
		}
		c.ConfigFile, c.Worker = a.configFile, []string{self, "bench", workerCommand}
		return runThput(ctx, c, asJSON, plots)
	})
	cmd.Long = cmd.Short + `.

Each process writes a file of its own and reads it back, timed from open to close.
The processes start together, and MB/s (10^6 bytes) is their total. An untimed
pass compares every byte. The files are removed at the end.`
	flags := cmd.Flags()
	flags.Var((*sizeList)(&c.Blocks), "block", "the bytes in each read or write")
	flags.Var((*size.Bytes)(&c.Size), "size", "the size of each process's file")
	flags.IntSliceVar(&c.Procs, "procs", []int{1}, "the numbers `N,...` of client processes")
	flags.StringSliceVar(&ops, "ops", []string{string(thput.Write), string(thput.Read)}, "the `OP,...` to time: write, read, copy")
	flags.StringVar((*string)(&c.Transport), "transport", string(client.TransportAuto), "auto, shm, rdma or tcp")
	flags.StringVar((*string)(&c.Registration), "registration", string(client.RegistrationAuto), "auto, static, dynamic, or registered for a buffer that stays so")
	flags.StringVar(&c.Dir, "dir", "/", "the `PATH` in the cluster to work under, whose policy applies")
	flags.StringVar(&posix, "posix", "", "use system calls in the local `DIR`, in place of the client API")
	flags.BoolVar(&c.Sync, "fsync", false, "sync each written file before its timed close")
	flags.BoolVar(&c.Warm, "warm", true, "touch free memory before timed writes, as a VM is slow at the first touch")
	flags.StringVar(&plots, "plot", "", "draw PNG plots in `DIR`")
	return jsonFlag(cmd, &asJSON)
}

func checkThput(c thput.Config) error {
	unknown := func(op thput.Op) bool { return op != thput.Write && op != thput.Read && op != thput.Copy }
	switch {
	case len(c.Ops) == 0 || slices.ContainsFunc(c.Ops, unknown):
		return usage("--ops takes write, read and copy")
	case len(c.Procs) == 0 || slices.Min(c.Procs) < 1 || slices.Max(c.Procs) > maxProcs:
		return usage("--procs must be from 1 to %d", maxProcs)
	case slices.Min(c.Blocks) < thput.MinBlock || slices.Max(c.Blocks) > size.GiB:
		return usage("--block must be from %d bytes to 1 GiB", thput.MinBlock)
	case c.Size < slices.Max(c.Blocks):
		return usage("--size must be at least one block, %v", size.Bytes(slices.Max(c.Blocks)))
	case c.Registration != thput.Registered && rpc.Registration(c.Registration).Check() != nil:
		return usage("--registration takes auto, static, dynamic or registered")
	}
	return asUsage(rpc.Transport(c.Transport).Check())
}

func runThput(ctx context.Context, c thput.Config, asJSON bool, plots string) error {
	var points []thput.Point
	err := thput.Run(ctx, c, func(r thput.Result) error {
		if points = append(points, thput.Point{Result: r}); asJSON {
			return printJSON(r)
		}
		if len(points) == 1 {
			if err := printf(thputRow, "OP", "BLOCK", "PROCS", "MB/s", "TRANSPORT"); err != nil {
				return err
			}
		}
		route := r.Route()
		if r.Share < 0.99 {
			route += fmt.Sprintf(" (%.0f%% of the bytes)", 100*r.Share)
		}
		return printf(thputRow, r.Op, size.Bytes(r.Block), r.Procs, fmt.Sprintf("%.1f", r.MBPerSecond), route)
	})
	if err != nil || plots == "" {
		return err
	}
	title := fmt.Sprintf("Sequential throughput, %v for each process", size.Bytes(c.Size))
	if len(c.Procs) > 1 {
		err = thput.Plot(filepath.Join(plots, "thput-procs.png"), title, true, points)
	}
	if len(c.Blocks) > 1 || len(c.Procs) == 1 {
		err = errors.Join(err, thput.Plot(filepath.Join(plots, "thput-block.png"), title, false, points))
	}
	return err
}

func (a *app) benchWorker() *cobra.Command {
	cmd := a.command(workerCommand, "Be one client process of thput", arguments(0, 0), func(ctx context.Context, _ []string) error {
		return thput.Work(ctx, os.Stdin, os.Stdout)
	})
	cmd.Hidden = true
	return cmd
}

func (a *app) benchPlot() *cobra.Command {
	var title, by string
	cmd := a.command("plot FILE.png", "Draw the lines of several thput --json runs, read from standard input, in one plot", arguments(1, 1), func(_ context.Context, args []string) error {
		if by != "block" && by != "procs" {
			return usage("--by takes block or procs")
		}
		var points []thput.Point
		for decoder := json.NewDecoder(os.Stdin); ; {
			var p thput.Point
			switch err := decoder.Decode(&p); {
			case errors.Is(err, io.EOF) && len(points) > 0:
				return thput.Plot(args[0], title, by == "procs", points)
			case err != nil:
				return fmt.Errorf("read result %d from standard input: %w", len(points)+1, err)
			}
			points = append(points, p)
		}
	})
	cmd.Long = cmd.Short + ".\n\nA result's \"label\", if it has one, names its line in place of its transport."
	cmd.Flags().StringVar(&title, "title", "Sequential throughput", "the plot's title")
	cmd.Flags().StringVar(&by, "by", "block", "the horizontal axis: block or procs")
	return cmd
}
