package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// askedAtOnce bounds the gfsd that a command has questions out to.
	askedAtOnce = 64
	// fewRows and fewNames are what status shows of a large cluster, without --all.
	fewRows, fewNames = 20, 4
)

// linkGroup is the links of one process that have the same transport and reason.
type linkGroup struct {
	Servers   []string `json:"servers"`
	Transport string   `json:"transport"`
	Reason    string   `json:"reason"`
}

type clientStatus struct {
	Host       string      `json:"host"`
	Program    string      `json:"program"`
	PID        uint32      `json:"pid"`
	Credential string      `json:"credential_id"`
	Connected  bool        `json:"connected"`
	OpenFiles  uint32      `json:"open_files"`
	Locks      uint32      `json:"locks"`
	Links      []linkGroup `json:"links"`
}

func linkGroups(groups []*pb.LinkGroup) []linkGroup {
	all := []linkGroup{}
	for _, g := range groups {
		all = append(all, linkGroup{g.Servers, g.Transport, string(g.Reason)})
	}
	return all
}

// gatherLinks adds what each gfsd says of its links to the others, and, for an admin, the clients.
func (s *clusterStatus) gatherLinks(ctx context.Context, e *engine.Engine, servers []*pb.ServerStatus) error {
	var group errgroup.Group
	group.SetLimit(askedAtOnce)
	for i := range s.Servers {
		server := &s.Servers[i]
		if server.Links = []linkGroup{}; server.Transport != "" && server.Transport != string(rpc.Unconnected) {
			group.Go(func() error {
				said, _ := rpc.Inspect.Over(ctx, e.Links().To(servers[i].Peer), &pb.Empty{}, rpc.Data{})
				server.Links = linkGroups(said.GetLinks()) // none, if it has just gone
				return nil
			})
		}
	}
	_ = group.Wait()
	s.ClientList = []clientStatus{}
	for q, more := new(pb.ClientsRequest), true; more; {
		page, err := engine.Call(ctx, e, rpc.Clients, q)
		if errors.Is(err, syscall.EPERM) {
			break
		} else if err != nil {
			return err
		}
		for _, c := range page.Clients {
			q.From, s.ClientList = c.Id+1, append(s.ClientList, clientStatus{
				c.Host, string(c.Report.GetProgram()), c.Report.GetProcess(), fmt.Sprintf("%016x", c.Credential), c.Connected, c.OpenFiles, c.Locks, linkGroups(c.Report.GetLinks()),
			})
		}
		more = page.More
	}
	slices.SortStableFunc(s.ClientList, func(a, b clientStatus) int { return strings.Compare(a.Host, b.Host) })
	return nil
}

func (s *clusterStatus) printLinks(t table, all bool) {
	var clients, replicas [][]string
	for _, c := range s.ClientList {
		program := "-"
		if c.PID != 0 {
			program = fmt.Sprintf("%s[%d]", shown(c.Program), c.PID)
		}
		state := map[bool]string{true: "up", false: "silent"}[c.Connected]
		clients = append(clients, linkRows([]string{shown(c.Host), program, state, fmt.Sprint(c.OpenFiles), fmt.Sprint(c.Locks)}, c.Links, all)...)
	}
	for _, server := range s.Servers {
		if len(server.Links) > 0 {
			replicas = append(replicas, linkRows([]string{server.Name}, server.Links, all)...)
		}
	}
	printRows(t, all, replicas, "FROM GFSD", "TO", "TRANSPORT")
	printRows(t, all, clients, "CLIENT", "PROGRAM", "STATE", "OPEN", "LOCKS", "TO", "TRANSPORT")
}

func linkRows(from []string, groups []linkGroup, all bool) (rows [][]string) {
	if len(groups) == 0 {
		return [][]string{append(from, "-", "-")}
	}
	for _, g := range groups {
		to := strings.Join(g.Servers, " ")
		if !all && len(g.Servers) > fewNames {
			to = fmt.Sprintf("%s and %d more", strings.Join(g.Servers[:fewNames-1], " "), len(g.Servers)-fewNames+1)
		}
		rows = append(rows, append(slices.Clone(from), shown(to), oneLine(g.Transport+" ("+g.Reason+")")))
	}
	return rows
}

// printRows shows first the rows that need a look, as the rest may be cut off.
func printRows(t table, all bool, rows [][]string, titles ...string) {
	if len(rows) == 0 {
		return
	}
	urgency := func(row []string) int {
		return slices.IndexFunc([]rpc.Transport{rpc.TCP, rpc.Unconnected}, func(t rpc.Transport) bool { return strings.HasPrefix(row[len(row)-1], string(t)) })
	}
	slices.SortStableFunc(rows, func(a, b []string) int { return urgency(b) - urgency(a) })
	t.row()
	t.row(titles...)
	for i, row := range rows {
		if i == fewRows && !all {
			t.row(fmt.Sprintf("and %d more, which --all shows", len(rows)-i))
			break
		}
		t.row(row...)
	}
}
