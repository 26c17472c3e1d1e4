// Package cloudsim chooses the window of a cloud tree. It simulates the stochastic
// Petri net of Yagawa and others, "Intermittent Snapshot Method for Data
// Synchronization to Cloud Storage". docs/cloud-window.md describes the model.
// It serves the furrow command, and is not an API.
package cloudsim

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/furrowfs/furrow/internal/size"
)

// Snapshots says when a snapshot exists.
type Snapshots string

// The paper's method, and the one that it is set against.
const (
	Intermittent Snapshots = "intermittent"
	AlwaysOn     Snapshots = "always-on"
)

// Params describes a site, and the experiment.
type Params struct {
	// WriteRate is the writes a second (T0).
	WriteRate float64
	// Unique is the share of writes that go to a file not yet listed (X).
	Unique float64
	// FileSize and DataSet give Y, the transfers for each file.
	FileSize, DataSet size.Bytes
	// WriteTime is that of T1, and SnapshotWriteTime that of T12.
	WriteTime, SnapshotWriteTime time.Duration
	// The time to send one data set (T4) is Pareto-distributed.
	TransferScale time.Duration
	TransferShape float64

	// FixedCost is what a run takes beside its transfers, and Overhead the share of
	// all time that may go to it. Only Recommend uses them.
	FixedCost time.Duration
	Overhead  float64

	Windows   []time.Duration
	Snapshots []Snapshots
	// Duration is the simulated time of each of the Trials.
	Duration time.Duration
	Trials   int
	Seed     uint64
}

// Paper returns the paper's parameters. It has no Pareto parameters, so those are
// fitted to its results, and no fixed cost, so that is assumed.
func Paper() Params {
	p := Params{
		WriteRate: 6, Unique: 0.33, FileSize: size.MiB, DataSet: 36 * 9 * size.KiB,
		WriteTime: 8 * time.Millisecond, SnapshotWriteTime: 17 * time.Millisecond,
		TransferScale: 9200 * time.Microsecond, TransferShape: 2.4,
		FixedCost: time.Second, Overhead: 0.05,
		Windows: []time.Duration{time.Second}, Snapshots: []Snapshots{Intermittent, AlwaysOn},
		Duration: 12 * time.Hour, Trials: 10, Seed: 1,
	}
	for window := 15 * time.Second; window <= 15360*time.Second; window *= 2 {
		p.Windows = append(p.Windows, window)
	}
	return p
}

// DataSets is formula 1, in whole tokens as in the paper.
func (p Params) DataSets() int64 {
	return max(1, int64(math.Round(float64(p.FileSize)/float64(p.DataSet))))
}

// meanTransfer returns the mean seconds of T4.
func (p Params) meanTransfer() float64 {
	return p.TransferScale.Seconds() * p.TransferShape / (p.TransferShape - 1)
}

// Load is the share of time that the link must send, to keep up.
func (p Params) Load() float64 {
	return p.WriteRate * p.Unique * float64(p.DataSets()) * p.meanTransfer()
}

// LongestWindow leaves a trial time to see whether a run overruns.
func (p Params) LongestWindow() time.Duration { return p.Duration / 2 }

const (
	maxTrials   = 1000
	maxWindows  = 100
	maxDataSets = 1 << 20
	// maxFirings is some ten minutes of one core.
	maxFirings = 2e10
)

// Check names a parameter that cannot be simulated by its flag.
func (p Params) Check() error {
	// Ranges are written so that NaN is outside them.
	within := func(v, above, most float64) bool { return v > above && v <= most }
	switch {
	case !within(p.WriteRate, 0, math.MaxFloat64):
		return errors.New("--write-rate must be a number above 0")
	case !within(p.Unique, 0, 1):
		return errors.New("--unique must be above 0, and at most 1")
	case p.FileSize <= 0 || p.DataSet <= 0:
		return errors.New("--file-size and --data-set must be above 0")
	case p.FileSize/p.DataSet > maxDataSets:
		return fmt.Errorf("--file-size must be at most %d times --data-set", maxDataSets)
	case p.WriteTime <= 0 || p.SnapshotWriteTime <= 0:
		return errors.New("--write-time and --snapshot-write-time must be above 0")
	case p.TransferScale <= 0:
		return errors.New("--pareto-scale must be above 0")
	case !within(p.TransferShape, 1, 1000):
		return errors.New("--pareto-shape must be above 1, or transfers have no mean, and at most 1000")
	case p.FixedCost < 0:
		return errors.New("--fixed-cost must not be negative")
	case !within(p.Overhead, 0, 1):
		return errors.New("--overhead must be above 0, and at most 1")
	case p.Duration < 2*time.Second:
		return errors.New("--duration must be at least 2s")
	case len(p.Windows) == 0 || len(p.Windows) > maxWindows:
		return fmt.Errorf("--windows takes from 1 to %d windows", maxWindows)
	case slices.Min(p.Windows) < time.Second || slices.Max(p.Windows) > p.LongestWindow():
		return fmt.Errorf("--windows must be from 1s to half of --duration, %v", p.LongestWindow())
	case len(p.Snapshots) == 0 || slices.ContainsFunc(p.Snapshots, func(s Snapshots) bool { return s != Intermittent && s != AlwaysOn }):
		return fmt.Errorf("--snapshots takes %s and %s", Intermittent, AlwaysOn)
	case p.Trials < 1 || p.Trials > maxTrials:
		return fmt.Errorf("--trials must be from 1 to %d", maxTrials)
	case p.firings() > maxFirings:
		return fmt.Errorf("that is about %.2g firings, and the limit is %.2g: lower --duration, --trials or --write-rate, or name fewer --windows", p.firings(), maxFirings)
	}
	return nil
}

// firings estimates the work: four transitions for a write, four for a window, and
// the transfers that the link has time for.
func (p Params) firings() (total float64) {
	perSecond := 4*p.WriteRate + min(p.Load(), 1)/p.meanTransfer()
	for _, window := range p.Windows {
		total += perSecond + 4/window.Seconds()
	}
	return total * p.Duration.Seconds() * float64(p.Trials*len(p.Snapshots))
}
