package main

import (
	"context"
	"encoding/hex"
	"fmt"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/rpc"
)

type serverStatus struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Host    string `json:"host"`
	Domain  string `json:"domain"`
	// State is up, draining or down.
	State string `json:"state"`
	Total uint64 `json:"total_bytes"`
	Free  uint64 `json:"free_bytes"`
	// Transport and Reason are those of the link from here.
	Transport string `json:"transport"`
	Reason    string `json:"reason"`
	// RDMA is what the server says of its own host.
	RDMA      string `json:"rdma"`
	PeerBytes uint64 `json:"peer_bytes"`
	// Links are its own, to other gfsd.
	Links []linkGroup `json:"links"`
}

type clusterStatus struct {
	Cluster    string         `json:"cluster"`
	Clients    uint32         `json:"clients"`
	Replicas   uint32         `json:"replicas"`
	Total      uint64         `json:"total_bytes"`
	Free       uint64         `json:"free_bytes"`
	Chunks     chunkHealth    `json:"chunks"`
	Gfmd       []metaStatus   `json:"gfmd"`
	Store      storeStatus    `json:"store"`
	Servers    []serverStatus `json:"servers"`
	ClientList []clientStatus `json:"client_list"`
	Warnings   []string       `json:"warnings"`
}

type metaStatus struct {
	Address string `json:"address"`
	// State is active, standby or down.
	State string `json:"state"`
}

type storeStatus struct {
	Engine  string `json:"engine"`
	Address string `json:"address"`
	Host    string `json:"host"`
	Used    uint64 `json:"used_bytes"`
	Quota   uint64 `json:"quota_bytes"`
}

func (s storeStatus) String() string {
	text := harmless(s.Engine)
	if s.Address != "" {
		text += " at " + shown(s.Address)
	}
	if s.Host != "" && strings.Contains(s.Address, ",") {
		text += ", through " + shown(s.Host)
	}
	if s.Used > 0 {
		text += fmt.Sprintf(", %v used", size.Bytes(s.Used))
	}
	if s.Quota > 0 {
		text += fmt.Sprintf(" of %v", size.Bytes(s.Quota))
	}
	return text
}

type chunkHealth struct {
	UnderReplicated uint64 `json:"under_replicated"`
	Unavailable     uint64 `json:"unavailable"`
	Damaged         uint64 `json:"damaged"`
}

func (a *app) status() *cobra.Command {
	var asJSON, all bool
	cmd := a.administering("status", "Show the servers, their space, the clients, and the transport of each link", arguments(0, 0), func(ctx context.Context, e *engine.Engine, _ []string) error {
		s, err := gatherStatus(ctx, e)
		switch {
		case err != nil:
			return err
		case asJSON:
			return printJSON(s)
		}
		return s.print(all)
	})
	cmd.Flags().BoolVar(&all, "all", false, "list every client and link, however many")
	return jsonFlag(cmd, &asJSON)
}

func gatherStatus(ctx context.Context, e *engine.Engine) (*clusterStatus, error) {
	r, err := engine.Call(ctx, e, rpc.Status, &pb.Empty{})
	if err != nil {
		return nil, err
	}
	probes, err := e.Probe(ctx, math.MaxInt)
	s := &clusterStatus{
		Cluster: hex.EncodeToString(r.Cluster), Clients: max(r.Clients, 1) - 1, Replicas: r.Policy.GetReplicas(),
		Total: r.Space.GetTotalBytes(), Free: r.Space.GetFreeBytes(), Servers: []serverStatus{}, Warnings: append([]string{}, r.Warnings...),
		Chunks: chunkHealth{r.Health.GetUnderReplicated(), r.Health.GetUnavailable(), r.Health.GetDamaged()},
	}
	s.Store = storeStatus{r.Store.GetEngine(), r.Store.GetAddress(), r.Store.GetHost(), r.Store.GetBytes(), r.Store.GetQuota()}
	for _, m := range r.Gfmd {
		s.Gfmd = append(s.Gfmd, metaStatus{m.Address, word(m.State)})
	}
	for _, m := range r.Servers {
		server := serverStatus{
			Name: m.Peer.GetName(), Address: m.Peer.GetAddress(), Host: m.Host, Domain: m.Domain, State: "up",
			Total: m.Space.GetTotal(), Free: m.Space.GetFree(), RDMA: m.Transport, PeerBytes: m.Traffic.GetPeerBytes(),
		}
		if !m.Up {
			server.State = "down"
		} else if m.Draining {
			server.State = "draining"
		}
		for _, p := range probes {
			if p.Server == server.Name && p.Err != nil {
				server.Transport, server.Reason = string(rpc.Unconnected), p.Err.Error()
			} else if p.Server == server.Name {
				server.Transport, server.Reason = string(p.Transport), p.Reason
			}
		}
		s.Servers = append(s.Servers, server)
	}
	if err != nil {
		return nil, err
	}
	return s, s.gatherLinks(ctx, e, r.Servers)
}

func (s *clusterStatus) print(all bool) error {
	t := newTable()
	t.row("cluster", s.Cluster)
	for _, m := range s.Gfmd {
		t.row("gfmd", shown(m.Address)+" "+m.State)
	}
	t.row("store", s.Store.String())
	t.row("space", fmt.Sprintf("%v free of %v", size.Bytes(s.Free), size.Bytes(s.Total)))
	if t.row("clients", fmt.Sprint(s.Clients)); s.Replicas == 1 {
		t.row("replicas", "1: a lost disk loses data (to keep two copies: furrow policy set / replicas=2)")
	} else {
		t.row("replicas", fmt.Sprint(s.Replicas))
	}
	if h := s.Chunks; h != (chunkHealth{}) {
		t.row("chunks", fmt.Sprintf("%d under-replicated, %d unavailable, %d damaged (furrow fsck names the files)", h.UnderReplicated, h.Unavailable, h.Damaged))
	}
	t.row()
	t.row("GFSD", "STATE", "ADDRESS", "DOMAIN", "FREE", "TOTAL", "TRANSPORT FROM HERE")
	for _, server := range s.Servers {
		link := "-"
		if server.Transport != "" {
			link = fmt.Sprintf("%s (%s)", server.Transport, oneLine(server.Reason))
		}
		t.row(server.Name, server.State, shown(server.Address), shown(server.Domain), size.Bytes(server.Free).String(), size.Bytes(server.Total).String(), link)
	}
	s.printLinks(t, all)
	for _, warning := range s.Warnings {
		t.row("warning: " + oneLine(warning))
	}
	return t.Flush()
}
