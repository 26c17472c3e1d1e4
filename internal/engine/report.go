package engine

import (
	"os"
	"path/filepath"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// describeSelf keeps gfmd told of the client's links, for furrow status. It
// makes no call while nothing changes, and none for a client that ends at once.
func (e *Engine) describeSelf() {
	var told *pb.ClientReport
	var toldOn *rpc.Conn
	program, _ := os.Executable()
	for timing.Sleep(e.ctx, timing.Tick) == nil {
		r := &pb.ClientReport{Program: []byte(filepath.Base(program)), Process: uint32(os.Getpid()), Links: e.links.Groups()}
		for proto.Size(r) > pb.MaxClientReport {
			last := r.Links[len(r.Links)-1]
			if last.Servers = last.Servers[:len(last.Servers)/2]; len(last.Servers) == 0 {
				r.Links = r.Links[:len(r.Links)-1]
			}
		}
		if conn := e.session.live(); conn != nil && (conn != toldOn || !proto.Equal(r, told)) {
			// A failure ends the connection, or would only recur.
			_, _ = rpc.Describe.Call(e.ctx, conn, r)
			told, toldOn = r, conn
		}
	}
}

// Connected reports whether the client is in touch with gfmd.
func (e *Engine) Connected() bool { return e.session.live() != nil }
