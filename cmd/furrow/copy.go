package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/cmd/furrow/internal/treecopy"
	"github.com/furrowfs/furrow/internal/size"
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
	cmd := a.onData(use, short, arguments(2, 2), func(ctx context.Context, c *client.Client, args []string) error {
		if !quiet && args[1] != "-" && term.IsTerminal(int(os.Stderr.Fd())) {
			defer showProgress(&o)()
		}
		return do(ctx, c, o, args[0], args[1])
	})
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if o.Jobs < 1 || o.Jobs > 256 {
			return usage("--jobs must be from 1 to 256")
		}
		return nil
	}
	cmd.Long = short + fmt.Sprintf(copyHelp, stream)
	cmd.Flags().IntVarP(&o.Jobs, "jobs", "j", 16, "files to copy at once")
	cmd.Flags().BoolP("recursive", "r", true, "accepted out of habit: directories are always copied whole")
	return quietFlag(cmd, &quiet)
}

func showProgress(o *treecopy.Options) (finish func()) {
	// A copy that ends or fails at once shows no bar.
	const quietFor = 300 * time.Millisecond
	began, show := time.Now(), make(chan any)
	timer := time.AfterFunc(quietFor, func() { close(show) })
	progress := mpb.New(mpb.WithOutput(os.Stderr), mpb.WithRenderDelay(show))
	bar := progress.AddBar(0,
		mpb.PrependDecorators(decor.Any(func(s decor.Statistics) string {
			if s.Total == 0 { // a stream's length is unknown
				return size.Bytes(s.Current).String()
			}
			return fmt.Sprintf("%v of %v", size.Bytes(s.Current), size.Bytes(s.Total))
		})),
		mpb.AppendDecorators(decor.Any(func(s decor.Statistics) string {
			return size.Bytes(float64(s.Current)/time.Since(began).Seconds()).String() + "/s"
		})))
	o.Found = func(total int64) { bar.SetTotal(total, false) }
	o.Copied = bar.IncrInt64
	return func() {
		bar.Abort(timer.Stop())
		progress.Wait()
	}
}
