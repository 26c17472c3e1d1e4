package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/cmd/furrow/internal/treecopy"
)

const copyHelp = `.

A directory is copied with all that it holds. A destination that is a directory
gets the copy inside it, and "-" is standard %s. Modes, modification times, holes and
symbolic links are kept. A file appears under its name only once it is whole and on disk.`

func (a *app) put() *cobra.Command {
	return a.copying("put LOCAL PATH", "Copy a file or a tree into the cluster", "input", func(ctx context.Context, c *client.Client, o treecopy.Options, from, to string) error {
		if info, err := os.Stat(from); from == "-" {
			return treecopy.Stream(ctx, os.Stdin, treecopy.Cluster(c), to, o)
		} else if err == nil && isStream(info) {
			source, err := os.Open(from)
			if err != nil {
				return err
			}
			defer source.Close()
			return treecopy.Stream(ctx, source, treecopy.Cluster(c), to, o)
		}
		return treecopy.Copy(ctx, treecopy.Local(), from, treecopy.Cluster(c), to, o)
	})
}

func (a *app) get() *cobra.Command {
	return a.copying("get PATH LOCAL", "Copy a file or a tree out of the cluster", "output", func(ctx context.Context, c *client.Client, o treecopy.Options, from, to string) error {
		if info, err := os.Stat(to); to == "-" {
			return cat(ctx, c, from, os.Stdout)
		} else if err == nil && (isStream(info) || isStandardOutput(info)) {
			sink, err := os.OpenFile(to, os.O_WRONLY|os.O_APPEND, 0)
			if err != nil {
				return err
			}
			return errors.Join(cat(ctx, c, from, sink), sink.Close())
		}
		return treecopy.Copy(ctx, treecopy.Cluster(c), from, treecopy.Local(), to, o)
	})
}

// isStream reports whether a file is a pipe or a device, which must not be replaced.
func isStream(info fs.FileInfo) bool { return !info.IsDir() && !info.Mode().IsRegular() }

func isStandardOutput(info fs.FileInfo) bool {
	out, err := os.Stdout.Stat()
	return err == nil && os.SameFile(info, out)
}

func (a *app) copying(use, short, stream string, do func(ctx context.Context, c *client.Client, o treecopy.Options, from, to string) error) *cobra.Command {
	var o treecopy.Options
	var quiet bool
	cmd := a.onData(use, short, cobra.ExactArgs(2), func(ctx context.Context, c *client.Client, args []string) error {
		if o.Jobs < 1 || o.Jobs > 256 {
			return usage("--jobs must be from 1 to 256")
		}
		if !quiet && args[1] != "-" && term.IsTerminal(int(os.Stderr.Fd())) {
			defer showProgress(&o)()
		}
		return do(ctx, c, o, args[0], args[1])
	})
	cmd.Long = short + fmt.Sprintf(copyHelp, stream)
	cmd.Flags().IntVarP(&o.Jobs, "jobs", "j", 16, "files to copy at once")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "show no progress bar")
	cmd.Flags().BoolP("recursive", "r", true, "accepted out of habit: directories are always copied whole")
	return cmd
}

func showProgress(o *treecopy.Options) (finish func()) {
	progress := mpb.New(mpb.WithOutput(os.Stderr))
	bar := progress.AddBar(0,
		mpb.PrependDecorators(decor.CountersKibiByte("% .1f of % .1f")),
		mpb.AppendDecorators(decor.AverageSpeed(decor.SizeB1024(0), "% .0f")))
	o.Found = func(total int64) { bar.SetTotal(total, false) }
	o.Copied = bar.IncrInt64
	return func() {
		bar.Abort(false)
		progress.Wait()
	}
}
