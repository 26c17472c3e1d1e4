package gfsd

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/furrowfs/furrow/gfsd/internal/cache"
	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	rulesFile = "prefetch.rules"
	// saveEvery is the least pause between two saves of the rules. A large base is saved less often.
	saveEvery = 5 * time.Second
	// maxPlans bounds the accesses that are acted on at once. Further ones only teach.
	maxPlans = 32
	// announceBatch copies go in one call, and all of them once in reviewEvery.
	announceBatch = 4096
	reviewEvery   = time.Minute
)

// prefetcher is the server's prefetching element: the rules, and the pool that they fill.
type prefetcher struct {
	settings prefetch.Settings
	element  *prefetch.Element
	pool     *cache.Pool
	plans    *semaphore.Weighted
	planning sync.WaitGroup
	// meta is the connection on which the server is registered.
	meta   atomic.Pointer[rpc.Conn]
	demand demand
	// locating is held, shared, from asking gfmd for chunks until the pool knows of them.
	locating sync.RWMutex
	// dropsPutOff belongs to announceDrops.
	dropsPutOff int
	// next has the jobs for which a question is under way, each with its latest since.
	asking sync.Mutex
	next   map[prefetch.Job]*prefetch.Question

	opens, local, hits, lateHits, frequentHits atomic.Uint64
	recalled                                   atomic.Int64
	// saved is the element's count of changes that is on disk.
	saved uint64
}

func (s *Server) openPrefetcher() (err error) {
	p := &s.prefetch
	if p.settings = s.config.Prefetch; p.settings == (prefetch.Settings{}) {
		p.settings = prefetch.Default()
	}
	if err := p.settings.Check(); err != nil {
		return err
	}
	dir := filepath.Join(s.config.Dir, "pool")
	if p.settings.Pool < 0 {
		p.settings.Pool = min(s.store.Space().Total/10, 64*size.GiB)
	}
	if p.pool, err = cache.Open(dir, p.settings.Pool, s.store); err != nil {
		return err
	}
	s.store.LendTo(p.pool.Shed)
	p.element, p.plans, p.next = prefetch.New(p.settings), semaphore.NewWeighted(maxPlans), map[prefetch.Job]*prefetch.Question{}
	f, err := os.Open(filepath.Join(s.config.Dir, rulesFile))
	if err == nil {
		defer f.Close()
		err = p.element.Load(f)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.config.Log.Warn("the prefetch rules will be learnt again", "file", rulesFile, "error", err)
	}
	return nil
}

func (s *Server) handlePrefetch() {
	rpc.ReadSpare.Handle(s.rpc, forServers(s.whenSpare(withChunk(s, s.read))))
	rpc.Accessed.Handle(s.rpc, s.accessed)
	rpc.Warm.Handle(s.rpc, s.warm)
	rpc.Predict.Handle(s.rpc, forServers(s.predict))
	rpc.PoolHolds.Handle(s.rpc, forServers(s.poolHolds))
	rpc.PoolDrop.Handle(s.rpc, forServers(s.poolDrop))
	rpc.ElementStatus.Handle(s.rpc, forServers(func(*rpc.Request, *pb.Empty) (*pb.PrefetchStatus, error) { return s.prefetchStatus(), nil }))
	rpc.ElementRules.Handle(s.rpc, forServers(s.listRules))
}

// closePrefetcher is for once no call is served any more.
func (s *Server) closePrefetcher() {
	s.prefetch.planning.Wait()
	s.prefetch.pool.Close()
	s.saveRules()
}

func (s *Server) saveRules() {
	p := &s.prefetch
	if _, changes := p.element.Size(); changes != p.saved {
		if err := disk.Replace(disk.OS{}, filepath.Join(s.config.Dir, rulesFile), p.element.Save()); err != nil {
			s.config.Log.Warn("cannot save the prefetch rules", "error", err)
		} else {
			p.saved = changes
		}
	}
}

// introduce tells a gfmd that the server has just registered with of the element.
func (s *Server) introduce() error {
	q := new(pb.AnnounceRequest)
	for _, account := range s.prefetch.element.Accounts() {
		q.JobTypes = append(q.JobTypes, []byte(account.Type))
	}
	return s.announce(q)
}

func (s *Server) announce(q *pb.AnnounceRequest) error {
	ctx, cancel := context.WithTimeout(s.ctx, timing.Deadline/2)
	defer cancel()
	q.Active = s.prefetch.settings.Mode != prefetch.Off
	reply, err := rpc.Announce.Call(ctx, s.prefetch.meta.Load(), q)
	if err != nil {
		return err
	}
	for _, outdated := range reply.GetCopies() {
		name := nameOf(outdated.GetChunk())
		s.prefetch.pool.Drop(name.Ino, name.Index, name.Index)
	}
	return nil
}

// tendPrefetcher gives space back, saves the rules, and keeps gfmd's idea of the
// pool roughly right. That is also how the copies of removed files go.
func (s *Server) tendPrefetcher() {
	p := &s.prefetch
	var told *rpc.Conn
	var review, save time.Time
	var untold []cache.Content
	timing.Every(s.ctx, timing.Tick, func() {
		p.pool.Shed(s.store.Overdrawn())
		if started := time.Now(); started.After(save) {
			s.saveRules()
			save = started.Add(saveEvery + 100*time.Since(started))
		}
		if conn := p.meta.Load(); conn != told || len(untold) == 0 && time.Now().After(review) {
			told, review, untold = conn, time.Now().Add(reviewEvery), p.pool.Contents()
		}
		q, batch := new(pb.AnnounceRequest), min(len(untold), announceBatch)
		for _, content := range untold[:batch] {
			if p.pool.Has(content) {
				q.Held = append(q.Held, poolCopy(content))
			}
		}
		if untold = untold[batch:]; len(q.Held) > 0 {
			_ = s.announce(q) // the next review makes up for it
		}
		s.announceDrops()
	})
}

// announceDrops is put off for a few ticks while chunks are being located. A drop that
// reached gfmd after it had granted that place anew would erase the hint for the new copy.
func (s *Server) announceDrops() {
	p := &s.prefetch
	const patience = 3
	if !p.locating.TryLock() {
		if p.dropsPutOff++; p.dropsPutOff < patience {
			return
		}
		p.locating.Lock()
	}
	defer p.locating.Unlock()
	p.dropsPutOff = 0
	q := new(pb.AnnounceRequest)
	for _, place := range p.pool.TakeDropped() {
		q.Dropped = append(q.Dropped, &pb.ChunkName{Ino: uint64(place.Ino), Index: uint64(place.Index)})
	}
	if len(q.Dropped) > 0 {
		_ = s.announce(q) // a reader who is sent here in vain has it told again
	}
}

func (s *Server) prefetchStatus() *pb.PrefetchStatus {
	p := &s.prefetch
	rules, _ := p.element.Size()
	bytes := p.pool.Stats()
	status := &pb.PrefetchStatus{
		Mode: string(p.settings.Mode), Opens: p.opens.Load(), Local: p.local.Load(), Hits: p.hits.Load(), LateHits: p.lateHits.Load(),
		FrequentHits: p.frequentHits.Load(), FetchedBytes: bytes.Fetched, UsefulBytes: bytes.Useful, WastedBytes: bytes.Wasted,
		FrequentBytes: bytes.Frequent, RecalledBytes: p.recalled.Load(), PoolBytes: bytes.Used, PoolLimit: p.settings.Pool, Rules: uint64(rules),
	}
	for _, a := range p.element.Accounts() {
		status.JobTypes = append(status.JobTypes, &pb.PrefetchStatus_JobType{Name: string(a.Type), Opens: a.Opens, Hits: a.Hits, Credit: int64(a.Credit)})
	}
	return status
}

func (s *Server) listRules(_ *rpc.Request, q *pb.RulesRequest) (*pb.RulesReply, error) {
	reply := new(pb.RulesReply)
	for _, r := range s.prefetch.element.List(prefetch.JobType(q.GetJobType()), int(q.GetLimit()), time.Now()) {
		reply.Rules = append(reply.Rules, &pb.RulesReply_Rule{
			JobType: string(r.Type), Inos: numbers([]id.Ino{r.First, r.Second, r.Third}), Recent: r.Recent, Old: r.Old, Support: r.Support,
		})
	}
	return reply, nil
}

func numbers(files []id.Ino) (inos []uint64) {
	for _, file := range files {
		inos = append(inos, uint64(file))
	}
	return inos
}
