// Command furrow runs, mounts and administers a Furrow cluster.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/metrics"
)

// Exit statuses.
const (
	exitFailed = 1
	exitUsage  = 2
)

// usageError is a mistake on the command line.
type usageError struct{ error }

func usage(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func asUsage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// app holds the flags that every command has.
type app struct {
	configFile string
	loaded     *config.Cluster
	logLevel   slog.Level
	logTo      io.Writer
	// metrics is set for a daemon with --metrics.
	metrics *metrics.Endpoint
	// started is set once cobra has accepted the command line.
	started bool
}

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills
	a := &app{logTo: os.Stderr}
	if isMountHelper() {
		return a.runMountHelper(ctx)
	}
	return a.execute(ctx, a.root())
}

// execute returns the exit status.
func (a *app) execute(ctx context.Context, root *cobra.Command) int {
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if errors.Is(err, context.Canceled) && ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if _, wrong := errors.AsType[usageError](err); wrong || !a.started {
		// It may quote an argument that was meant for --store.
		fmt.Fprintln(os.Stderr, "furrow:", stores.Masked(message(err))+advice(err))
		fmt.Fprintf(os.Stderr, "Usage: %s\nRun '%s --help' for more.\n", cmd.UseLine(), cmd.CommandPath())
		return exitUsage
	}
	fmt.Fprintln(os.Stderr, "furrow:", message(err)+advice(err))
	return exitFailed
}

func (a *app) root() *cobra.Command {
	root := group("furrow", "Furrow is a distributed POSIX file system for InfiniBand, RoCE and TCP clusters")
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, version()
	root.PersistentFlags().StringVar(&a.configFile, "config", "", "the cluster's cluster.toml (default $"+config.Variable+")")
	root.PersistentFlags().Var((*levelFlag)(&a.logLevel), "log-level", "what to log from: debug, info, warn or error")
	for _, g := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Servers and mounts:", a.withSettings(a.up(), a.gfmd(), a.gfsd(), a.mount())},
		{"Files:", []*cobra.Command{a.put(), a.get(), a.ls(), a.cat(), a.stat(), a.mkdir(), a.rm(), a.mv(), a.df()}},
		{"Administration:", []*cobra.Command{a.status(), a.top(), a.doctor(), a.where(), a.policy(), a.quota(), a.credential(), a.fsck(), a.drain(), a.rebalance(), a.meta(), a.prefetch()}},
	} {
		root.AddGroup(&cobra.Group{ID: g.title, Title: g.title})
		for _, cmd := range g.commands {
			cmd.GroupID = g.title
			root.AddCommand(cmd)
		}
	}
	root.AddCommand(a.cloud(), a.bench(), a.version(), a.manual(root))
	root.InitDefaultHelpCmd()
	if help, _, err := root.Find([]string{"help"}); err == nil {
		help.Args = namesCommand
	}
	cobra.EnableCommandSorting = false
	return root
}

// namesCommand accepts the words of one command, such as "policy set".
func namesCommand(cmd *cobra.Command, args []string) error {
	_, rest, err := cmd.Root().Find(args)
	if err == nil && len(rest) > 0 {
		return usage("unknown command %q", rest[0])
	}
	return err
}

// command makes a command whose errors, once it runs, are failures and not wrong usage.
func (a *app) command(use, short string, args cobra.PositionalArgs, do func(ctx context.Context, args []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
		a.started = true
		return do(cmd.Context(), args)
	}}
}

// arguments accepts from least to most arguments; a negative most is no limit.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("%s needs %s, and got %d", cmd.Name(), count(least, "argument"), len(args))
		case most >= 0 && len(args) > most:
			return fmt.Errorf("unexpected argument %q", args[most])
		}
		return nil
	}
}

// group makes a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name + " COMMAND", Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) == 0 {
			cmd.SetOut(os.Stderr)
			return errors.Join(cmd.Help(), usage("name a command"))
		}
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return usage("unknown command %q; did you mean %s?", args[0], strings.Join(near, " or "))
		}
		return usage("unknown command %q", args[0])
	}
	cmd.AddCommand(commands...)
	return cmd
}

// levelFlag is a slog.Level whose error lists the choices.
type levelFlag slog.Level

func (l *levelFlag) Set(text string) error {
	if (*slog.Level)(l).UnmarshalText([]byte(text)) != nil {
		return fmt.Errorf("unknown level %q: choose one of debug, info, warn, error", text)
	}
	return nil
}

func (l *levelFlag) String() string { return strings.ToLower(slog.Level(*l).String()) }

func (*levelFlag) Type() string { return "LEVEL" }

func (a *app) log() *slog.Logger {
	return slog.New(slog.NewTextHandler(a.logTo, &slog.HandlerOptions{Level: a.logLevel}))
}
