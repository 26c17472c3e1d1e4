package locks_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/furrowfs/furrow/internal/locks"
)

// cells is the length of the modelled file. The last stands for all bytes up to End.
const cells = 12

type bytewise map[locks.Owner][cells]locks.Type

func span(l locks.Lock) (from, to int64) { return l.First, min(l.Last, cells-1) + 1 }

func (m bytewise) set(l locks.Lock) {
	row := m[l.Owner]
	for i, to := span(l); i < to; i++ {
		row[i] = l.Type
	}
	m[l.Owner] = row
}

func (m bytewise) judge(l locks.Lock) (conflicts, touches, weakens bool) {
	from, to := span(l)
	for owner, row := range m {
		held := row[from:to]
		some := slices.Contains(held, locks.Shared) || slices.Contains(held, locks.Exclusive)
		if owner == l.Owner {
			touches = some
			weakens = l.Type == locks.Unlock || l.Type == locks.Shared && !slices.Contains(held, locks.Unlock)
		} else if owner.Flock == l.Owner.Flock {
			conflicts = conflicts || l.Type == locks.Exclusive && some || l.Type == locks.Shared && slices.Contains(held, locks.Exclusive)
		}
	}
	return conflicts, touches, weakens
}

func TestSetAgreesWithAByteByByteModel(t *testing.T) {
	owners := []locks.Owner{{Client: 1, ID: 1}, {Client: 1, ID: 2}, {Client: 2, ID: 1}, {Client: 1, ID: 1, Flock: true}, {Client: 2, ID: 1, Flock: true}}
	empty := func() bytewise {
		m := bytewise{}
		for _, o := range owners {
			m.set(locks.Lock{Owner: o, Type: locks.Unlock, Last: locks.End})
		}
		return m
	}
	r, model := rand.New(rand.NewPCG(1, 1)), empty()
	var set locks.Set
	for range 20000 {
		l := locks.Lock{Owner: owners[r.IntN(len(owners))], Type: []locks.Type{locks.Unlock, locks.Shared, locks.Exclusive}[r.IntN(3)], First: r.Int64N(cells), PID: 7}
		if l.Last = l.First + r.Int64N(cells-l.First); l.Last == cells-1 {
			l.Last = locks.End
		}
		if !l.Valid() || locks.Decode(l.Owner.Client, l.Encode()) != l {
			t.Fatalf("%+v is invalid, or changes on the wire", l)
		}
		conflicts, touches, weakens := model.judge(l)
		if _, got := set.Conflict(l); got != conflicts || set.Touches(l) != touches || set.Weakens(l) != weakens {
			t.Fatalf("%+v on %+v: want conflict %t, touches %t, weakens %t", l, set, conflicts, touches, weakens)
		}
		if conflicts {
			continue
		}
		old, before := set, slices.Clone(set)
		set = set.With(l)
		model.set(l)
		if !slices.Equal(old, before) {
			t.Fatal("With changed its receiver")
		}
		drawn := empty()
		for i, a := range set {
			drawn.set(a)
			for _, b := range set[:i] {
				if gap := max(a.First, b.First) - min(a.Last, b.Last); a.Owner == b.Owner && (gap <= 0 || gap == 1 && a.Type == b.Type) {
					t.Fatalf("%+v and %+v overlap, or should be one", a, b)
				}
			}
		}
		for _, o := range owners {
			if drawn[o] != model[o] {
				t.Fatalf("after %+v, %+v holds %v, want %v", l, o, drawn[o], model[o])
			}
		}
	}
}

func TestInvalidLocks(t *testing.T) {
	for _, l := range []locks.Lock{{Type: locks.Shared, First: -1}, {Type: locks.Shared, First: 2, Last: 1}, {Type: locks.Exclusive + 1}} {
		if l.Valid() {
			t.Errorf("%+v passes as valid", l)
		}
	}
}
