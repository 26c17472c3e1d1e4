package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/furrowfs/furrow/cmd/furrow/internal/watch"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

func (a *app) top() *cobra.Command {
	const shortest = 100 * time.Millisecond
	var asJSON bool
	var frames uint
	var interval time.Duration
	cmd := a.command("top", "Show throughput, calls and latency, live", arguments(0, 0), func(ctx context.Context, _ []string) error {
		cluster, err := a.cluster()
		if interval < shortest {
			err = usage("--interval must be at least %v", shortest)
		}
		if err != nil {
			return err
		}
		e, err := engine.Dial(ctx, cluster, engine.Options{LinkOptions: rpc.LinkOptions{Transport: rpc.TCP}})
		if err != nil {
			return err
		}
		defer e.Close(ctx)
		w := watch.New(e)
		w.Next(ctx)
		for n := uint(0); err == nil && (frames == 0 || n < frames) && timing.Sleep(ctx, interval) == nil; n++ {
			switch frame := w.Next(ctx); {
			case ctx.Err() != nil:
			case asJSON:
				err = printJSON(frame)
			default:
				err = printFrame(frame)
			}
		}
		return err
	})
	cmd.Long = cmd.Short + ". Times are the servers' own, without the network. Ctrl-C ends it."
	cmd.Flags().DurationVar(&interval, "interval", time.Second, "the time between two screens")
	cmd.Flags().UintVar(&frames, "count", 0, "end after so many screens; 0 for never")
	return jsonFlag(cmd, &asJSON)
}

// printFrame redraws a terminal, with the busiest rows that fit. Elsewhere it appends all.
func printFrame(f watch.Frame) error {
	const otherLines = 6
	servers, calls := f.Servers, f.Calls
	width, height, err := term.GetSize(int(os.Stdout.Fd()))
	redraw := err == nil && height > otherLines && width > 0
	if room := height - otherLines; redraw && len(servers)+len(calls) > room {
		servers = slices.SortedStableFunc(slices.Values(servers), func(a, b watch.Server) int {
			return cmp.Or(len(b.Error)-len(a.Error), cmp.Compare(b.Calls, a.Calls))
		})
		servers = servers[:min(len(servers), max(room-len(calls), room*2/3))]
		calls = calls[:min(len(calls), room-len(servers))]
	}
	var b strings.Builder
	t := table{tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)}
	var read, written float64
	for _, s := range f.Servers {
		read, written = read+s.Read, written+s.Written
	}
	t.row(fmt.Sprintf("%s  read %s  written %s\n", f.Time.Format(time.TimeOnly), byteRate(read), byteRate(written)))
	t.row("SERVER", "READ", "WRITTEN", "REPLICATED", "CALLS/S", "FAILED/S", "MEDIAN", "P99")
	for _, s := range servers {
		if s.Error != "" {
			t.row(s.Name, "-", "-", "-", "-", "-", "-", oneLine(s.Error))
			continue
		}
		t.row(append([]string{s.Name, byteRate(s.Read), byteRate(s.Written), byteRate(s.Replicated)}, rateCells(s.Rates)...)...)
	}
	t.row()
	t.row("CALL", "TO", "DATA", "CALLS/S", "FAILED/S", "MEDIAN", "P99")
	for _, c := range calls {
		t.row(append([]string{shown(c.Name), c.To, byteRate(c.Bytes)}, rateCells(c.Rates)...)...)
	}
	if err = t.Flush(); !redraw {
		return errors.Join(err, printf("%s\n", b.String()))
	}
	const home, clearLine, clearBelow = "\x1b[H", "\x1b[K", "\x1b[J"
	screen := home
	for line := range strings.Lines(b.String()) {
		cells := []rune(strings.TrimSuffix(line, "\n"))
		screen += string(cells[:min(len(cells), width-1)]) + clearLine + "\n"
	}
	return errors.Join(err, printf("%s", screen+clearBelow))
}

func byteRate(perSecond float64) string {
	if perSecond == 0 {
		return "-"
	}
	return size.Bytes(perSecond).String() + "/s"
}

func rateCells(r watch.Rates) []string {
	latency := func(seconds float64) string {
		switch {
		case seconds == 0:
			return "-"
		case seconds < 1e-3:
			return fmt.Sprintf("%.0f µs", seconds*1e6)
		case seconds < 1:
			return fmt.Sprintf("%.1f ms", seconds*1e3)
		}
		return fmt.Sprintf("%.1f s", seconds)
	}
	return []string{fmt.Sprintf("%.0f", r.Calls), fmt.Sprintf("%.0f", r.Failures), latency(r.Median), latency(r.P99)}
}
