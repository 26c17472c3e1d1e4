package soak

import (
	"math/rand/v2"
	"net/http"
	"sync/atomic"

	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// fault is one that no call may notice, but as a pause.
type fault struct {
	name   string
	inject func(*rand.Rand) (undo func())
	// early keeps it to the first quarter, so that its victim's levels show a trend.
	early bool
}

func (s *site) faults() []fault {
	passing := []testbucket.Fault{testbucket.Down, testbucket.Unanswered, testbucket.Throttle, testbucket.Cut, testbucket.Refuse(500, "InternalError", "")}
	return []fault{
		{name: "kill gfmd", early: true, inject: func(*rand.Rand) func() { return s.Meta.Crash() }},
		{name: "kill a gfsd", inject: func(luck *rand.Rand) func() { return s.Servers[lasting+luck.IntN(servers-lasting)].Crash() }},
		{name: "pause gfmd", inject: func(*rand.Rand) func() { return s.Meta.Pause() }},
		{name: "pause a gfsd", inject: func(luck *rand.Rand) func() { return s.Servers[luck.IntN(servers)].Pause() }},
		{name: "fail S3's first tries", inject: func(luck *rand.Rand) func() {
			return s.troubleBucket("", testbucket.FirstTries(1, passing[luck.IntN(len(passing))]))
		}},
		{name: "refuse uploads", inject: func(*rand.Rand) func() { return s.troubleBucket("PUT", testbucket.Refuse(403, "AccessDenied", "")) }},
	}
}

// troubleBucket injects a fault that lasts at least until a request has met it.
func (s *site) troubleBucket(pattern string, fault testbucket.Fault) (undo func()) {
	var met atomic.Bool
	s.s3.Inject(pattern, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		met.Store(true)
		fault(w, r, next)
	})
	return func() {
		tc.Eventually(s.t, "a request has met the fault", met.Load)
		s.s3.Heal()
	}
}
