package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

func setQuota(q *pb.QuotaRequest, key, value string) (err error) {
	switch key {
	case "bytes":
		q.Bytes, err = parseLimit(value, size.Parse)
	case "files":
		q.Files, err = parseLimit(value, func(text string) (uint64, error) {
			n, err := strconv.ParseUint(text, 10, 63)
			if err != nil {
				return 0, errors.New("give a number, or none")
			}
			return n, nil
		})
	default:
		err = errors.New("the limits are bytes=SIZE and files=N")
	}
	return err
}

// parseLimit refuses 0, which gfmd takes for no limit.
func parseLimit[N ~int64 | ~uint64](text string, parse func(string) (N, error)) (*int64, error) {
	if text == "none" {
		return new(int64), nil
	}
	n, err := parse(text)
	if err == nil && n == 0 {
		err = errors.New("a limit must be above 0; none lifts it")
	}
	return new(int64(n)), err
}

func (a *app) quota() *cobra.Command {
	var asJSON bool
	q := &pb.QuotaRequest{Header: new(pb.Header)}
	apply := func(ctx context.Context, e *engine.Engine, args []string) error {
		found, err := resolve(ctx, e, "quota", args[0])
		if err != nil {
			return err
		}
		q.Ino = found.Ino
		reply, err := engine.CallAs(ctx, e, engine.Process(), rpc.Quota, q)
		for setting := len(args) > 1; err == nil && setting && reply.Counting; {
			if err = timing.Sleep(ctx, timing.Tick/10); err == nil {
				reply, err = engine.Call(ctx, e, rpc.Quota, &pb.QuotaRequest{Ino: q.Ino})
			}
		}
		if err != nil {
			return about("quota", args[0], err)
		}
		return printQuota(reply, asJSON)
	}
	set := a.administering("set PATH [bytes=SIZE] [files=N]", "Limit a directory tree, after counting what it holds; none lifts a limit",
		assignments(func(key, value string) error { return setQuota(q, key, value) }), apply)
	get := a.administering("get PATH", "Show the innermost quota around a path", arguments(1, 1), apply)
	return group("quota", "Limit the bytes and files in a directory tree", jsonFlag(set, &asJSON), jsonFlag(get, &asJSON))
}

func printQuota(r *pb.QuotaReply, asJSON bool) error {
	if asJSON {
		return printJSON(struct {
			Path       string `json:"path"`
			ExactPath  []byte `json:"path_base64,omitempty"`
			Bytes      int64  `json:"used_bytes"`
			BytesLimit int64  `json:"limit_bytes"`
			Files      int64  `json:"used_files"`
			FilesLimit int64  `json:"limit_files"`
			Counting   bool   `json:"counting"`
		}{string(r.Path), exact(string(r.Path)), r.Used.GetBytes(), r.Limit.GetBytes(), r.Used.GetFiles(), r.Limit.GetFiles(), r.Counting})
	}
	if len(r.Path) == 0 {
		return printf("no quota\n")
	}
	t := newTable()
	if t.row(shown(string(r.Path)), "USED", "LIMIT"); r.Counting {
		defer fmt.Println("existing files are still being counted")
	}
	t.row("bytes", size.Bytes(r.Used.GetBytes()).String(), limit(size.Bytes(r.Limit.GetBytes())))
	t.row("files", fmt.Sprint(r.Used.GetFiles()), limit(r.Limit.GetFiles()))
	return t.Flush()
}

func limit[N ~int64](n N) string {
	if n == 0 {
		return "none"
	}
	return fmt.Sprint(n)
}
