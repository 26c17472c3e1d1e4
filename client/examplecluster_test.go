package client_test

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"

	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/timing"
)

func startExampleCluster(dir string) (configFile string, stop func()) {
	ctx, log := context.Background(), slog.New(slog.DiscardHandler)
	meta, err := gfmd.Start(ctx, gfmd.Config{Dir: dir, Listen: "127.0.0.1:0", Timers: timing.Default(), Log: log})
	if err != nil {
		panic(err)
	}
	data, err := gfsd.Start(ctx, gfsd.Config{Dir: filepath.Join(dir, "gfsd"), Listen: "127.0.0.1:0", Cluster: meta.Cluster(), Name: "example", Log: log})
	if err != nil {
		panic(err)
	}
	return filepath.Join(dir, config.FileName), func() {
		if err := errors.Join(data.Close(), meta.Close()); err != nil {
			panic(err)
		}
	}
}
