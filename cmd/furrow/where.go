package main

import (
	"context"
	"fmt"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

type chunkPlace struct {
	Index      uint64   `json:"index"`
	Replicas   []string `json:"replicas"`
	Cached     []string `json:"cached"`
	ID         string   `json:"id"`
	Length     uint32   `json:"length"`
	Epoch      uint64   `json:"epoch"`
	Generation uint64   `json:"generation"`
	Sealed     bool     `json:"sealed"`
}

func (a *app) where() *cobra.Command {
	var asJSON bool
	return jsonFlag(a.administering("where PATH", "Show which servers hold a file's chunks", arguments(1, 1), func(ctx context.Context, e *engine.Engine, args []string) error {
		chunks, err := locate(ctx, e, args[0])
		if err != nil {
			return err
		}
		if asJSON {
			return printJSON(struct {
				Chunks []chunkPlace `json:"chunks"`
			}{chunks})
		}
		t := newTable()
		t.row("CHUNK", "LENGTH", "STATE", "ID", "REPLICAS", "CACHED")
		for _, c := range chunks {
			state := map[bool]string{true: "sealed", false: "open"}[c.Sealed]
			if len(c.Replicas) == 0 {
				state = "stub"
			}
			t.row(fmt.Sprint(c.Index), size.Bytes(c.Length).String(), state, c.ID, strings.Join(c.Replicas, " "), strings.Join(c.Cached, " "))
		}
		return t.Flush()
	}), &asJSON)
}

func locate(ctx context.Context, e *engine.Engine, path string) ([]chunkPlace, error) {
	found, err := resolve(ctx, e, "where", path)
	if err == nil && found.Is(syscall.S_IFDIR) {
		err = about("where", path, syscall.EISDIR)
	}
	chunks := []chunkPlace{}
	for from, more := uint64(0), true; err == nil && more; {
		var page *pb.WhereReply
		page, err = engine.Call(ctx, e, rpc.Where, &pb.WhereRequest{Ino: found.Ino, From: from})
		for _, c := range page.GetChunks() {
			if from = c.Index + 1; c.Length > 0 {
				chunks = append(chunks, chunkPlace{c.Index, append([]string{}, c.Replicas...), append([]string{}, c.Cached...), id.ChunkOf(c.Id).String(), c.Length, c.Epoch, c.Generation, c.Sealed})
			}
		}
		more = page.GetMore()
	}
	return chunks, err
}
