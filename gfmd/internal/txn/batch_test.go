package txn

import (
	"errors"
	"testing"
	"testing/synctest"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/furrowfs/furrow/internal/kv"
)

func fill(first, keys, bytes int) func(*Tx) error {
	return func(tx *Tx) error {
		for i := range keys {
			tx.Put(key(first+i), wrapperspb.Bytes(make([]byte, bytes)))
		}
		return nil
	}
}

func TestCommitsHoldWholeTransactionsWithinTheLimit(t *testing.T) {
	// Of either size, two fit in a commit and three do not.
	for _, each := range []struct{ keys, bytes int }{{kv.MaxChanges * 2 / 5, 1}, {2, kv.MaxBytes / 5}} {
		synctest.Test(t, func(t *testing.T) {
			verdicts, results := make(chan error), make(chan error, 7)
			s := newStore(verdicts)
			db := New(s, roomy)
			for i := range cap(results) {
				go func() { results <- db.Run(t.Context(), fill(i*each.keys, each.keys, each.bytes)) }()
				synctest.Wait()
			}
			for _, done := range []int{1, 3, 5} {
				verdicts <- nil
				if synctest.Wait(); len(results) != done || len(s.values) != done*each.keys {
					t.Errorf("%d transactions have returned, and the store has %d keys; want %d of %d keys each", len(results), len(s.values), done, each.keys)
				}
			}
			verdicts <- errTest
			for i := range cap(results) {
				if err := <-results; errors.Is(err, errTest) != (i >= 5) {
					t.Errorf("transaction %d: %v", i, err)
				}
			}
		})
	}
}

func TestATransactionOfTooManyBytesFailsAlone(t *testing.T) {
	s := newStore(nil)
	db := New(s, roomy)
	if err := db.Run(t.Context(), fill(1, 2, kv.MaxBytes/2)); !errors.Is(err, ErrTooLarge) || len(s.values) > 0 {
		t.Errorf("got %v, and %d keys in the store", err, len(s.values))
	}
	if err := db.Run(t.Context(), increment); err != nil {
		t.Error(err)
	}
}
