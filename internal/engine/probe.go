package engine

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// Probed is the outcome of connecting to one gfsd.
type Probed struct {
	rpc.LinkStatus
	Err error
}

// Probe connects to up to limit servers that are up, and says which transport
// each link has picked, and why.
func (e *Engine) Probe(ctx context.Context, limit int) ([]*Probed, error) {
	status, err := Call(ctx, e, rpc.Status, &pb.Empty{})
	var probes []*Probed
	var group errgroup.Group
	group.SetLimit(16)
	for _, server := range status.GetServers() {
		if server.Up && len(probes) < limit {
			p := new(Probed)
			probes = append(probes, p)
			group.Go(func() error {
				p.LinkStatus, p.Err = e.links.To(server.Peer).Connect(ctx)
				p.Server = server.Peer.Name
				return nil
			})
		}
	}
	_ = group.Wait() // each probe keeps its own error
	return probes, err
}

// RequireTransport returns why a transport that was asked for by name does not work.
func (e *Engine) RequireTransport(ctx context.Context) error {
	if t := e.options.Transport; t != rpc.RDMA && t != rpc.Shm {
		return nil
	}
	probes, err := e.Probe(ctx, 1)
	if err == nil && len(probes) > 0 {
		err = probes[0].Err
	}
	return err
}

// checkNear catches a mistyped name, which gfmd would take for no preference.
func (e *Engine) checkNear(ctx context.Context) error {
	name := e.options.Near
	if name == "" {
		return nil
	}
	status, err := Call(ctx, e, rpc.Status, &pb.Empty{})
	if err == nil && !slices.ContainsFunc(status.Servers, func(s *pb.ServerStatus) bool { return s.Peer.GetName() == name }) {
		return fmt.Errorf("near: no gfsd is named %q; furrow status lists them", name)
	}
	return err
}
