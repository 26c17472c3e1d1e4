package main

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/rpc"
)

func (a *app) namesCluster() bool { return a.configFile != "" || os.Getenv(config.Variable) != "" }

// cluster reads the file only once, as it may be a pipe.
func (a *app) cluster() (config.Cluster, error) {
	if a.loaded != nil {
		return *a.loaded, nil
	}
	cluster, err := config.Load(a.configFile)
	if err == nil {
		a.loaded = &cluster
	} else if !a.namesCluster() {
		err = asUsage(err)
	}
	return cluster, err
}

// withClient makes a command that works on files.
func (a *app) withClient(use, short string, args cobra.PositionalArgs, do func(context.Context, *client.Client, []string) error) (*cobra.Command, *client.Options) {
	options := new(client.Options)
	return a.command(use, short, args, func(ctx context.Context, args []string) error {
		var err error
		if !a.namesCluster() {
			_, err = a.cluster()
		}
		if err = errors.Join(err, asUsage(rpc.Transport(options.Transport).Check()), asUsage(rpc.Registration(options.Registration).Check())); err != nil {
			return err
		}
		c, err := client.Dial(ctx, a.configFile, options)
		if err != nil {
			return err
		}
		err = do(ctx, c, args)
		// Files are closed by now, so Close could only repeat a failure.
		return cmp.Or(err, c.Close())
	}), options
}

// onNames makes a command that moves no file data.
func (a *app) onNames(use, short string, args cobra.PositionalArgs, do func(context.Context, *client.Client, []string) error) *cobra.Command {
	cmd, _ := a.withClient(use, short, args, do)
	return cmd
}

// onData makes a command that does.
func (a *app) onData(use, short string, args cobra.PositionalArgs, do func(context.Context, *client.Client, []string) error) *cobra.Command {
	cmd, options := a.withClient(use, short, args, do)
	cmd.Flags().StringVar((*string)(&options.Transport), "transport", string(client.TransportAuto), "auto, shm, rdma or tcp")
	cmd.Flags().StringVar((*string)(&options.Registration), "registration", string(client.RegistrationAuto), "auto, static or dynamic")
	cmd.Flags().StringVar(&options.Near, "near", "", "the gfsd to prefer, in place of one on this host")
	return cmd
}

// administering makes a command that calls gfmd for what the client API leaves out.
func (a *app) administering(use, short string, args cobra.PositionalArgs, do func(context.Context, *engine.Engine, []string) error) *cobra.Command {
	return a.command(use, short, args, func(ctx context.Context, args []string) error {
		return a.withEngine(ctx, func(e *engine.Engine) error { return do(ctx, e, args) })
	})
}

func (a *app) withEngine(ctx context.Context, do func(*engine.Engine) error) error {
	cluster, err := a.cluster()
	if err != nil {
		return err
	}
	e, err := engine.Dial(ctx, cluster, engine.Options{})
	if err != nil {
		return err
	}
	return errors.Join(do(e), e.Close(ctx))
}

func resolve(ctx context.Context, e *engine.Engine, op, path string) (engine.Found, error) {
	found, err := e.Resolve(ctx, engine.Process(), path, true)
	return found, about(op, path, err)
}

func about(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
