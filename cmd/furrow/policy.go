package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

const inherit = "inherit"

// assignments is a cobra.PositionalArgs for PATH KEY=VALUE..., which calls set on each.
func assignments(set func(key, value string) error) cobra.PositionalArgs {
	return cobra.MatchAll(arguments(2, -1), func(_ *cobra.Command, args []string) error {
		for _, arg := range args[1:] {
			key, value, _ := strings.Cut(arg, "=")
			if err := set(key, value); err != nil {
				return fmt.Errorf("%s: %w", shown(arg), err)
			}
		}
		return nil
	})
}

func setPolicy(q *pb.PolicyRequest, key, value string) error {
	switch key {
	case "replicas":
		n, err := strconv.ParseUint(value, 10, 32)
		if q.Replicas = new(uint32(n)); value != inherit && (err != nil || n < 1 || n > pb.MaxReplicas) {
			return fmt.Errorf("give a number from 1 to %d, or %s", pb.MaxReplicas, inherit)
		}
	case "chunk_size":
		n, err := size.Parse(value)
		if q.ChunkSize = new(uint32(n)); value != inherit && (err != nil || n < size.MiB || n > size.GiB || n%size.MiB != 0) {
			return fmt.Errorf("give a whole number of MiB from 1MiB to 1GiB, or %s", inherit)
		}
	case "encoding":
		n := pb.Encoding_value["ENCODING_"+strings.ToUpper(value)]
		if q.Encoding = new(pb.Encoding(n)); value != inherit && n == 0 {
			return fmt.Errorf("give auto, full, compressed, parity or %s", inherit)
		}
	default:
		return errors.New("the settings are replicas=N, chunk_size=SIZE and encoding=NAME")
	}
	return nil
}

func (a *app) policy() *cobra.Command {
	var asJSON bool
	q := &pb.PolicyRequest{Header: new(pb.Header)}
	apply := func(ctx context.Context, e *engine.Engine, args []string) error {
		found, err := resolve(ctx, e, "policy", args[0])
		if err != nil {
			return err
		}
		q.Ino = found.Ino
		reply, err := engine.CallAs(ctx, e, engine.Process(), rpc.Policy, q)
		if err != nil {
			return about("policy", args[0], err)
		}
		return printPolicy(reply, asJSON)
	}
	set := a.administering("set PATH KEY=VALUE...", "Set replicas, chunk_size or encoding on a directory or a file",
		assignments(func(key, value string) error { return setPolicy(q, key, value) }), apply)
	set.Long = set.Short + `.

  replicas=N        copies of each chunk; existing files follow in the background
  chunk_size=SIZE   1MiB to 1GiB, for files made from now on
  encoding=NAME     how writes travel between replicas: auto, full, compressed or parity

Everything under a directory inherits its settings. KEY=inherit takes one away.`
	get := a.administering("get PATH", "Show the policy in force", arguments(1, 1), apply)
	return group("policy", "Set how files are stored", jsonFlag(set, &asJSON), jsonFlag(get, &asJSON))
}

func printPolicy(r *pb.PolicyReply, asJSON bool) error {
	p := r.Effective
	encoding := word(p.GetEncoding())
	if asJSON {
		return printJSON(struct {
			Replicas  uint32 `json:"replicas"`
			ChunkSize uint32 `json:"chunk_size"`
			Encoding  string `json:"encoding"`
		}{p.GetReplicas(), p.GetChunkSize(), encoding})
	}
	origin := map[bool]string{true: "set here", false: "inherited"}
	t := newTable()
	t.row("replicas", fmt.Sprint(p.GetReplicas()), origin[r.Own.GetReplicas() != 0])
	t.row("chunk_size", size.Bytes(p.GetChunkSize()).String(), origin[r.Own.GetChunkSize() != 0])
	t.row("encoding", encoding, origin[r.Own.GetEncoding() != 0])
	return t.Flush()
}
