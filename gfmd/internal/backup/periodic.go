package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/dump"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	// soon is the longest wait for a dump that is overdue or has failed. A gfmd that
	// has just started has better to do.
	soon = 5 * time.Minute
	// floor is the free space that a dump leaves: the store may be on the same disk.
	floor = 512 * size.MiB
	// stamp sorts as its times do.
	stamp  = "20060102T150405.000Z"
	suffix = ".dump"
)

// Periodic keeps the latest dumps of one cluster in a directory. It leaves those of others alone.
type Periodic struct {
	Store   Viewer
	Cluster []byte
	Dir     string
	// Every is the pause between two dumps; zero for no dumps.
	Every time.Duration
	Keep  int
	Log   *slog.Logger

	failure atomic.Pointer[error]
}

// Failure returns why the latest dump failed, if it did.
func (p *Periodic) Failure() error {
	if failure := p.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (p *Periodic) prefix() string { return fmt.Sprintf("furrow-%x-", p.Cluster) }

func (p *Periodic) path(taken time.Time) string {
	return filepath.Join(p.Dir, p.prefix()+taken.UTC().Format(stamp)+suffix)
}

// kept returns when the dumps in the directory were taken, oldest first.
func (p *Periodic) kept() (times []time.Time) {
	entries, _ := os.ReadDir(p.Dir) // making the next dump meets the same error
	for _, entry := range entries {
		taken, err := time.Parse(stamp, strings.TrimSuffix(strings.TrimPrefix(entry.Name(), p.prefix()), suffix))
		if err == nil && filepath.Base(p.path(taken)) == entry.Name() {
			times = append(times, taken)
		}
	}
	return times
}

// Run makes dumps until ctx ends. A restart does not put the next one off.
func (p *Periodic) Run(ctx context.Context) {
	if p.Every <= 0 {
		return
	}
	pause := min(p.Every, soon)
	if kept := p.kept(); len(kept) > 0 {
		pause = min(max(pause, time.Until(kept[len(kept)-1].Add(p.Every))), p.Every)
	}
	for timing.Sleep(ctx, pause) == nil {
		err := p.make(ctx)
		if p.failure.Store(&err); err == nil {
			pause = p.Every
		} else if pause = min(p.Every, soon); ctx.Err() == nil {
			p.Log.Error("the periodic dump of the metadata failed", "error", err)
		}
	}
}

// make deletes no dump before the new one is on disk.
func (p *Periodic) make(ctx context.Context) error {
	if err := os.MkdirAll(p.Dir, 0o700); err != nil {
		return err
	}
	dump.Tidy(p.Dir, p.prefix())
	d, err := Begin(ctx, p.Store)
	if err != nil {
		return err
	}
	defer d.Close()
	path, older := p.path(time.Now()), p.kept()
	err = dump.Save(path, func(w io.Writer) error {
		_, err := dump.Copy(ctx, w, &considerate{Dump: d, dir: p.Dir, resumed: time.Now()})
		return err
	})
	if err != nil {
		return err
	}
	p.Log.Info("dumped the metadata", "file", path)
	older = slices.DeleteFunc(older, func(taken time.Time) bool { return p.path(taken) == path })
	for _, taken := range older[:max(len(older)-max(p.Keep-1, 0), 0)] {
		err = errors.Join(err, os.Remove(p.path(taken)))
	}
	return err
}

// considerate rests as long as it works, and does not fill the disk.
type considerate struct {
	*Dump
	dir     string
	resumed time.Time
}

func (c *considerate) Next(ctx context.Context) ([]byte, error) {
	if err := timing.Sleep(ctx, time.Since(c.resumed)); err != nil {
		return nil, err
	}
	c.resumed = time.Now()
	if space, err := disk.SpaceOf(c.dir); err == nil && space.Free < min(floor, space.Total/50) {
		return nil, fmt.Errorf("%s has only %v free; see --dump-dir and --dump-keep", c.dir, size.Bytes(space.Free))
	}
	return c.Dump.Next(ctx)
}
