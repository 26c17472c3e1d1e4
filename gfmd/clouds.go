package gfmd

import (
	"github.com/furrowfs/furrow/rpc"
)

// DefaultReleaseAbove is that of Config.ReleaseAbove.
const DefaultReleaseAbove = 80

func (s *Server) handleClouds(server *rpc.Server) {
	handle(s, server, rpc.CloudAdd, fleetWide(s.clouds.Add))
	handle(s, server, rpc.CloudRemove, fleetWide(s.clouds.Remove))
	handle(s, server, rpc.CloudLog, fleetWide(s.clouds.Log))
	handle(s, server, rpc.CloudSync, fleetWide(s.clouds.Sync))
	handle(s, server, rpc.CloudMove, fleetWide(s.clouds.Move))
}
