package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

func cloudStatus(ctx context.Context, e *engine.Engine, ino id.Ino, lines uint32) (*pb.CloudStatus, error) {
	reply, err := engine.Call(ctx, e, rpc.CloudLog, &pb.CloudLogRequest{Ino: uint64(ino), Lines: lines})
	if err != nil {
		return nil, err
	}
	return reply.Trees[0], nil
}

func shownTime(unixNano int64) string { return time.Unix(0, unixNano).Format(time.DateTime) }

// brief rounds nanoseconds to three figures or so.
func brief(nanos int64) time.Duration {
	unit := time.Microsecond
	for time.Duration(nanos) >= 1000*unit && unit < time.Second {
		unit *= 10
	}
	return time.Duration(nanos).Round(unit)
}

func seconds(nanos int64) float64 { return time.Duration(nanos).Seconds() }

func describeTie(r *pb.CloudRecord) string {
	text := shown(bucket.URL(r.Bucket))
	if r.Bucket.Endpoint != "" {
		text += " at " + shown(r.Bucket.Endpoint)
	}
	if text += fmt.Sprintf(" every %v", time.Duration(r.Settings.WindowNanos)); r.Owner != nil {
		text += ", keeping " + count(r.Settings.Keep, "run")
	}
	if r.Settings.Bandwidth > 0 {
		text += fmt.Sprintf(", at up to %v/s", size.Bytes(r.Settings.Bandwidth))
	}
	return text
}

type runJSON struct {
	Started       time.Time `json:"started"`
	Outcome       string    `json:"outcome"`
	Cause         string    `json:"cause"`
	Run           uint64    `json:"run"`
	Windows       uint64    `json:"windows"`
	Delay         float64   `json:"delay_seconds"`
	Snapshot      float64   `json:"snapshot_seconds"`
	Stall         float64   `json:"stall_seconds"`
	Upload        float64   `json:"upload_seconds"`
	Inodes        uint64    `json:"inodes"`
	Files         uint64    `json:"files"`
	Chunks        uint64    `json:"chunks"`
	Bytes         uint64    `json:"data_bytes"`
	PageBytes     uint64    `json:"manifest_bytes"`
	DelayedWrites uint64    `json:"delayed_writes"`
	Error         string    `json:"error"`
}

func runOf(l *pb.CloudRun) runJSON {
	windows := l.Windows
	if l.Cause == pb.CloudRun_CAUSE_WINDOW {
		windows = max(windows, 1)
	}
	return runJSON{
		time.Unix(0, l.Started), word(l.Outcome), word(l.Cause), l.Number, windows, seconds(l.Delay), seconds(l.Snapshot), seconds(l.Stall), seconds(l.Upload),
		l.Inodes, l.Files, l.Chunks, l.Bytes, l.PageBytes, l.DelayedWrites, string(l.Error),
	}
}

type treeJSON struct {
	Path          string    `json:"path"`
	ExactPath     []byte    `json:"path_base64,omitempty"`
	Bucket        string    `json:"bucket"`
	Endpoint      string    `json:"endpoint"`
	State         string    `json:"state"`
	Window        float64   `json:"window_seconds"`
	Keep          uint32    `json:"keep"`
	Bandwidth     int64     `json:"bandwidth_bytes_per_second"`
	Run           uint64    `json:"run"`
	Running       bool      `json:"running"`
	UnsyncedAge   float64   `json:"unsynced_age_seconds"`
	Delay         float64   `json:"delay_seconds"`
	CopySuccess   float64   `json:"copy_success_percent"`
	Windows       uint64    `json:"windows"`
	Skipped       uint64    `json:"skipped_windows"`
	Missed        uint64    `json:"failed_windows"`
	Failed        uint64    `json:"failed_runs"`
	DelayedWrites uint64    `json:"delayed_writes"`
	Error         string    `json:"error"`
	Runs          []runJSON `json:"runs"`
}

func treeOf(s *pb.CloudStatus) treeJSON {
	r, sum := s.Tree, s.Tree.Totals
	t := treeJSON{
		Path: string(s.Path), ExactPath: exact(string(s.Path)), Bucket: bucket.URL(r.Bucket), Endpoint: r.Bucket.Endpoint, State: word(r.State),
		Window: seconds(r.Settings.WindowNanos), Keep: r.Settings.Keep, Bandwidth: r.Settings.Bandwidth, Run: r.Run.GetNumber(), Running: r.Running != nil,
		Delay: seconds(sum.Delay / int64(max(sum.Done, 1))), CopySuccess: 100 * sum.CopySuccess(), Windows: sum.Windows, Skipped: sum.Skipped,
		Missed: sum.Missed, Failed: sum.Failed, DelayedWrites: sum.DelayedWrites, Error: string(s.Trouble), Runs: []runJSON{},
	}
	if s.UnsyncedSince != 0 {
		t.UnsyncedAge = max(time.Since(time.Unix(0, s.UnsyncedSince)), time.Millisecond).Seconds()
	}
	for _, line := range s.Log {
		t.Runs = append(t.Runs, runOf(line))
	}
	return t
}

func (a *app) cloudLog() *cobra.Command {
	var asJSON bool
	q := new(pb.CloudLogRequest)
	cmd := a.administering("log [PATH]", "Show a tree's runs and how far the bucket is behind; without a path, all trees", arguments(0, 1), func(ctx context.Context, e *engine.Engine, args []string) error {
		if len(args) > 0 {
			found, err := resolve(ctx, e, "cloud log", args[0])
			if err != nil {
				return err
			}
			q.Ino = found.Ino
		}
		reply, err := engine.Call(ctx, e, rpc.CloudLog, q)
		if len(args) > 0 {
			err = about("cloud log", args[0], err)
		}
		if err == nil && len(reply.Trees) == 0 && !asJSON {
			return printf("no cloud trees; furrow cloud add ties a directory to a bucket\n")
		}
		for i := 0; err == nil && i < len(reply.Trees); i++ {
			if asJSON {
				err = printJSON(treeOf(reply.Trees[i]))
			} else {
				err = printTree(reply.Trees[i], i > 0)
			}
		}
		return err
	})
	cmd.Flags().Uint32VarP(&q.Lines, "lines", "n", 20, "show the latest `N` lines; 1,000 are kept")
	return jsonFlag(cmd, &asJSON)
}

func printTree(s *pb.CloudStatus, apart bool) error {
	r, j, t := s.Tree, treeOf(s), newTable()
	if apart {
		t.row()
	}
	t.row("tree", fmt.Sprintf("%s (%s)", shown(j.Path), j.State))
	t.row("bucket", describeTie(r))
	if r.Run != nil {
		t.row("latest run", fmt.Sprintf("%d, as of %s", r.Run.Number, shownTime(r.Run.Taken)))
	}
	if j.Running {
		t.row("under way", fmt.Sprintf("since %s; %s", shownTime(r.Running.Started), describeProgress(s.Progress)))
	}
	if r.Owner != nil {
		age := "none"
		if j.UnsyncedAge > 0 {
			age = fmt.Sprintf("%v old", brief(int64(j.UnsyncedAge*float64(time.Second))))
		}
		t.row("oldest unsynced change", age)
		t.row("synchronization delay", fmt.Sprintf("%v on average over %s", brief(r.Totals.Delay/int64(max(r.Totals.Done, 1))), count(r.Totals.Done, "run")))
		t.row("copy success", fmt.Sprintf("%.1f%% of %s (%d skipped, %d failed)", j.CopySuccess, count(j.Windows, "window"), j.Skipped, j.Missed))
		t.row("delayed writes", fmt.Sprintf("%d, by copy-on-write", j.DelayedWrites))
	}
	if err := t.Flush(); err != nil || len(s.Log) == 0 {
		return err
	}
	t.row("\nSTARTED", "RUN", "CAUSE", "OUTCOME", "DELAY", "SNAPSHOT", "STALL", "CHANGED", "UPLOADED", "DELAYED WRITES")
	for _, l := range s.Log {
		number, outcome, measures := "-", word(l.Outcome), "-\t-\t-\t-\t-\t-"
		if l.Windows > 1 {
			outcome += fmt.Sprintf(" x%d", l.Windows)
		}
		if l.Number != 0 {
			number = fmt.Sprint(l.Number)
			measures = fmt.Sprintf("%v\t%v\t%v\t%d\t%v\t%d", brief(l.Delay), brief(l.Snapshot), brief(l.Stall), l.Inodes, size.Bytes(l.Bytes+l.PageBytes), l.DelayedWrites)
		}
		if l.Error != nil {
			measures += "  " + oneLine(string(l.Error))
		}
		t.row(shownTime(l.Started), number, word(l.Cause), outcome, measures)
	}
	return t.Flush()
}
