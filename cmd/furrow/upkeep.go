package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

// tally is what the steps of a command have done.
type tally struct {
	Chunks uint64 `json:"chunks"`
	Bytes  uint64 `json:"bytes"`
}

func (t tally) String() string {
	return fmt.Sprintf("%s (%v)", count(t.Chunks, "chunk"), size.Bytes(t.Bytes))
}

// stepThrough takes a command to its end, with progress on standard error.
func stepThrough(ctx context.Context, e *engine.Engine, m rpc.Method[*pb.StepRequest, *pb.StepReply], q *pb.StepRequest, verb string, quiet bool, found func(*pb.Finding)) (t tally, err error) {
	for said := time.Now(); ; {
		reply, err := engine.Call(ctx, e, m, q)
		if err != nil {
			return t, err
		}
		t.Chunks, t.Bytes = t.Chunks+reply.Chunks, t.Bytes+reply.Bytes
		for _, f := range reply.Findings {
			found(f)
		}
		if q.Cursor = reply.Cursor; q.Cursor == nil {
			return t, nil
		}
		if !quiet && time.Since(said) > progressEvery {
			said = time.Now()
			fmt.Fprintf(os.Stderr, "%s %v so far\n", verb, t)
		}
	}
}

type finding struct {
	// Problem is damaged, under_replicated, unavailable, misplaced or orphan.
	Problem   string `json:"problem"`
	Path      string `json:"path,omitempty"`
	ExactPath []byte `json:"path_base64,omitempty"`
	Index     uint64 `json:"index"`
	Chunk     string `json:"chunk"`
	Server    string `json:"server,omitempty"`
	Detail    string `json:"detail"`
	Repaired  bool   `json:"repaired"`
	// Kept is the file in which an orphan now is.
	Kept string `json:"kept,omitempty"`
}

func (f finding) String() string {
	text := fmt.Sprintf("%s: %s, chunk %d", strings.ReplaceAll(f.Problem, "_", "-"), shown(f.Path), f.Index)
	if f.Path == "" {
		text = f.Problem + ": " + f.Chunk
	}
	if f.Server != "" {
		text += " on " + f.Server
	}
	if text += ": " + harmless(f.Detail); f.Repaired && f.Kept != "" {
		text += " (kept in " + f.Kept + ")"
	} else if f.Repaired {
		text += " (repaired)"
	}
	return text
}

func (a *app) fsck() *cobra.Command {
	var asJSON, quiet bool
	q := new(pb.StepRequest)
	cmd := a.administering("fsck", "Read and check every copy of every file, online", arguments(0, 0), func(ctx context.Context, e *engine.Engine, _ []string) (err error) {
		report := struct {
			tally
			Findings []finding `json:"findings"`
		}{Findings: []finding{}}
		var faults, left int
		report.tally, err = stepThrough(ctx, e, rpc.Fsck, q, "checked", quiet, func(m *pb.Finding) {
			f := finding{
				strings.ToLower(strings.TrimPrefix(m.Problem.String(), "PROBLEM_")), string(m.Path), exact(string(m.Path)),
				m.Chunk.GetIndex(), id.ChunkOf(m.Chunk.GetId()).String(), m.Server, string(m.Detail), m.Repaired, string(m.Kept),
			}
			if faults++; !f.Repaired {
				left++
			}
			if asJSON {
				report.Findings = append(report.Findings, f)
			} else {
				fmt.Println(f)
			}
		})
		if err == nil && asJSON {
			err = printJSON(report)
		} else if err == nil {
			err = printf("checked %v: %s, %d repaired\n", report.tally, count(faults, "fault"), faults-left)
		}
		switch {
		case err != nil || left == 0:
			return err
		case q.Repair:
			return fmt.Errorf("%s could not be repaired", count(left, "fault"))
		}
		return fmt.Errorf("found %s; furrow fsck --repair mends what other copies allow", count(left, "fault"))
	})
	cmd.Flags().BoolVar(&q.Repair, "repair", false, "mend damaged copies, make missing ones, and keep orphans in /lost+found")
	return jsonFlag(quietFlag(cmd, &quiet), &asJSON)
}

func moveChunks(ctx context.Context, e *engine.Engine, m rpc.Method[*pb.StepRequest, *pb.StepReply], q *pb.StepRequest, asJSON, quiet bool, outcome string) error {
	t, err := stepThrough(ctx, e, m, q, "moved", quiet, nil)
	switch {
	case err != nil:
		return err
	case asJSON:
		return printJSON(t)
	}
	return printf("moved %v; %s\n", t, outcome)
}

func (a *app) drain() *cobra.Command {
	var asJSON, quiet bool
	q := new(pb.StepRequest)
	cmd := a.administering("drain NAME", "Move all data off a gfsd, and take it out of the cluster", arguments(1, 1), func(ctx context.Context, e *engine.Engine, args []string) error {
		if q.Server = strings.ToValidUTF8(args[0], "?"); q.Cancel {
			return moveChunks(ctx, e, rpc.Drain, q, asJSON, quiet, q.Server+" takes data again")
		}
		return moveChunks(ctx, e, rpc.Drain, q, asJSON, quiet, q.Server+" has left the cluster")
	})
	cmd.Long = cmd.Short + ".\n\nIf this command is interrupted, the data goes on moving; run it again to finish."
	cmd.Flags().BoolVar(&q.Cancel, "cancel", false, "put a server that is being drained back in service")
	cmd.Flags().BoolVar(&q.Abandon, "abandon", false, "give up what a server that is down may have set aside since a restore")
	return jsonFlag(quietFlag(cmd, &quiet), &asJSON)
}

func (a *app) rebalance() *cobra.Command {
	var asJSON, quiet bool
	cmd := a.administering("rebalance", "Even out the data over the servers and failure domains", arguments(0, 0), func(ctx context.Context, e *engine.Engine, _ []string) error {
		return moveChunks(ctx, e, rpc.Rebalance, new(pb.StepRequest), asJSON, quiet, "no further move would help")
	})
	return jsonFlag(quietFlag(cmd, &quiet), &asJSON)
}
