package rpc

import (
	"bytes"
	"context"
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/verbs"
)

const seedSize = 32

func (s *Server) handleInspection() {
	Inspect.Handle(s, func(*Request, *pb.Empty) (*pb.Inspection, error) {
		reply := &pb.Inspection{Now: time.Now().UnixNano()}
		if limit, limited := verbs.MemlockLimit(); limited {
			reply.Memlock = &limit
		}
		if links := s.options.Links; links != nil {
			reply.Links = links.Groups()
		}
		return reply, nil
	})
	s.activity.began = time.Now()
	Activity.Handle(s, func(*Request, *pb.Empty) (*pb.Activity, error) { return s.Activity(), nil })
	if s.options.VerifyGrant != nil {
		trial.Handle(s, answerTrial)
	}
}

func fillFrom(seed, buf []byte) []byte {
	_, _ = rand.NewChaCha8([seedSize]byte(seed)).Read(buf) // it cannot fail
	return buf
}

func answerTrial(r *Request, q *pb.Trial) (*pb.Empty, error) {
	if len(q.Seed) != seedSize || q.Length == 0 || r.Payload != nil && len(r.Payload) != int(q.Length) {
		return nil, fault.New(syscall.EINVAL, "a trial needs a seed of %d bytes, and its payload's length", seedSize)
	}
	if r.Payload == nil {
		out, err := r.ReplyBuffer(int(q.Length))
		fillFrom(q.Seed, out)
		return &pb.Empty{}, err
	}
	want, piece := rand.NewChaCha8([seedSize]byte(q.Seed)), make([]byte, 4096)
	for rest := r.Payload; len(rest) > 0; {
		n, _ := want.Read(piece[:min(len(piece), len(rest))])
		if !bytes.Equal(piece[:n], rest[:n]) {
			return nil, fault.New(syscall.EIO, "the test data arrived changed")
		}
		rest = rest[n:]
	}
	return &pb.Empty{}, nil
}

// Try moves the largest payload each way, as file data would go, and checks every byte.
func (l *Link) Try(ctx context.Context) error {
	q, buf := &pb.Trial{Seed: id.Bytes(seedSize), Length: MaxPayload}, make([]byte, MaxPayload)
	if _, err := trial.Over(ctx, l, q, Data{Send: fillFrom(q.Seed, buf)}); err != nil {
		return err
	}
	q.Seed = id.Bytes(seedSize)
	_, err := trial.Over(ctx, l, q, Data{Receive: buf})
	if err == nil && !bytes.Equal(buf, fillFrom(q.Seed, make([]byte, MaxPayload))) {
		err = fault.Blame(fault.New(syscall.EIO, "the test data came back changed"), l.peer.Load())
	}
	return err
}
