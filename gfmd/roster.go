package gfmd

import (
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// forgetAfter is how long a gfmd that is down is still shown and told of, and a
// loss of changes still warned of.
const forgetAfter = 24 * time.Hour

// roster is the gfmd that a Member knows of. It is not in the store, so that a copy
// of the store never leads a client to the original's servers.
type roster struct {
	config Config
	self   string

	mu      sync.Mutex
	cluster *pb.ClusterRecord
	others  map[string]sighting
}

// sighting is when a gfmd was last heard of, and whether from itself.
type sighting struct {
	at        time.Time
	firstHand bool
}

func newRoster(c Config, self string) *roster {
	return &roster{config: c, self: self, others: map[string]sighting{}}
}

func (r *roster) addresses() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.list()
}

func (r *roster) list() []string {
	maps.DeleteFunc(r.others, func(_ string, s sighting) bool { return time.Since(s.at) > forgetAfter })
	return append([]string{r.self}, slices.Sorted(maps.Keys(r.others))...)
}

// learn takes the active gfmd's list in place of this one's.
func (r *roster) learn(addresses []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.others, func(address string, _ sighting) bool { return !slices.Contains(addresses, address) })
	for _, address := range addresses {
		r.note(address, sighting{at: time.Now()})
	}
}

// hear notes a standby's report.
func (r *roster) hear(address string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(address, sighting{time.Now(), true})
}

func (r *roster) note(address string, s sighting) {
	if address == r.self {
		return
	}
	_, known := r.others[address]
	if !known && len(r.others) == rpc.MaxMetas-1 {
		delete(r.others, slices.MinFunc(slices.Collect(maps.Keys(r.others)), func(a, b string) int { return r.others[a].at.Compare(r.others[b].at) }))
	}
	if r.others[address] = s; !known {
		if err := r.save(); err != nil {
			r.config.Log.Warn("cannot add a gfmd to "+config.FileName, "error", err)
		}
	}
}

func (r *roster) knownCluster() *pb.ClusterRecord {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.cluster
}

func (r *roster) setCluster(cluster *pb.ClusterRecord) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cluster = cluster
	return r.save()
}

// save has cluster.toml name every gfmd. It keeps what the file names already,
// which may be a person's choice of names.
func (r *roster) save() error {
	if r.cluster == nil {
		return nil
	}
	path := filepath.Join(r.config.Dir, config.FileName)
	access := config.Cluster{
		Addresses: r.list(), CA: auth.CA{Certificate: r.cluster.CaCertificate}.Fingerprint(),
		Credential: auth.Keys(r.cluster.CredentialKeys).Issue(r.cluster.Admin),
	}
	written, err := config.Load(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		r.config.Log.Warn(leftAlone, "error", err)
		return nil
	}
	if err == nil && written.CA == access.CA {
		if access.Addresses = rpc.Union(access.Addresses, written.Addresses); written.Addresses[0] == r.self && len(access.Addresses) == len(written.Addresses) {
			return nil
		}
	}
	return access.Save(path)
}

// states is for the active gfmd.
func (r *roster) states() (all []*pb.MetaStatus) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, address := range r.list() {
		m := &pb.MetaStatus{Address: address}
		if s := r.others[address]; address == r.self {
			m.State = pb.MetaStatus_STATE_ACTIVE
		} else if s.firstHand && time.Since(s.at) < timing.Silence {
			m.State = pb.MetaStatus_STATE_STANDBY
		}
		all = append(all, m)
	}
	return all
}
