// Package keyring is gfmd's list of the credentials that it has issued.
//
// A credential proves itself by its MAC, so the list is not asked whom to let in:
// it gives credentials their names, and says which have been revoked.
package keyring

import (
	"context"
	"maps"
	"regexp"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	// founderName is the name of the credential that a cluster starts with.
	founderName = "admin"
	// maxCredentials includes the revoked, which are kept for good.
	maxCredentials = 1 << 16
	// maxGroups keeps claims within a frame of the handshake.
	maxGroups = 1024
	pageSize  = 512
)

var goodName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._@-]{0,79}$`)

// Ring is all credentials.
type Ring struct {
	db      record.DB
	founder id.Credential
	// enforce is called with each new state, in turn, before a gfsd can hear of it.
	enforce     func(*pb.Revocations)
	revocations atomic.Pointer[pb.Revocations]

	// turn guards records, which are replaced, never changed. Enforcing waits for
	// the calls of the revoked, so a wait for it must end with its call.
	turn    *semaphore.Weighted
	records map[id.Credential]*pb.CredentialRecord
}

// Load reads the list.
func Load(ctx context.Context, db record.DB, founder *pb.Claims, enforce func(*pb.Revocations)) (*Ring, error) {
	r := &Ring{db: db, founder: id.Credential(founder.Id), enforce: enforce, turn: semaphore.NewWeighted(1)}
	r.records = map[id.Credential]*pb.CredentialRecord{r.founder: {Claims: founder, Name: founderName}}
	err := db.Each(ctx, record.Credentials, func(page []kv.Pair) error {
		for _, pair := range page {
			c := new(pb.CredentialRecord)
			if err := record.Parse(pair, c); err != nil {
				return err
			}
			r.records[id.Credential(c.Claims.GetId())] = c
		}
		return nil
	})
	r.publish()
	return r, err
}

// Revocations returns the current state, which must not be changed.
func (r *Ring) Revocations() *pb.Revocations { return r.revocations.Load() }

func (r *Ring) publish() {
	state := &pb.Revocations{Revision: id.Random[uint64](), Oldest: map[uint64]uint32{}}
	for credential, c := range r.records {
		if c.Revoked != 0 {
			state.Oldest[uint64(credential)] = auth.NoGeneration
		} else if c.Oldest > 0 {
			state.Oldest[uint64(credential)] = c.Oldest
		}
	}
	r.enforce(state)
	r.revocations.Store(state)
}

// save outlasts its caller, so that the store and the list cannot part.
func (r *Ring) save(ctx context.Context, c *pb.CredentialRecord) error {
	credential := id.Credential(c.Claims.Id)
	err := r.db.Run(context.WithoutCancel(ctx), func(tx *record.Tx) error {
		tx.Put(record.Under(record.Credentials, credential), c)
		if cluster := new(pb.ClusterRecord); credential == r.founder && tx.Get(record.ClusterKey, cluster) {
			cluster.Admin = c.Claims
			tx.Put(record.ClusterKey, cluster)
		}
		return nil
	})
	if err == nil {
		r.records[credential] = c
	}
	return err
}

var errUnknown = fault.New(syscall.ENOENT, "there is no such credential")

// Issue records a credential or its next generation, and returns the claims to sign.
func (r *Ring) Issue(ctx context.Context, q *pb.IssueRequest) (*pb.Claims, error) {
	if err := r.turn.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer r.turn.Release(1)
	next := &pb.CredentialRecord{Claims: q.Claims, Name: q.Name, Issued: time.Now().UnixNano()}
	switch known, generation := r.records[id.Credential(q.Claims.GetId())], q.Claims.GetGeneration(); {
	case known == nil && generation > 0, known != nil && known.Name != q.Name:
		return nil, errUnknown
	case known == nil:
		if err := r.checkNew(q); err != nil {
			return nil, err
		}
	case known.Revoked != 0:
		return nil, fault.New(syscall.EINVAL, "the credential %q was revoked", known.Name)
	case generation == known.Claims.Generation:
		return known.Claims, nil
	case generation != known.Claims.Generation+1 || generation == auth.NoGeneration:
		return nil, fault.New(syscall.EBUSY, "the credential %q was rotated meanwhile; try again", known.Name)
	default:
		next.Claims, next.Oldest = proto.CloneOf(known.Claims), known.Oldest
		next.Claims.Generation = generation
	}
	return next.Claims, r.save(ctx, next)
}

func (r *Ring) checkNew(q *pb.IssueRequest) error {
	c := q.Claims
	limited := c.GetReadOnly() || c.GetTop() != 0
	switch role := c.GetRole(); {
	case !goodName.MatchString(q.Name):
		return fault.New(syscall.EINVAL, "%q is no name for a credential: use up to 80 letters, digits, dots, dashes, underscores and @", q.Name)
	// Even ids are those that gfmd gives its servers.
	case c.GetId()%2 == 0, role == pb.Role_ROLE_UNSPECIFIED, pb.Role_name[int32(role)] == "", len(c.GetGroups()) > maxGroups:
		return fault.New(syscall.EINVAL, "a credential needs an odd id, a role, and at most %d groups", maxGroups)
	case limited && role != pb.Role_ROLE_HOST && role != pb.Role_ROLE_USER, c.SquashRoot && role != pb.Role_ROLE_HOST:
		return fault.New(syscall.EINVAL, "only a host's or a user's credential can be limited, and only a host's squashed")
	case len(r.records) >= maxCredentials:
		return fault.New(syscall.EUSERS, "the cluster has issued its limit of %d credentials", maxCredentials)
	}
	for _, other := range r.records {
		if other.Name == q.Name && other.Revoked == 0 {
			return fault.New(syscall.EEXIST, "a credential is named %q already; rotate it for a new file, or revoke it", q.Name)
		}
	}
	return nil
}

// Revoke ends a credential, or its older generations. Nobody can lock themselves out.
func (r *Ring) Revoke(ctx context.Context, caller *pb.Claims, q *pb.RevokeRequest) error {
	if err := r.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.turn.Release(1)
	known := r.records[id.Credential(q.Id)]
	switch own := caller.Id == q.Id; {
	case known == nil || q.Before > known.Claims.Generation:
		return errUnknown
	case q.Before == 0 && id.Credential(q.Id) == r.founder:
		return fault.New(syscall.EPERM, "the cluster's first credential cannot be revoked; rotate it, and revoke the old copies")
	case own && q.Before == 0:
		return fault.New(syscall.EPERM, "a credential cannot revoke itself")
	case own && caller.Generation < q.Before:
		return fault.New(syscall.EPERM, "this command uses an old copy of that credential; give it the new file")
	case known.Revoked != 0:
		return nil
	}
	next := proto.CloneOf(known)
	if next.Oldest = max(next.Oldest, q.Before); q.Before == 0 {
		next.Revoked = time.Now().UnixNano()
	}
	err := r.save(ctx, next)
	if err == nil {
		r.publish()
	}
	return err
}

// List returns a page of the records, from an id upwards.
func (r *Ring) List(ctx context.Context, from id.Credential) (page []*pb.CredentialRecord, more bool, err error) {
	if err := r.turn.Acquire(ctx, 1); err != nil {
		return nil, false, err
	}
	defer r.turn.Release(1)
	ids := slices.DeleteFunc(slices.Sorted(maps.Keys(r.records)), func(c id.Credential) bool { return c < from })
	for _, c := range ids[:min(len(ids), pageSize)] {
		page = append(page, r.records[c])
	}
	return page, len(ids) > pageSize, nil
}
