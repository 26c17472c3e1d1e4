// Package watch turns the servers' counts into rates, for furrow top.
package watch

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	atOnce = 64
	// patience bounds the wait for a server, so that one cannot stop the screen.
	patience = 2 * timing.Tick
)

var errDown = errors.New("down")

// Frame is what happened between two readings.
type Frame struct {
	Time time.Time `json:"time"`
	// Servers has gfmd first.
	Servers []Server `json:"servers"`
	// Calls is summed over the servers, the most frequent first.
	Calls []Call `json:"calls"`
}

// Server is one server's share of a frame.
type Server struct {
	Name string `json:"name"`
	// Error says why there are no figures.
	Error      string  `json:"error"`
	Read       float64 `json:"read_bytes_per_second"`
	Written    float64 `json:"written_bytes_per_second"`
	Replicated float64 `json:"replicated_bytes_per_second"`
	Rates
}

// Call is one method's share of a frame.
type Call struct {
	Name string `json:"name"`
	// To is gfmd or gfsd.
	To    string  `json:"to"`
	Bytes float64 `json:"bytes_per_second"`
	Rates
}

// Watcher keeps the latest reading of each server.
type Watcher struct {
	engine  *engine.Engine
	servers []*pb.ServerStatus
	before  map[source]*pb.Activity
}

// source is a gfsd's id; zero for gfmd.
type source uint32

type reading struct {
	source   source
	name, to string
	activity *pb.Activity
	err      error
}

// New returns a watcher whose first frame is empty.
func New(e *engine.Engine) *Watcher { return &Watcher{engine: e, before: map[source]*pb.Activity{}} }

// Next reads all servers. While gfmd is away, it goes on with the gfsd that it knows.
func (w *Watcher) Next(ctx context.Context) Frame {
	meta := reading{name: "gfmd", to: "gfmd"}
	meta.activity, meta.err = within(ctx, func(ctx context.Context) (*pb.Activity, error) {
		status, err := engine.Call(ctx, w.engine, rpc.Status, &pb.Empty{})
		if err != nil {
			return nil, err
		}
		w.servers = status.Servers
		return engine.Call(ctx, w.engine, rpc.Activity, &pb.Empty{})
	})
	readings := make([]reading, len(w.servers))
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i, s := range w.servers {
		r := &readings[i]
		if *r = (reading{source: source(s.Peer.GetId()), name: s.Peer.GetName(), to: "gfsd", err: errDown}); s.Up {
			group.Go(func() error {
				r.activity, r.err = within(ctx, func(ctx context.Context) (*pb.Activity, error) {
					return rpc.Activity.Over(ctx, w.engine.Links().To(s.Peer), &pb.Empty{}, rpc.Data{})
				})
				return nil
			})
		}
	}
	_ = group.Wait() // each reading keeps its own error
	return w.frame(append([]reading{meta}, readings...))
}

func within(ctx context.Context, ask func(context.Context) (*pb.Activity, error)) (*pb.Activity, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	a, err := ask(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = errors.New("no answer")
	}
	return a, err
}

func (w *Watcher) frame(readings []reading) Frame {
	f, byCall := Frame{Time: time.Now(), Calls: []Call{}}, map[Call]*sum{}
	for _, r := range readings {
		s, all := Server{Name: r.name}, new(sum)
		if r.err != nil {
			f.Servers = append(f.Servers, Server{Name: r.name, Error: r.err.Error()})
			continue
		}
		calls, seconds := since(w.before[r.source], r.activity)
		w.before[r.source] = r.activity
		for _, c := range calls {
			key := Call{Name: c.Name, To: r.to}
			if byCall[key] == nil {
				byCall[key] = new(sum)
			}
			byCall[key].add(c, seconds)
			switch all.add(c, seconds); c.Name {
			case rpc.Read.Name(), rpc.ReadSpare.Name():
				s.Read += float64(c.Bytes) / seconds
			case rpc.Write.Name():
				s.Written += float64(c.Bytes) / seconds
			case rpc.Forward.Name():
				s.Replicated += float64(c.Bytes) / seconds
			}
		}
		s.Rates = all.rates()
		f.Servers = append(f.Servers, s)
	}
	for c, total := range byCall {
		c.Bytes, c.Rates = total.bytes, total.rates()
		f.Calls = append(f.Calls, c)
	}
	slices.SortFunc(f.Calls, func(a, b Call) int {
		return cmp.Or(cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Name, b.Name), cmp.Compare(a.To, b.To))
	})
	return f
}
