package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/cloud/export"
	"github.com/furrowfs/furrow/internal/size"
)

const exportCacheBytes = 256 << 20

// onBucket makes a command that needs no cluster.
func (a *app) onBucket(use, short string, count int, do func(context.Context, *archive.Archive, []string) error) *cobra.Command {
	var where bucketFlags
	cmd := a.command(use, short, arguments(count, count), func(ctx context.Context, args []string) error {
		address, err := where.parse(args[0])
		if err != nil {
			return err
		}
		return do(ctx, archive.Open(bucket.Open(address, 0), archive.NewCache(exportCacheBytes)), args[1:])
	})
	cmd.Long = short + ".\n\nIt needs no cluster. Credentials come from the environment (AWS_ACCESS_KEY_ID and\nAWS_SECRET_ACCESS_KEY) or the shared credentials file."
	where.add(cmd.Flags())
	return cmd
}

func (a *app) cloudExport() *cobra.Command {
	var number uint64
	var quiet bool
	cmd := a.onBucket("export s3://BUCKET/PREFIX LOCAL", "Write a run to an empty local directory", 2, func(ctx context.Context, from *archive.Archive, args []string) error {
		run, err := from.Run(ctx, number)
		if err != nil {
			return err
		}
		var t export.Tally
		done := func() string {
			return fmt.Sprintf("%s (%v)", count(t.Names.Load(), "name"), size.Bytes(t.Bytes.Load()))
		}
		stop := tell(quiet, func() string { return done() + " so far" })
		err = export.Run(ctx, from, run, args[0], &t)
		if stop(); t.Unowned.Load() > 0 {
			fmt.Fprintf(os.Stderr, "furrow: only root can keep the owners of %s; they are yours, without set-id bits\n", count(t.Unowned.Load(), "file"))
		}
		if err != nil {
			return err
		}
		return printf("exported run %d, as of %s: %s\n", run.Number, shownTime(run.Taken), done())
	})
	cmd.Flags().Uint64Var(&number, "run", 0, "the `NUMBER` of the run (default: the latest); furrow cloud runs lists them")
	return quietFlag(cmd, &quiet)
}

func (a *app) cloudRuns() *cobra.Command {
	var asJSON bool
	return jsonFlag(a.onBucket("runs s3://BUCKET/PREFIX", "List the runs that a bucket holds", 1, func(ctx context.Context, from *archive.Archive, _ []string) error {
		type listed struct {
			Run   uint64    `json:"run"`
			Taken time.Time `json:"taken"`
		}
		numbers, err := from.Runs(ctx)
		if err != nil {
			return err
		}
		all := []listed{}
		for _, number := range numbers {
			if run, err := from.Run(ctx, number); err == nil {
				all = append(all, listed{number, time.Unix(0, run.Taken)})
			} else if !errors.Is(err, archive.ErrNoRun) { // it may just have been collected
				return err
			}
		}
		if asJSON {
			return printJSON(struct {
				Runs []listed `json:"runs"`
			}{all})
		}
		t := newTable()
		t.row("RUN", "AS OF")
		for _, run := range all {
			t.row(fmt.Sprint(run.Run), run.Taken.Format(time.DateTime))
		}
		return t.Flush()
	}), &asJSON)
}
