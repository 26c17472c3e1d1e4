package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// patience bounds the checks of one server.
	patience = 30 * time.Second
	atOnce   = 16
	// skew is the difference of clocks from which make and its kin go wrong.
	skew = time.Second

	copyConfig = "copy " + config.FileName + " again from where it came, or have an admin write a new one: furrow credential issue"
)

func (e *exam) cluster(ctx context.Context) {
	if e.ConfigFile == "" {
		e.note(configFile, "", Skipped, "no cluster is named, so only this host was examined", "give --config FILE, or set "+config.Variable)
		return
	}
	c, err := config.Load(e.ConfigFile)
	if err != nil {
		e.noteError(configFile, "", Fault, err, "check the path and its permissions, or "+copyConfig)
		return
	}
	if info, err := os.Stat(e.ConfigFile); err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
		e.note(configFile, "", Warning, "every user may read the credential in "+e.ConfigFile, "chmod o-r "+e.ConfigFile)
	} else {
		e.ok(configFile, "", "%s", e.ConfigFile)
	}
	servers := e.gfmd(ctx, c)
	parts := make([]exam, len(servers))
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i, s := range servers {
		parts[i] = exam{Options: e.Options, hasRDMA: e.hasRDMA}
		group.Go(func() error {
			parts[i].gfsd(ctx, c, s)
			return nil
		})
	}
	_ = group.Wait() // each part keeps its own findings
	for _, part := range parts {
		e.findings = append(e.findings, part.findings...)
	}
}

// gfmd returns the cluster's file servers.
func (e *exam) gfmd(ctx context.Context, c config.Cluster) []*pb.ServerStatus {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	client, err := engine.Dial(ctx, c, engine.Options{LinkOptions: rpc.LinkOptions{Deadline: timing.Silence}})
	var status *pb.StatusReply
	if err == nil {
		defer client.Close(ctx)
		status, err = engine.Call(ctx, client, rpc.Status, &pb.Empty{})
	}
	switch {
	case err == nil:
	case strings.Contains(err.Error(), auth.ErrWrongCluster.Error()):
		e.note(credential, "", Fault, err.Error(), "correct the address in "+e.ConfigFile+", or "+copyConfig)
	case len(c.Addresses) > 1 && !errors.Is(err, syscall.EKEYREVOKED) && strings.Contains(err.Error(), "the credential "):
		// The error has a part for each gfmd, and the errno of one that is down.
		e.note(credential, "", Fault, err.Error(), copyConfig)
	case errors.Is(err, syscall.EACCES), errors.Is(err, syscall.EKEYREVOKED):
		e.noteError(credential, "", Fault, err, copyConfig)
	case errors.Is(err, syscall.EPROTO):
		e.note(gfmd, "", Fault, err.Error(), "run the same release of Furrow on all hosts")
	case errors.Is(err, syscall.ECONNREFUSED):
		e.note(gfmd, "", Fault, err.Error(), "start gfmd, with a --listen address that this host reaches, or correct the address in "+e.ConfigFile)
	default:
		e.note(gfmd, "", Fault, err.Error(), "check that its host is up, and that routes and firewalls let TCP through to "+strings.Join(c.Addresses, " and "))
	}
	if err != nil {
		return nil
	}
	e.ok(gfmd, "", "serves cluster %x", status.Cluster)
	for _, m := range status.Gfmd {
		if m.State == pb.MetaStatus_STATE_DOWN {
			e.note(gfmd, m.Address, Warning, "down, so it cannot take over", "start it again; its log says why it stopped")
		}
	}
	e.ok(credential, "", "accepted, with the role %s", strings.ToLower(strings.TrimPrefix(c.Credential.Stated().GetRole().String(), "ROLE_")))
	e.compareClocks("gfmd", func() (*pb.Inspection, error) { return engine.Call(ctx, client, rpc.Inspect, &pb.Empty{}) }, true)
	if len(status.Servers) == 0 {
		e.note(gfsd, "", Fault, "the cluster has no gfsd, so it cannot store data", "start one: furrow gfsd --dir DIR")
	}
	return status.Servers
}

// compareClocks returns what the server said, if anything. It notes clocks that agree only if asked to.
func (e *exam) compareClocks(server string, inspect func() (*pb.Inspection, error), always bool) *pb.Inspection {
	asked := time.Now()
	said, err := inspect()
	if err != nil {
		e.note(clock, server, Skipped, err.Error(), "run furrow doctor again")
		return nil
	}
	// The server read its clock at some time between the question and the answer.
	switch theirs := time.Unix(0, said.Now); {
	case time.Until(theirs) > skew:
		e.note(clock, server, Warning, fmt.Sprintf("its clock is %v ahead of this host's", time.Until(theirs).Round(skew/10)), "on both hosts, "+syncClock)
	case asked.Sub(theirs) > skew:
		e.note(clock, server, Warning, fmt.Sprintf("its clock is %v behind this host's", asked.Sub(theirs).Round(skew/10)), "on both hosts, "+syncClock)
	case always:
		e.ok(clock, server, "within %v of this host's", skew)
	}
	return said
}

func (e *exam) gfsd(ctx context.Context, c config.Cluster, s *pb.ServerStatus) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	name, address := s.Peer.GetName(), s.Peer.GetAddress()
	open := func(t rpc.Transport) *rpc.Links {
		return rpc.NewLinks(rpc.Identity{Credential: c.Credential, Client: id.Random[id.Client]()}, rpc.LinkOptions{Transport: t})
	}
	links := open(rpc.Auto)
	defer links.Close()
	link := links.To(s.Peer)
	picked, err := link.Connect(ctx)
	switch {
	case !s.Up && err != nil:
		e.note(gfsd, name, Fault, "down: unreachable at "+address+" for gfmd and from here", "start it on "+s.Host+" (its log says why it stopped), or retire it: furrow drain "+name)
	case !s.Up:
		e.note(gfsd, name, Fault, "it answers here, but gfmd counts it as down", "let TCP through, both ways, between gfmd and "+address+"; the gfsd's log has the cause")
	case err != nil && isLoopback(address) && !isLoopback(c.Addresses[0]):
		e.note(gfsd, name, Fault, "unreachable from here: it listens on loopback, at "+address, "start it with --listen on an address that other hosts reach")
	case err != nil:
		e.note(gfsd, name, Fault, fmt.Sprintf("unreachable from here at %s, though gfmd reaches it: %v", address, err),
			"let TCP through to "+address+" (routes, firewalls), or correct its --advertise")
	default:
		said := e.compareClocks(name, func() (*pb.Inspection, error) { return rpc.Inspect.Over(ctx, link, &pb.Empty{}, rpc.Data{}) }, false)
		offered := strings.HasPrefix(s.Transport, "rdma")
		if offered && said != nil && said.Memlock != nil {
			e.judgeMemlock(name, size.Bytes(*said.Memlock), true)
		}
		// Shared memory hides whether RDMA works, which other hosts depend on.
		if e.transfer(ctx, link, picked, s) == rpc.Shm && (e.NeedRDMA || e.hasRDMA && offered) {
			byRDMA := open(rpc.RDMA)
			defer byRDMA.Close()
			e.transfer(ctx, byRDMA.To(s.Peer), rpc.LinkStatus{Transport: rpc.RDMA}, s)
		}
	}
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return net.ParseIP(host).IsLoopback()
}

// transfer returns the transport that carried the data; none if it failed.
func (e *exam) transfer(ctx context.Context, link *rpc.Link, picked rpc.LinkStatus, s *pb.ServerStatus) rpc.Transport {
	name, fix := s.Peer.GetName(), "compare the MTUs of both hosts and the switches; for RoCE, let UDP port 4791 through"
	switch {
	case !e.hasRDMA && (picked.Transport == rpc.RDMA || e.NeedRDMA):
		fix = "mend RDMA on this host first, as said above"
	case strings.Contains(s.Transport, "--encrypt"):
		fix = "encryption rules out RDMA: to have that, start the gfsd without --encrypt"
	case strings.Contains(s.Transport, "started with"):
		fix = "start the gfsd with --transport auto"
	case !strings.HasPrefix(s.Transport, "rdma"):
		fix = "run furrow doctor on " + s.Host
	}
	err := link.Try(ctx)
	if err == nil {
		picked, err = link.Connect(ctx) // it may have fallen back
	}
	detail := fmt.Sprintf("%v each way, verified, by %s (%s)", size.Bytes(rpc.MaxPayload), picked.Transport, picked.Reason)
	switch {
	case err != nil && picked.Transport == rpc.RDMA:
		e.noteError(transfer, name, Fault, err, fix)
		return ""
	case err != nil:
		e.noteError(transfer, name, Fault, err, "compare the MTUs of both hosts and the switches, and see the gfsd's log")
		return ""
	case picked.Transport == rpc.TCP && (e.NeedRDMA || e.hasRDMA && !strings.Contains(s.Transport, "--encrypt")):
		if strings.Contains(picked.Reason, "locked-memory") {
			fix = "on the side that is named, " + raiseMemlock
		}
		e.note(transfer, name, faultIf(e.NeedRDMA), detail, fix)
	default:
		e.ok(transfer, name, "%s", detail)
	}
	return picked.Transport
}
