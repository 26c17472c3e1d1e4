package txn

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/furrowfs/furrow/internal/kv"
)

const roomy = 1 << 20

var errTest = errors.New("made to fail")

func key(i int) Key { return Key(fmt.Sprint(i)) }

func get(tx *Tx, i int) int64 {
	var v wrapperspb.Int64Value
	tx.Get(key(i), &v)
	return v.Value
}

// add keeps no record for zero, so that absence is read and depended on too.
func add(tx *Tx, i int, n int64) {
	if n += get(tx, i); n == 0 {
		tx.Delete(key(i))
	} else {
		tx.Put(key(i), wrapperspb.Int64(n))
	}
}

func increment(tx *Tx) error {
	add(tx, 0, 1)
	return nil
}

func expect(t *testing.T, db *DB, i int, want int64) {
	t.Helper()
	var got int64
	if err := db.Run(t.Context(), func(tx *Tx) error { got = get(tx, i); return nil }); err != nil || got != want {
		t.Errorf("record %d is %d, %v; want %d", i, got, err, want)
	}
}

func TestTransfersAreSerialisable(t *testing.T) {
	const accounts, workers, rounds = 8, 8, 200
	for _, cache := range []int{0, 3 * entryOverhead, roomy} {
		s := newStore(nil)
		db := New(s, cache)
		var all sync.WaitGroup
		var balances [workers][accounts]int64
		for w := range workers {
			all.Go(func() {
				r := rand.New(rand.NewPCG(1, uint64(w)))
				for range rounds {
					from, to, total, tries := r.IntN(accounts), r.IntN(accounts), int64(0), 0
					balances[w][from]--
					balances[w][to]++
					ctx, giveUp := context.WithCancel(t.Context())
					err := errors.Join(db.Run(ctx, func(tx *Tx) error {
						if tries++; tries > 100*workers*rounds {
							giveUp()
						}
						add(tx, from, -1)
						add(tx, to, 1)
						return nil
					}), db.Run(ctx, func(tx *Tx) error {
						if total, tries = 0, tries+1; tries > 100*workers*rounds {
							giveUp()
						}
						for i := range accounts {
							total += get(tx, i)
						}
						return nil
					}))
					if giveUp(); err != nil || total != 0 {
						t.Errorf("cache of %d: saw a total of %d after %d tries: %v", cache, total, tries, err)
						return
					}
				}
			})
		}
		all.Wait()
		for i := range accounts {
			var want int64
			for w := range workers {
				want += balances[w][i]
			}
			expect(t, db, i, want)
			expect(t, New(s, cache), i, want)
		}
	}
}

func TestCacheStaysBounded(t *testing.T) {
	const limit = 10 * entryOverhead
	db := New(newStore(nil), limit)
	for i := range 500 {
		if err := db.Run(t.Context(), func(tx *Tx) error { add(tx, i, get(tx, i/2)+1); return nil }); err != nil {
			t.Fatal(err)
		}
		if len(db.entries) > 11 {
			t.Fatalf("%d entries after %d transactions", len(db.entries), i)
		}
	}
}

// launch starts transactions one by one, each running until it blocks.
func launch(t *testing.T, db *DB, attempts ...func(*Tx) error) chan error {
	results := make(chan error, len(attempts))
	for _, attempt := range attempts {
		go func() { results <- db.Run(t.Context(), attempt) }()
		synctest.Wait()
	}
	return results
}

func TestWaitersShareOneCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStore(make(chan error))
		db := New(s, 0)
		results := launch(t, db, increment, increment, increment, increment)
		for _, told := range []int{1, 4} {
			s.verdicts <- nil
			if synctest.Wait(); len(results) != told {
				t.Errorf("%d transactions have returned, want %d", len(results), told)
			}
		}
		expect(t, New(s, 0), 0, 4)
	})
}

func TestNothingIsToldBeforeItIsDurable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStore(make(chan error))
		db := New(s, roomy)
		results := launch(t, db, increment,
			func(tx *Tx) error { get(tx, 0); return nil },
			func(tx *Tx) error { tx.Peek(key(0), new(wrapperspb.Int64Value)); return nil },
			func(tx *Tx) error { return fmt.Errorf("refused, as it is %d", get(tx, 0)) })
		expect(t, db, 1, 0) // what is not involved need not wait
		if len(results) > 0 {
			t.Errorf("%d transactions returned before the commit", len(results))
		}
		s.verdicts <- nil
		if synctest.Wait(); len(results) != cap(results) {
			t.Errorf("only %d returned after it", len(results))
		}
	})
}

func TestFailedCommitStopsEverything(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStore(make(chan error))
		db := New(s, roomy)
		read := func(tx *Tx) error { get(tx, 1); return nil }
		results := launch(t, db, increment, increment)
		s.verdicts <- errTest
		<-db.Failed()
		for i, err := range []error{<-results, <-results, db.Run(t.Context(), increment), db.Run(t.Context(), read), db.Err()} {
			if !errors.Is(err, errTest) {
				t.Errorf("outcome %d: %v", i, err)
			}
		}
	})
}

func TestOnlyGetDependsOnWhatItRead(t *testing.T) {
	db, tries := New(newStore(nil), roomy), 0
	err := db.Run(t.Context(), func(tx *Tx) error {
		if tries++; tries == 1 {
			get(tx, 0)
		}
		tx.Peek(key(0), new(wrapperspb.Int64Value))
		if tries > 2 {
			return errTest
		}
		return db.Run(t.Context(), increment)
	})
	if err != nil || tries != 2 {
		t.Errorf("%d tries: %v", tries, err)
	}
}

func TestFailedTransactionChangesNothing(t *testing.T) {
	s := newStore(nil)
	s.values["9"] = []byte{0xff}
	db := New(s, roomy)
	for want, spoil := range map[string]func(*Tx) error{
		errTest.Error():  func(*Tx) error { return errTest },
		`"9" is damaged`: func(tx *Tx) error { get(tx, 9); return nil },
		"exceeds the limit": func(tx *Tx) error {
			for i := 0; tx.Room() >= 0 && i <= kv.MaxChanges; i++ {
				tx.Delete(key(i))
			}
			return nil
		},
		"read the metadata store": func(tx *Tx) error {
			s.readErr = errTest
			get(tx, 1000)
			s.readErr = nil
			return nil
		},
	} {
		err := db.Run(t.Context(), func(tx *Tx) error { return errors.Join(increment(tx), spoil(tx)) })
		if err == nil || !strings.Contains(err.Error(), want) || s.commits > 0 {
			t.Errorf("got %v and %d commits; want %q", err, s.commits, want)
		}
		expect(t, db, 0, 0)
		db = New(s, roomy)
	}
}
