// Package kvtest states the contract of kv.Store as tests, for every store to run.
package kvtest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/furrowfs/furrow/internal/kv"
)

// Place is where one store keeps its data. It starts empty.
type Place struct {
	// Open becomes the writer, or fails if another is.
	Open func() (kv.Store, error)
	// Crash returns the place as a power loss would leave it now.
	Crash func() Place
}

// Run tests a kind of store, in a new place for each clause.
func Run(t *testing.T, newPlace func(*testing.T) Place) {
	for name, clause := range map[string]func(*testing.T, Place){
		"it is an ordered map, and a view stands still": orderedMap,
		"results and arguments belong to the caller":    ownership,
		"a reader sees all of a commit or none":         atomicity,
		"commits survive a crash":                       durability,
		"a commit may be as large as the limit":         largest,
		"pages of a long range leave nothing out":       paging,
		"there is one writer":                           fencing,
	} {
		t.Run(name, func(t *testing.T) { clause(t, newPlace(t)) })
	}
}

var afterAll = bytes.Repeat([]byte{0xff}, 8)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, p Place) kv.Store {
	t.Helper()
	s, err := p.Open()
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func put(key, value string) kv.Change {
	return kv.Change{Pair: kv.Pair{Key: []byte(key), Value: []byte(value)}}
}

type model map[string]string

// randomKey draws from few keys, so that they collide and are prefixes of each other.
func randomKey(r *rand.Rand) (key string) {
	for range 1 + r.IntN(3) {
		key += []string{"\x00", "a", "\x80", "\xff"}[r.IntN(4)]
	}
	return key
}

func (m model) commit(t *testing.T, r *rand.Rand, s kv.Store) {
	changes := make([]kv.Change, []int{0, 1, 5, kv.MaxChanges}[r.IntN(4)])
	for i := range changes {
		key, value := randomKey(r), strconv.Itoa(r.Int())[:r.IntN(4)]
		changes[i], m[key] = put(key, value), value
		if changes[i].Delete = r.IntN(3) == 0; changes[i].Delete {
			delete(m, key)
		}
	}
	check(t, s.Commit(t.Context(), changes))
}

func (m model) compare(t *testing.T, r *rand.Rand, reader kv.Reader) {
	t.Helper()
	m.compareScan(t, reader, "", string(afterAll), len(m)+1)
	for range 10 {
		key := randomKey(r)
		m.compareScan(t, reader, key, randomKey(r), r.IntN(20))
		value, found, err := reader.Get(t.Context(), []byte(key))
		if want, exists := m[key]; err != nil || found != exists || string(value) != want {
			t.Fatalf("Get(%q) = %q, %t, %v; want %q, %t", key, value, found, err, want, exists)
		}
	}
}

func (m model) compareScan(t *testing.T, reader kv.Reader, from, to string, limit int) {
	t.Helper()
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(key string) bool { return key < from || key >= to })
	want = want[:min(limit, len(want))]
	got, err := reader.Scan(t.Context(), []byte(from), []byte(to), limit)
	if err != nil || !slices.EqualFunc(got, want, func(p kv.Pair, key string) bool { return string(p.Key) == key && string(p.Value) == m[key] }) {
		t.Fatalf("Scan(%q, %q, %d) = %q, %v; want the keys %q", from, to, limit, got, err, want)
	}
}

// compareAll asks for distinct keys: of those that the model has, and some others.
func (m model) compareAll(t *testing.T, r *rand.Rand, s kv.Store) {
	t.Helper()
	asked, got := maps.Clone(m), model{}
	for range 10 {
		asked[randomKey(r)] = ""
	}
	var keys [][]byte
	for key := range asked {
		keys = append(keys, []byte(key))
	}
	pairs, err := s.GetAll(t.Context(), keys)
	for _, p := range pairs {
		got[string(p.Key)] = string(p.Value)
	}
	if err != nil || len(pairs) != len(m) || !maps.Equal(got, m) {
		t.Fatalf("GetAll gave %d pairs, %v; want the %d that exist, with their values", len(pairs), err, len(m))
	}
}

func orderedMap(t *testing.T, p Place) {
	s, m, r := open(t, p), model{}, rand.New(rand.NewPCG(1, 1))
	for range 100 {
		before := maps.Clone(m)
		view, err := s.View(t.Context())
		check(t, err)
		m.commit(t, r, s)
		m.compare(t, r, s)
		m.compareAll(t, r, s)
		before.compare(t, r, view)
		check(t, view.Close())
	}
}

func ownership(t *testing.T, p Place) {
	s, change := open(t, p), put("key", "value")
	check(t, s.Commit(t.Context(), []kv.Change{change}))
	value, _, err := s.Get(t.Context(), change.Key)
	pairs, scanErr := s.Scan(t.Context(), nil, afterAll, 1)
	check(t, errors.Join(err, scanErr))
	for _, b := range [][]byte{change.Key, change.Value, value, pairs[0].Key, pairs[0].Value} {
		clear(b)
	}
	model{"key": "value"}.compareScan(t, s, "", "z", 2)
}

func atomicity(t *testing.T, p Place) {
	s := open(t, p)
	var all sync.WaitGroup
	for worker := range 4 {
		all.Go(func() {
			for i := range 100 {
				value := fmt.Sprint(worker, i)
				err := s.Commit(t.Context(), []kv.Change{put("a", value), put("z", value)})
				pairs, scanErr := s.Scan(t.Context(), nil, afterAll, 3)
				if err = errors.Join(err, scanErr); err != nil || len(pairs) != 2 || !bytes.Equal(pairs[0].Value, pairs[1].Value) {
					t.Errorf("saw %q, %v", pairs, err)
					return
				}
			}
		})
	}
	all.Wait()
}

func largest(t *testing.T, p Place) {
	s, m := open(t, p), model{}
	limit := s.Limit()
	if !(kv.Size{Changes: kv.MaxChanges, Bytes: kv.MaxBytes}).Within(limit) {
		t.Fatalf("the limit is only %+v", limit)
	}
	for _, count := range []int{1, limit.Changes} {
		changes := make([]kv.Change, count)
		for i := range changes {
			key := fmt.Sprintf("%08d", i)
			m[key] = strings.Repeat("v", limit.Bytes/count-len(key))
			changes[i] = put(key, m[key])
		}
		check(t, s.Commit(t.Context(), changes))
		m.compareScan(t, s, "", "z", count+1)
	}
}

// paging has keys in clusters, of many lengths and far apart, as a store's are.
func paging(t *testing.T, p Place) {
	s, m, r := open(t, p), model{}, rand.New(rand.NewPCG(3, 3))
	for range 40 {
		prefix := randomKey(r) + strings.Repeat("\x00", r.IntN(40))
		changes := make([]kv.Change, kv.MaxChanges)
		for i := range changes {
			key := prefix + strconv.Itoa(r.IntN(1000))
			changes[i], m[key] = put(key, ""), ""
		}
		check(t, s.Commit(t.Context(), changes))
	}
	view, err := s.View(t.Context())
	check(t, err)
	defer view.Close()
	for _, reader := range []kv.Reader{s, view} {
		from := ""
		for want := slices.Sorted(maps.Keys(m)); len(want) > 0; {
			limit := 1 + r.IntN(200)
			page, err := reader.Scan(t.Context(), []byte(from), afterAll, limit)
			if limit = min(limit, len(want)); err != nil || !slices.EqualFunc(page, want[:limit], func(p kv.Pair, key string) bool { return string(p.Key) == key }) {
				t.Fatalf("from %q: got %q, %v; want the keys %q", from, page, err, want[:limit])
			}
			from, want = want[limit-1]+"\x00", want[limit:]
		}
	}
	m.compareAll(t, r, s)
}

func durability(t *testing.T, p Place) {
	m, r := model{}, rand.New(rand.NewPCG(2, 2))
	for range 5 {
		s := open(t, p)
		m.compare(t, r, s)
		for range 10 {
			m.commit(t, r, s)
		}
		p = p.Crash()
	}
	m.compare(t, r, open(t, p))
}

// A store may keep a second writer out, or let it take over.
func fencing(t *testing.T, p Place) {
	first := open(t, p)
	second, refused := p.Open()
	if refused == nil {
		defer second.Close()
	}
	if fenced := first.Commit(t.Context(), []kv.Change{put("a", "b")}); (refused == nil) == (fenced == nil) {
		t.Fatalf("want exactly one error; the second open: %v; the first's commit: %v", refused, fenced)
	}
}
