package main

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/internal/dump"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

func (a *app) meta() *cobra.Command {
	return group("meta", "Back the metadata up, restore it, or move it to another store", a.metaDump(), a.metaLoad(), a.metaCheck())
}

func dumpFlags(flags *pflag.FlagSet, d *gfmd.Dumps) {
	flags.DurationVar(&d.Every, "dump-every", 6*time.Hour, "the pause between two dumps of the metadata; 0 for none")
	flags.IntVar(&d.Keep, "dump-keep", 4, "how many of those dumps stay")
	flags.StringVar(&d.Dir, "dump-dir", "", "the `DIR` for them, best on another disk (default: dumps under --dir)")
}

func checkDumps(d gfmd.Dumps) error {
	switch {
	case d.Every != 0 && d.Every < 100*time.Millisecond:
		return usage("--dump-every must be 0, or at least 100ms")
	case d.Keep < 1:
		return usage("--dump-keep must be at least 1")
	}
	return nil
}

// transit is a dump on its way, and how to tell of it.
type transit struct {
	dir, store    string
	quiet, asJSON bool
	bytes         atomic.Int64
}

func (t *transit) flags(cmd *cobra.Command) *cobra.Command {
	return jsonFlag(quietFlag(cmd, &t.quiet), &t.asJSON)
}

func (t *transit) idle(a *app) (gfmd.Idle, error) {
	address, err := stores.Parse(t.store)
	return gfmd.Idle{Address: address, Dir: t.dir, Log: a.log()}, asUsage(err)
}

// Write counts.
func (t *transit) Write(p []byte) (int, error) {
	t.bytes.Add(int64(len(p)))
	return len(p), nil
}

// report shows the progress of do, and then what it has done. That goes to standard
// error if standard output has the dump.
func (t *transit) report(to *os.File, verb string, do func() (dump.Summary, error)) error {
	stop := tell(t.quiet, func() string { return fmt.Sprintf("%s %v so far", verb, size.Bytes(t.bytes.Load())) })
	s, err := do()
	switch stop(); {
	case err != nil:
		return err
	case t.asJSON:
		return printJSON(struct {
			Cluster string    `json:"cluster"`
			Taken   time.Time `json:"taken"`
			Records uint64    `json:"records"`
			Bytes   uint64    `json:"bytes"`
		}{hex.EncodeToString(s.Cluster), s.Taken.Local(), s.Records, s.Bytes})
	case !t.quiet:
		_, err = fmt.Fprintf(to, "%s %s (%v) of cluster %.8x, as of %s\n", verb, count(s.Records, "record"), size.Bytes(s.Bytes), s.Cluster, s.Taken.Format(time.RFC3339))
	}
	return err
}

// fetched is a dump that gfmd hands out.
type fetched struct {
	engine *engine.Engine
	next   *pb.DumpRequest
}

func (f fetched) Next(ctx context.Context) ([]byte, error) {
	reply, err := engine.Call(ctx, f.engine, rpc.Dump, f.next)
	if f.next.Part++; err == nil && len(reply.Data) == 0 {
		return nil, io.EOF
	}
	return reply.GetData(), err
}

func (a *app) dumpTo(ctx context.Context, t *transit, w io.Writer) (s dump.Summary, err error) {
	if w = io.MultiWriter(w, t); t.dir == "" && t.store == "" {
		err = a.withEngine(ctx, func(e *engine.Engine) (err error) {
			s, err = dump.Copy(ctx, w, fetched{e, &pb.DumpRequest{Dump: id.Random[uint64]()}})
			return err
		})
		return s, err
	}
	idle, err := t.idle(a)
	if err != nil {
		return s, err
	}
	return idle.Dump(ctx, w)
}

// isStandard reports whether the arguments name standard input or output, which is f.
func isStandard(args []string, f *os.File) bool {
	if len(args) == 0 || args[0] == "-" {
		return true
	}
	named, err := os.Stat(args[0])
	standard, _ := f.Stat()
	return err == nil && os.SameFile(named, standard)
}

func (a *app) metaDump() *cobra.Command {
	t := new(transit)
	cmd := a.command("dump [FILE]", "Write all metadata, as of one instant, to FILE or standard output", arguments(0, 1), func(ctx context.Context, args []string) error {
		if !isStandard(args, os.Stdout) {
			return t.report(os.Stdout, "dumped", func() (s dump.Summary, err error) {
				err = dump.Save(args[0], func(w io.Writer) (err error) {
					s, err = a.dumpTo(ctx, t, w)
					return err
				})
				return s, err
			})
		}
		if term.IsTerminal(int(os.Stdout.Fd())) || t.asJSON {
			return usage("name a FILE: a dump goes neither to a terminal, nor to standard output beside --json")
		}
		return t.report(os.Stderr, "dumped", func() (dump.Summary, error) {
			info, err := os.Stdout.Stat()
			if err != nil || !info.Mode().IsRegular() {
				return a.dumpTo(ctx, t, os.Stdout)
			}
			if err := os.Stdout.Chmod(0o600); err != nil {
				return dump.Summary{}, fmt.Errorf("keep the dump from others: %w", err)
			}
			s, err := a.dumpTo(ctx, t, os.Stdout)
			return s, errors.Join(err, os.Stdout.Sync())
		})
	})
	cmd.Long = cmd.Short + ".\n\nThe cluster goes on running. A dump holds its keys: guard it as you do cluster.toml.\nWith --dir or --store it is read from a store whose gfmd have all stopped."
	cmd.Flags().StringVar(&t.dir, "dir", "", "read the Pebble store in this `DIR` of a stopped gfmd")
	cmd.Flags().StringVar(&t.store, "store", "", "read the store at this `URL`, as for gfmd")
	return t.flags(cmd)
}

// reading gives do the dump that the arguments name, and ends at a signal although that is silent.
func (t *transit) reading(ctx context.Context, args []string, verb string, do func(io.Reader) (dump.Summary, error)) (err error) {
	in := os.Stdin
	if !isStandard(args, os.Stdin) {
		if in, err = os.Open(args[0]); err != nil {
			return err
		}
		defer in.Close()
	} else if term.IsTerminal(int(in.Fd())) {
		return usage("name a FILE, or give the dump on standard input")
	}
	r, w := io.Pipe()
	defer r.Close()
	defer context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })()
	go func() {
		_, err := io.Copy(io.MultiWriter(w, t), in)
		w.CloseWithError(err)
	}()
	return t.report(os.Stdout, verb, func() (dump.Summary, error) { return do(r) })
}

func (a *app) metaLoad() *cobra.Command {
	t := new(transit)
	cmd := a.command("load [FILE]", "Fill an empty store from a dump in FILE or on standard input", arguments(0, 1), func(ctx context.Context, args []string) error {
		if t.dir == "" && t.store == "" {
			return usage("say which store to fill: --dir for Pebble, or --store")
		}
		idle, err := t.idle(a)
		if err != nil {
			return err
		}
		return t.reading(ctx, args, "loaded", func(in io.Reader) (dump.Summary, error) { return idle.Load(ctx, in) })
	})
	cmd.Long = cmd.Short + ".\n\nThen start gfmd on that store, run furrow fsck --repair once every gfsd is up, and mount again."
	cmd.Flags().StringVar(&t.dir, "dir", "", "gfmd's `DIR`, for a Pebble store")
	cmd.Flags().StringVar(&t.store, "store", "", "the `URL` of the store, as for gfmd")
	return t.flags(cmd)
}

func (a *app) metaCheck() *cobra.Command {
	t := new(transit)
	return t.flags(a.command("check [FILE]", "Check that a dump is whole; needs no cluster", arguments(0, 1), func(ctx context.Context, args []string) error {
		return t.reading(ctx, args, "checked", func(in io.Reader) (dump.Summary, error) {
			r, err := dump.NewReader(in)
			if err != nil {
				return dump.Summary{}, err
			}
			return r.Drain(ctx)
		})
	}))
}
