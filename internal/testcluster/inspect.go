package testcluster

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// DataOffset is where a chunk's bytes begin in its file, as docs/formats.md says.
const DataOffset = 2 << 20

// Admin looks into a cluster, of either kind.
type Admin struct {
	*engine.Engine
	t   testing.TB
	dir string
}

// Admin returns a view that lasts until the test ends.
func (c *Cluster) Admin() Admin { return NewAdmin(c.t, c.Dir, c.ConfigFile) }

// Chunks returns a file's chunks.
func (a Admin) Chunks(path string) []*pb.WhereReply_Chunk {
	a.t.Helper()
	ctx := context.Background()
	found := Must(a.Resolve(ctx, engine.Process(), path, true))(a.t)
	return Must(engine.Call(ctx, a.Engine, rpc.Where, &pb.WhereRequest{Ino: found.Ino}))(a.t).Chunks
}

// Settled waits until all a file's chunks are sealed with so many replicas, and returns them.
func (a Admin) Settled(path string, replicas int) (chunks []*pb.WhereReply_Chunk) {
	a.t.Helper()
	Eventually(a.t, path+" is sealed on the right number of servers", func() bool {
		chunks = a.Chunks(path)
		return !slices.ContainsFunc(chunks, func(c *pb.WhereReply_Chunk) bool { return !c.Sealed || len(c.Replicas) != replicas })
	})
	return chunks
}

// Status returns what gfmd says of the cluster.
func (a Admin) Status() *pb.StatusReply {
	a.t.Helper()
	return Must(engine.Call(context.Background(), a.Engine, rpc.Status, &pb.Empty{}))(a.t)
}

// Steps takes fsck, drain or rebalance to its end, and returns the sum of its replies.
func (a Admin) Steps(m rpc.Method[*pb.StepRequest, *pb.StepReply], q *pb.StepRequest) (*pb.StepReply, error) {
	sum := new(pb.StepReply)
	for {
		reply, err := engine.Call(context.Background(), a.Engine, m, q)
		sum.Chunks, sum.Bytes, sum.Findings = sum.Chunks+reply.GetChunks(), sum.Bytes+reply.GetBytes(), append(sum.Findings, reply.GetFindings()...)
		if q.Cursor = reply.GetCursor(); err != nil || q.Cursor == nil {
			return sum, err
		}
	}
}

// Fsck returns the faults that fsck finds.
func (a Admin) Fsck(repair bool) []*pb.Finding {
	a.t.Helper()
	return Must(a.Steps(rpc.Fsck, &pb.StepRequest{Repair: repair}))(a.t).Findings
}

// Files returns the paths of all chunk files on a server, which may be a pattern.
func (a Admin) Files(server string) []string {
	return Must(filepath.Glob(filepath.Join(a.dir, server, "chunks", "*", "*")))(a.t)
}

// File returns the path of a chunk's file on a server.
func (a Admin) File(server string, c *pb.WhereReply_Chunk) string {
	a.t.Helper()
	paths := Must(filepath.Glob(filepath.Join(a.dir, server, "chunks", "*", id.ChunkOf(c.Id).String())))(a.t)
	if len(paths) != 1 {
		a.t.Fatalf("%s has %d files for chunk %d", server, len(paths), c.Index)
	}
	return paths[0]
}

// Identical ends the test unless all copies of a file hold the same sums and bytes.
func (a Admin) Identical(path string, replicas int) {
	a.t.Helper()
	for _, c := range a.Settled(path, replicas) {
		first := Must(os.ReadFile(a.File(c.Replicas[0], c)))(a.t)
		for _, server := range c.Replicas[1:] {
			Same(a.t, path+" on "+server, Must(os.ReadFile(a.File(server, c)))(a.t), first)
		}
	}
}

// Flip inverts one byte of a local file.
func Flip(t testing.TB, path string, offset int64) {
	t.Helper()
	f, b := Must(os.OpenFile(path, os.O_RDWR, 0))(t), make([]byte, 1)
	defer f.Close()
	Must(f.ReadAt(b, offset))(t)
	Must(f.WriteAt([]byte{^b[0]}, offset))(t)
}

// Admin returns a view that lasts until the test ends.
func (c *Processes) Admin() Admin {
	c.t.Helper()
	return NewAdmin(c.t, c.Dir, c.ConfigFile)
}

// NewAdmin returns a view of the cluster whose servers' directories are in dir.
func NewAdmin(t testing.TB, dir, configFile string) Admin {
	t.Helper()
	e := Must(engine.Dial(context.Background(), Must(config.Load(configFile))(t), engine.Options{}))(t)
	t.Cleanup(func() { _ = e.Close(context.Background()) })
	return Admin{e, t, dir}
}
