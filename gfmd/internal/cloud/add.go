package cloud

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	maxTrees = 256
	// maxRestored bounds the inode numbers that a restore takes from the cluster's.
	maxRestored = uint64(archive.MaxInode >> 8)
)

var errTooLarge = fault.New(syscall.EOVERFLOW, "the run's inode numbers are too large to restore; furrow cloud export can still read it")

// Add ties a directory to a prefix, in one of the three ways, once the bucket has
// been checked. For a directory that is tied to that prefix it changes the settings.
func (s *Service) Add(ctx context.Context, q *pb.CloudAddRequest) (*pb.Empty, error) {
	if err := errors.Join(bucket.Check(q.Bucket), pb.DefaultCloudSettings().Apply(q)); err != nil {
		return nil, fault.New(syscall.EINVAL, "%v", err)
	}
	s.adding.Lock()
	defer s.adding.Unlock()
	var t *tree
	err := s.db.Run(ctx, func(tx *record.Tx) (err error) {
		_, t, err = s.suitable(tx, q)
		return err
	})
	if err == nil && t != nil {
		err = t.resettle(ctx, q)
	} else if err == nil {
		err = s.tie(ctx, q)
	}
	return &pb.Empty{}, err
}

// suitable checks the directory. It returns its tree if it is tied as asked already.
func (s *Service) suitable(tx *record.Tx, q *pb.CloudAddRequest) (*record.Inode, *tree, error) {
	dir, err := tx.Inode(id.Ino(q.Ino))
	switch {
	case err != nil || dir.Attr.Nlink == 0:
		return nil, nil, syscall.ENOENT
	case !dir.IsDir():
		return nil, nil, syscall.ENOTDIR
	}
	trees := s.all()
	for _, t := range trees {
		r := t.record()
		switch same := r.Bucket.Name == q.Bucket.Name && r.Bucket.Prefix == q.Bucket.Prefix; {
		case r.Top == q.Ino && same && (r.Owner == nil) == (q.Way == pb.CloudAddRequest_WAY_ATTACH) && (q.Way != pb.CloudAddRequest_WAY_RESTORE || isRepeat(r, q)):
			return dir, t, nil
		case within(tx, dir.Ino(), id.Ino(r.Top)) || within(tx, id.Ino(r.Top), dir.Ino()):
			return nil, nil, fault.New(syscall.EBUSY, "%q is tied to %s already, and cloud trees do not nest", tx.Path(id.Ino(r.Top)), bucket.URL(r.Bucket))
		}
	}
	switch {
	case len(trees) >= maxTrees:
		return nil, nil, fault.New(syscall.EMLINK, "the cluster has its limit of %d cloud trees", maxTrees)
	case q.Way != pb.CloudAddRequest_WAY_ADD && dir.Entries > 0:
		return nil, nil, syscall.ENOTEMPTY
	}
	return dir, nil, nil
}

// isRepeat reports whether a request to restore is the one that made a tree, sent again.
func isRepeat(r *pb.CloudRecord, q *pb.CloudAddRequest) bool {
	return r.Base != 0 && r.Restored == q.Run && (r.State == pb.CloudState_CLOUD_STATE_RESTORING || r.Totals.Done == 0 && r.State == pb.CloudState_CLOUD_STATE_SYNCING)
}

func within(tx *record.Tx, ino, top id.Ino) bool {
	for n, err := tx.Inode(ino); err == nil; n, err = tx.Inode(n.Parent()) {
		if n.Ino() == top {
			return true
		}
	}
	return false
}

func (t *tree) resettle(ctx context.Context, q *pb.CloudAddRequest) error {
	r, address := t.record(), proto.CloneOf(q.Bucket)
	address.Endpoint = cmp.Or(address.Endpoint, r.Bucket.Endpoint)
	if address.Region = cmp.Or(address.Region, r.Bucket.Region); !proto.Equal(address, r.Bucket) {
		// The same objects must be behind the new address.
		a := archive.Open(bucket.Open(address, 0), t.pages)
		owner, err := a.Owner(ctx)
		if err == nil && (owner == nil || r.Owner != nil && !proto.Equal(owner, r.Owner)) {
			err = fault.New(syscall.EINVAL, "at that endpoint, %v is not this tree's", a)
		}
		if err != nil {
			return err
		}
	}
	defer t.nudge()
	return t.edit(ctx, func(tx *record.Tx, r *pb.CloudRecord) {
		r.Bucket = address
		_ = r.Settings.Apply(q) // Add has checked what is new
		r.NextWindow = min(r.NextWindow, tx.Now+r.Settings.WindowNanos)
	})
}

func (s *Service) tie(ctx context.Context, q *pb.CloudAddRequest) (err error) {
	r := &pb.CloudRecord{Top: q.Ino, Bucket: q.Bucket, Settings: pb.DefaultCloudSettings(), Totals: new(pb.CloudTotals), Oldest: 1}
	if q.Way == pb.CloudAddRequest_WAY_ATTACH {
		r.Settings.WindowNanos = int64(pb.DefaultAttachWindow)
	}
	_ = r.Settings.Apply(q) // Add has checked them
	r.Bucket.Region = bucket.Region(r.Bucket)
	a := archive.Open(bucket.Open(r.Bucket, 0), s.pages)
	switch q.Way {
	case pb.CloudAddRequest_WAY_ADD:
		r.State, err = pb.CloudState_CLOUD_STATE_ADDING, s.prepareAdd(ctx, a, r)
	case pb.CloudAddRequest_WAY_RESTORE:
		r.State, err = pb.CloudState_CLOUD_STATE_RESTORING, s.prepareRestore(ctx, a, r, q)
	case pb.CloudAddRequest_WAY_ATTACH:
		r.State, err = pb.CloudState_CLOUD_STATE_ATTACHED, s.prepareAttach(ctx, a, r)
	default:
		err = syscall.EINVAL
	}
	if err != nil {
		return err
	}
	number, err := s.Numbers.Next(ctx)
	if err != nil {
		return err
	}
	cloud := id.Cloud(number)
	err = s.db.Run(ctx, func(tx *record.Tx) error {
		dir, _, err := s.suitable(tx, q)
		if err == nil {
			r.NextWindow = tx.Now
			tx.Put(record.Under(record.Clouds, cloud), r)
			tx.Put(record.Under(record.Journals, cloud), &pb.JournalRecord{Top: r.Top, Base: r.Base, ReadOnly: q.Way != pb.CloudAddRequest_WAY_ADD})
			tx.Enter(dir, cloud)
		}
		return err
	})
	if err == nil {
		s.spawn(s.enter(cloud, r).work)
	}
	return err
}

// probe has every server that is up show that its credentials work.
func (s *Service) probe(ctx context.Context, q *pb.TransferRequest) error {
	return inParallel(ctx, together, s.serversUp(), func(ctx context.Context, server fleet.Server) error {
		_, err := s.fleet.Transfer(ctx, server, proto.CloneOf(q), nil)
		return final(err)
	})
}

// final keeps a client from taking a gfsd's trouble for gfmd's.
func final(err error) error {
	if err == nil {
		return nil
	}
	return fault.New(fault.As(err).Errno, "%v", err)
}

func (s *Service) serversUp() []fleet.Server {
	return slices.DeleteFunc(s.fleet.All(), func(server fleet.Server) bool { return !server.Up })
}

// vacancy checks the bucket from every server, and gives r the claim that would
// come next. It returns the claim of another cluster that holds the prefix, if one does.
func (s *Service) vacancy(ctx context.Context, a *archive.Archive, r *pb.CloudRecord) (holder *pb.BucketOwner, err error) {
	if err := a.Probe(ctx); err != nil {
		return nil, fmt.Errorf("gfmd: %w", err)
	}
	if err := s.probe(ctx, &pb.TransferRequest{Bucket: r.Bucket, Work: &pb.TransferRequest_Probe{Probe: true}}); err != nil {
		return nil, err
	}
	if holder, err = a.Owner(ctx); err != nil {
		return nil, err
	}
	r.Owner = &pb.BucketOwner{Number: holder.GetNumber() + 1, Writer: id.Random[uint64](), Cluster: s.Cluster, Since: time.Now().UnixNano()}
	for _, t := range s.all() {
		if other := t.record(); holder != nil && other.Owner.GetWriter() == holder.Writer && holder.Writer != 0 {
			return nil, fault.New(syscall.EBUSY, "%v belongs to %q in this cluster", a, s.path(ctx, id.Ino(other.Top)))
		}
	}
	// A claim of this cluster that no tree has is from a command that was interrupted.
	if holder.GetWriter() == 0 || bytes.Equal(holder.Cluster, s.Cluster) && !s.Untried(0) {
		return nil, nil
	}
	return holder, nil
}

func (s *Service) prepareAdd(ctx context.Context, a *archive.Archive, r *pb.CloudRecord) error {
	holder, err := s.vacancy(ctx, a, r)
	if err != nil {
		return err
	}
	runs, err := a.Runs(ctx)
	switch {
	case err != nil:
		return err
	case holder != nil:
		return fault.New(syscall.EBUSY, "%v belongs to cluster %x; choose another prefix, or use furrow cloud attach or restore", a, holder.Cluster)
	case len(runs) > 0:
		return fault.New(syscall.EEXIST, "%v holds the runs of an earlier tree; choose another prefix, or use furrow cloud restore", a)
	}
	return a.Claim(ctx, r.Owner)
}

func (s *Service) prepareRestore(ctx context.Context, a *archive.Archive, r *pb.CloudRecord, q *pb.CloudAddRequest) error {
	wanted, err := a.Run(ctx, q.Run)
	if err != nil {
		return fmt.Errorf("gfmd: %w", err)
	}
	if wanted.NextInode > maxRestored {
		return errTooLarge
	}
	holder, err := s.vacancy(ctx, a, r)
	if err != nil {
		return err
	}
	if holder != nil && !q.TakeOver {
		return fault.New(syscall.EBUSY, "%v belongs to cluster %x, whose run %d is %v old. If that cluster is gone, repeat this with --take-over; "+
			"if it still runs, that would end its sync and in time its stubs, and furrow cloud attach is the way to read the tree",
			a, holder.Cluster, wanted.Number, since(wanted.Taken).Round(time.Second))
	}
	if err := a.Claim(ctx, r.Owner); err != nil {
		return err
	}
	// The old owner may have one more run on its way.
	if r.Run, err = takeOver(ctx, a, r.Owner, q.Run); errors.Is(err, archive.ErrDisplaced) {
		r.Run, err = takeOver(ctx, a, r.Owner, q.Run)
	}
	if err != nil {
		return err
	}
	r.Inherited, r.Swept, r.Restored = r.Run.Number, r.Run.Number, q.Run
	base, err := s.Numbers.Reserve(ctx, r.Run.NextInode)
	r.Base = uint64(base)
	return err
}

// takeOver writes the new owner's first run, with the tree of an earlier one.
// It takes the number that the old owner would need next.
func takeOver(ctx context.Context, a *archive.Archive, owner *pb.BucketOwner, number uint64) (*pb.BucketRun, error) {
	latest, err := a.Run(ctx, 0)
	if err != nil {
		return nil, err
	}
	wanted, err := a.Run(ctx, cmp.Or(number, latest.Number))
	if err != nil {
		return nil, err
	}
	r := &pb.BucketRun{Number: latest.Number + 1, Owner: owner.Number, Taken: wanted.Taken, Root: wanted.Root, NextInode: max(latest.NextInode, wanted.NextInode)}
	if r.NextInode > maxRestored {
		return nil, errTooLarge
	}
	return r, a.Commit(ctx, owner, r)
}

// prepareAttach needs only the right to read. An attached tree gets inode numbers
// of its own, far above the cluster's, as the bucket's go on rising.
func (s *Service) prepareAttach(ctx context.Context, a *archive.Archive, r *pb.CloudRecord) error {
	if _, err := a.Run(ctx, 0); err != nil {
		return fmt.Errorf("gfmd: %w", err)
	}
	if err := s.probe(ctx, &pb.TransferRequest{Bucket: r.Bucket, Work: &pb.TransferRequest_Look{Look: true}}); err != nil {
		return err
	}
	return s.db.Run(ctx, func(tx *record.Tx) error {
		counter := new(pb.CounterRecord)
		tx.Get(record.AttachedKey, counter)
		if counter.Next++; counter.Next >= 1<<63/uint64(archive.MaxInode) {
			return fault.New(syscall.EOVERFLOW, "the cluster has had its limit of %d attached trees", counter.Next-1)
		}
		tx.Put(record.AttachedKey, counter)
		r.Base = counter.Next * uint64(archive.MaxInode)
		return nil
	})
}
