package gfmd

import (
	"fmt"

	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

func (c call) status(*pb.Empty) (*pb.StatusReply, error) {
	root, err := run(c, nil, func(o *namespace.Op) (*pb.PolicyReply, error) {
		return o.SetPolicy(&pb.PolicyRequest{Ino: uint64(id.Root)})
	})
	if err != nil {
		return nil, err
	}
	reply := &pb.StatusReply{
		Cluster: c.cluster.Id, Clients: uint32(c.leases.Count()), Policy: root.Effective, Space: new(pb.StatFSReply), Health: c.keeper.Health(),
	}
	reply.Space.TotalBytes, reply.Space.FreeBytes = c.fleet.Space()
	warn := func(format string, args ...any) {
		reply.Warnings = append(reply.Warnings, fmt.Sprintf(format, args...))
	}
	domains, up := map[string]bool{}, 0
	for _, s := range c.fleet.All() {
		reply.Servers = append(reply.Servers, &pb.ServerStatus{
			Peer: s.Peer, Host: s.Host, Domain: s.Domain, Up: s.Up, Draining: s.Draining,
			Space: s.Space, Traffic: s.Report.GetTraffic(), Transport: s.Report.GetTransport(),
		})
		if s.Report.GetAside() {
			warn("gfsd %q has data that is set aside, and that the metadata may not know; run furrow fsck --repair", s.Name)
		}
		if !s.Up {
			warn("gfsd %q is down", s.Name)
		} else if !s.Draining {
			domains[s.Domain], up = true, up+1
		}
	}
	switch wanted := max(int(root.Effective.Replicas), int(reply.Health.GetMostReplicas())); {
	case up == 0:
		warn("no gfsd takes data: start one with furrow gfsd")
	case up < wanted:
		warn("a policy asks for %d replicas, but only %d gfsd take data", wanted, up)
	case len(domains) < wanted:
		warn("a policy asks for %d replicas, but the number of failure domains is %d, so some copies can fail together", wanted, len(domains))
	}
	if c.isAdmin() {
		reply.Warnings = append(reply.Warnings, c.clouds.Warnings(c.ctx)...)
		if err := c.periodic.Failure(); err != nil {
			warn("the periodic dump of the metadata failed: %q", err)
		}
	}
	if c.diskFull.Load() {
		warn("the metadata store is full: no file, link or attribute can be made")
	}
	c.describeStore(reply)
	return reply, nil
}
