package gfmd

import (
	"github.com/furrowfs/furrow/rpc"
)

// DefaultReleaseAbove is that of Config.ReleaseAbove.
const DefaultReleaseAbove = 80

func (s *Server) handleClouds(server *rpc.Server) {
	handle(s, server, rpc.CloudAdd, forAdmins(s.clouds.Add))
	handle(s, server, rpc.CloudRemove, forAdmins(s.clouds.Remove))
	handle(s, server, rpc.CloudLog, forAdmins(s.clouds.Log))
	handle(s, server, rpc.CloudSync, forAdmins(s.clouds.Sync))
	handle(s, server, rpc.CloudMove, forAdmins(s.clouds.Move))
}
