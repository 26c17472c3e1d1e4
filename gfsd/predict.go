package gfsd

import (
	"context"
	"slices"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfsd/internal/cache"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// predictedBytes is how much of a large file is prefetched. Reading ahead takes over from there.
const predictedBytes = 256 * size.MiB

// checkTicket keeps a client from teaching or fetching files that it may not read.
func (s *Server) checkTicket(r *rpc.Request, ino uint64, ticket []byte) error {
	open := auth.Open{Credential: id.Credential(r.Claims.GetId()), Client: r.Client, Ino: id.Ino(ino), Read: true}
	if !s.grantKeys().CheckTicket(open, ticket) {
		return fault.New(syscall.EACCES, "the ticket is not for this client's open of the file")
	}
	return nil
}

func (s *Server) accessed(r *rpc.Request, q *pb.AccessReport) (*pb.Empty, error) {
	p := &s.prefetch
	questions := map[prefetch.Job]*prefetch.Question{}
	for _, m := range q.GetAccesses() {
		if err := s.checkTicket(r, m.GetIno(), m.GetTicket()); err != nil {
			return nil, err
		}
		a := prefetch.Access{File: id.Ino(m.GetIno()), Size: max(m.GetSize(), 0), Time: time.Now()}
		a.Type, a.Sequence = prefetch.TypeOf(string(m.GetJobType())), prefetch.Sequence(m.GetSequence()^uint64(r.Client))
		if m.Read != nil {
			s.closed(a, m, q.GetByHost())
			continue
		}
		a.Source = p.opened(a, m)
		if question := p.element.Observe(a); question != nil {
			questions[a.Job] = question // a job's later question outdates its earlier
		}
	}
	for job, question := range questions {
		s.pursue(job, *question, q.GetByHost())
	}
	return &pb.Empty{}, nil
}

// pursue acts on one question of a job at a time, and then on its latest. Those
// in between would only fetch the same files, or fetch them too late.
func (s *Server) pursue(job prefetch.Job, q prefetch.Question, byHost bool) {
	p := &s.prefetch
	p.asking.Lock()
	defer p.asking.Unlock()
	if _, underway := p.next[job]; underway {
		p.next[job] = &q
	} else if s.plan(func() {
		for q := &q; q != nil; q = p.takeNext(job) {
			s.fetchPredicted(*q, byHost)
		}
	}) {
		p.next[job] = nil
	}
}

func (p *prefetcher) takeNext(job prefetch.Job) (q *prefetch.Question) {
	p.asking.Lock()
	defer p.asking.Unlock()
	if q, p.next[job] = p.next[job], nil; q == nil {
		delete(p.next, job)
	}
	return q
}

func (p *prefetcher) opened(a prefetch.Access, m *pb.AccessReport_Access) prefetch.Source {
	if p.opens.Add(1); m.GetLocal() {
		p.local.Add(1)
		return prefetch.Local
	}
	switch hit := p.pool.Opened(a.File, m.GetCached()); {
	case !hit.Found:
		if !m.GetCached() {
			p.pool.Demand(a.Size)
		}
		return prefetch.Remote
	case !hit.Prefetched:
		p.frequentHits.Add(1)
	case hit.Late:
		p.lateHits.Add(1)
		fallthrough
	default:
		p.hits.Add(1)
	}
	return prefetch.Pooled
}

// closed frees the link, and counts the read if it was of most of the file. It
// takes no reads at all for a file that the client's kernel had cached.
func (s *Server) closed(a prefetch.Access, m *pb.AccessReport_Access, byHost bool) {
	p, skimmed := &s.prefetch, m.GetRead() < a.Size/2
	if m.GetCached() {
		if skimmed && m.GetRead() > 0 && p.pool.Skimmed(a.File) {
			p.element.Skimmed(a.Type)
		}
		return
	}
	if p.pool.Demand(-a.Size); skimmed {
		return
	}
	if wanted := p.element.ReadRemotely(a.File, a.Time); wanted != prefetch.NoCopy {
		s.plan(func() { s.copyFrequent(a.File, wanted, byHost) })
	}
}

// plan runs work in the background, or reports false. Its failures cost only hits.
func (s *Server) plan(work func()) bool {
	p := &s.prefetch
	if !p.plans.TryAcquire(1) {
		return false
	}
	p.planning.Go(func() {
		defer p.plans.Release(1)
		work()
	})
	return true
}

func (s *Server) copyFrequent(file id.Ino, wanted prefetch.Copy, byHost bool) {
	ctx, cancel := context.WithTimeout(s.ctx, timing.Silence)
	defer cancel()
	p := &s.prefetch
	reason, room := cache.Frequent, p.settings.Pool/2
	if wanted == prefetch.CopyNext {
		reason = cache.Promised
	}
	_ = s.locate(ctx, &pb.LocateRequest{
		Inos: []uint64{uint64(file)}, Purpose: pb.LocateRequest_PURPOSE_FREQUENT, FileBytes: room, Bytes: room, ByHost: byHost,
	}, func(c located) {
		if c.source != nil {
			p.pool.Add(c.content, reason, c.source)
			p.element.Promised(file)
		}
	})
}

// fetchPredicted is the paper's flow: ask, wait, choose, fetch. Beyond the paper,
// a node that knows the whole way ahead asks nobody.
func (s *Server) fetchPredicted(q prefetch.Question, byHost bool) {
	p := &s.prefetch
	ctx, cancel := context.WithTimeout(s.ctx, p.settings.Wait+timing.Silence)
	defer cancel()
	answers := []prefetch.Answer{p.element.Answer(q, time.Now())}
	if !q.SettledBy(answers[0]) {
		advisers, err := rpc.Advisers.Call(ctx, p.meta.Load(), &pb.AdvisersRequest{JobType: []byte(q.Type), Ino: uint64(q.Current)})
		if err != nil {
			return
		}
		answers = s.ask(ctx, q, answers[0], advisers.GetPeers())
	}
	files := slices.DeleteFunc(p.element.Choose(q, answers), p.pool.Touch)
	if len(files) == 0 {
		return
	}
	_ = s.locate(ctx, &pb.LocateRequest{Inos: numbers(files), FileBytes: predictedBytes, Bytes: p.settings.Pool / 2, ByHost: byHost}, func(c located) {
		switch {
		case c.GetState() == pb.LocateReply_STATE_RECALLING:
			p.recalled.Add(int64(c.GetLength()))
		case c.source == nil:
		case p.element.Passed(q, c.content.Ino):
			p.pool.Decline(c.content.Place)
		default:
			p.pool.Add(c.content, cache.Predicted, c.source)
		}
	})
}

// ask returns this node's answer, and those that come in time. Beyond the paper,
// once a node knows the pair, the rest get only a tenth of that time.
func (s *Server) ask(ctx context.Context, q prefetch.Question, own prefetch.Answer, peers []*pb.Peer) (answers []prefetch.Answer) {
	p := &s.prefetch
	ctx, cancel := context.WithTimeout(ctx, p.settings.Wait)
	defer cancel()
	request := &pb.PredictRequest{JobType: []byte(q.Type), Previous: uint64(q.Previous), Current: uint64(q.Current), Extended: q.Extended, Depth: uint32(q.Depth)}
	arrived := make(chan prefetch.Answer, len(peers)+1)
	for _, peer := range peers {
		p.planning.Go(func() {
			reply, err := rpc.Predict.Over(ctx, s.peers.To(peer), request, rpc.Data{})
			if err != nil {
				reply = nil
			}
			arrived <- answerOf(reply)
		})
	}
	arrived <- own
	var enough <-chan time.Time
	for range cap(arrived) {
		select {
		case a := <-arrived:
			if answers = append(answers, a); enough == nil && a.Exact && p.settings.Mode == prefetch.Extended {
				enough = time.After(p.settings.Wait / 10)
			}
		case <-enough:
			return answers
		case <-ctx.Done():
			return answers
		}
	}
	return answers
}

func answerOf(m *pb.PredictReply) prefetch.Answer {
	a := prefetch.Answer{Exact: m.GetExact()}
	for _, c := range m.GetCandidates() {
		a.Candidates = append(a.Candidates, prefetch.Candidate{File: id.Ino(c.GetIno()), Support: c.GetSupport()})
	}
	for _, ino := range m.GetPath() {
		a.Path = append(a.Path, id.Ino(ino))
	}
	return a
}

func (s *Server) predict(_ *rpc.Request, q *pb.PredictRequest) (*pb.PredictReply, error) {
	a := s.prefetch.element.Answer(prefetch.Question{
		Type: prefetch.JobType(q.GetJobType()), Previous: id.Ino(q.GetPrevious()), Current: id.Ino(q.GetCurrent()), Extended: q.GetExtended(), Depth: int(q.GetDepth()),
	}, time.Now())
	reply := &pb.PredictReply{Exact: a.Exact, Path: numbers(a.Path)}
	for _, c := range a.Candidates {
		reply.Candidates = append(reply.Candidates, &pb.PredictReply_Candidate{Ino: uint64(c.File), Support: c.Support})
	}
	return reply, nil
}
