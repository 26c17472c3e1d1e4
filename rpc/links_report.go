package rpc

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/furrowfs/furrow/internal/pb"
)

// Pinned returns the bytes that the links have registered.
func (ls *Links) Pinned() uint64 { return ls.pins.inUse() }

// Unconnected stands for the transport of a link whose latest attempt to connect failed.
const Unconnected Transport = "none"

// failureShown is how long such a link is listed. Its server may have left the cluster.
const failureShown = 10 * time.Minute

// Groups describes the links that are connected or have failed, in a fixed order.
func (ls *Links) Groups() (groups []*pb.LinkGroup) {
	ls.mu.RLock()
	links := slices.Collect(maps.Values(ls.links))
	ls.mu.RUnlock()
	all := ls.Status()
	for _, l := range links {
		l.mu.Lock()
		if a := l.last; a != nil && a.err != nil && time.Since(a.ended) < failureShown {
			all = append(all, LinkStatus{l.peer.Load().GetName(), Unconnected, a.err.Error()})
		}
		l.mu.Unlock()
	}
	slices.SortFunc(all, func(a, b LinkStatus) int {
		return cmp.Or(cmp.Compare(a.Transport, b.Transport), cmp.Compare(a.Reason, b.Reason), cmp.Compare(a.Server, b.Server))
	})
	for i, s := range all {
		if i == 0 || s.Transport != all[i-1].Transport || s.Reason != all[i-1].Reason {
			groups = append(groups, &pb.LinkGroup{Transport: string(s.Transport), Reason: []byte(s.Reason)})
		}
		g := groups[len(groups)-1]
		g.Servers = append(g.Servers, s.Server)
	}
	return groups
}

// MovedBy sums Moved for each transport.
func (ls *Links) MovedBy() map[Transport]uint64 {
	return map[Transport]uint64{TCP: ls.Moved(BySocket), Shm: ls.Moved(ByShm), RDMA: ls.Moved(ByStatic) + ls.Moved(ByDynamic) + ls.Moved(ByRegistered)}
}
