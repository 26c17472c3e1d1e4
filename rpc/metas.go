package rpc

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	// MaxMetas bounds the addresses of gfmd that are remembered.
	MaxMetas = 64
	// askAgain is the pause before a standby is asked whether it has taken over.
	askAgain = timing.Tick / 5
	// doubt is a little more than gfmd holds a call that waits for something.
	doubt = timing.Poll + askAgain
)

// Shared is what a server needs of a gfmd that shares its store.
type Shared interface {
	// Roster is for a peer that has proved itself.
	Roster() *pb.Roster
	// Vouch comes between working out an answer and sending it. It returns once no
	// other gfmd can have taken over; after an error the answer is not sent.
	Vouch(context.Context) error
}

// Metas finds the active gfmd of a cluster. It is safe for concurrent use.
type Metas struct {
	given []string
	ca    string

	mu sync.Mutex
	// learned has the latest news first. An address that a gfmd leaves out is kept:
	// one that has just started does not know all the others.
	learned []string
}

// NewMetas starts from the addresses, and the CA's fingerprint, in a cluster.toml.
func NewMetas(addresses []string, ca string) *Metas { return &Metas{given: addresses, ca: ca} }

// DialMeta is Metas.Dial, for a caller that dials once.
func DialMeta(ctx context.Context, addresses []string, ca string, who Identity, deadline time.Duration) (*Conn, error) {
	return NewMetas(addresses, ca).Dial(ctx, who, deadline)
}

// Union returns up to MaxMetas addresses, in order and each once.
func Union(lists ...[]string) (all []string) {
	for _, address := range slices.Concat(lists...) {
		if len(all) < MaxMetas && !slices.Contains(all, address) {
			all = append(all, address)
		}
	}
	return all
}

// Learn adds addresses that a gfmd has told of.
func (m *Metas) Learn(addresses []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.learned = Union(addresses, m.learned)
}

func (m *Metas) addresses() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return append(slices.DeleteFunc(slices.Clone(m.given), func(a string) bool { return slices.Contains(m.learned, a) }), m.learned...)
}

var errStandby = fault.Of(fault.Unreachable, "it is standing by")

// Dial connects to the active gfmd. No call on the connection lasts longer than
// deadline, and it is closed once another gfmd is found to have taken over.
func (m *Metas) Dial(ctx context.Context, who Identity, deadline time.Duration) (*Conn, error) {
	all := m.addresses()
	if len(all) == 1 {
		c, err := m.connect(ctx, all[0], who, deadline)
		if all = m.addresses(); err == nil || len(all) == 1 {
			return c, err
		}
	}
	address, err := m.find(ctx, all, who, "")
	if err != nil {
		return nil, err
	}
	return m.connect(ctx, address, who, deadline)
}

func (m *Metas) connect(ctx context.Context, address string, who Identity, deadline time.Duration) (*Conn, error) {
	c, self, err := m.greet(ctx, address, who, deadline)
	if self != "" {
		go m.watch(c, self, who)
	}
	return c, err
}

// greet connects to a gfmd if that is active. self is what it calls itself, if it shares its store.
func (m *Metas) greet(ctx context.Context, address string, who Identity, deadline time.Duration) (c *Conn, self string, err error) {
	var roster *pb.Roster
	c, err = dial(ctx, dialing{address: address, tls: auth.ClientTLS(m.ca), who: who, deadline: deadline, roster: &roster})
	if m.Learn(roster.GetAddresses()); err == nil && roster.GetSelf() != roster.GetActive() {
		c.Close()
		err = errStandby
	}
	if err == nil {
		return c, roster.GetSelf(), nil
	}
	if ctx.Err() != nil {
		return nil, "", ctx.Err()
	}
	cause := fault.As(err)
	cause.Cause = "gfmd at " + address + ": " + err.Error()
	return nil, "", &cause
}

// find asks all addresses at once for an active gfmd that does not call itself
// except. It gives up when each has failed once; until then it asks those again
// that have, so that one that hangs delays nothing.
//
// Each question is from a client of its own: two addresses may be one server,
// where a client's new connection ends its last.
func (m *Metas) find(ctx context.Context, addresses []string, who Identity, except string) (string, error) {
	type answer struct {
		from int
		err  error
	}
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan answer)
	for i, address := range addresses {
		asking.Go(func() {
			for ctx.Err() == nil {
				c, self, err := m.greet(ctx, address, Identity{Credential: who.Credential, Renewal: who.Renewal, Client: id.Random[id.Client]()}, timing.Silence)
				if err == nil {
					if c.Close(); self != "" && self == except {
						err = errStandby
					}
				}
				select {
				case answers <- answer{i, err}:
					_ = timing.Sleep(ctx, askAgain)
				case <-ctx.Done():
				}
			}
		})
	}
	failures := make([]error, len(addresses))
	for slices.Contains(failures, nil) {
		select {
		case a := <-answers:
			if failures[a.from] = a.err; a.err == nil {
				return addresses[a.from], nil
			}
			if errors.Is(a.err, syscall.EKEYREVOKED) { // which only the active one says, and no other would take back
				return "", a.err
			}
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
	return "", summary(failures)
}

// summary is final only if each failure is, and says that nobody listens only if
// none that might become active does.
func summary(failures []error) error {
	sum := fault.Error{Errno: syscall.EIO, Kind: fault.Unreachable}
	var causes []string
	hope := 0
	for i, err := range failures {
		rank := 3
		if fault.KindOf(err) == fault.Final {
			rank = 1
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			rank = 2
		}
		if causes = append(causes, err.Error()); rank > hope {
			sum, hope = fault.As(failures[i]), rank
		}
	}
	slices.Sort(causes) // callers log a failure when its text changes
	sum.Cause = cmp.Or(strings.Join(causes, "; "), "no gfmd is named")
	return &sum
}

// watch looks for another active gfmd while a call on c is overdue, and closes c if
// there is one. Silence would tell too late, or never: a gfmd that is cut off from
// its store says that it is busy.
func (m *Metas) watch(c *Conn, self string, who Identity) {
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		<-c.closed
		cancel()
	}()
	timing.Every(ctx, askAgain, func() {
		if oldest, waiting := c.oldest(); waiting && time.Since(oldest) > doubt {
			others := slices.DeleteFunc(m.addresses(), func(a string) bool { return a == self })
			if _, err := m.find(ctx, others, who, self); err == nil {
				c.fail(errors.New("another gfmd has taken over"))
			}
		}
	})
}
