package txn

import (
	"errors"
	"testing"
	"testing/synctest"

	"google.golang.org/protobuf/types/known/wrapperspb"
)

func TestAGlanceSeesCacheSpillAndStoreAndKeepsNothing(t *testing.T) {
	const records = 50
	s, keys := newStore(nil), []Key{key(0)}
	db := New(s, 10*entryOverhead)
	for i := range records {
		keys = append(keys, key(i))
		// Every tenth has no record.
		if err := db.Run(t.Context(), func(tx *Tx) error { add(tx, i, int64(i%10)); return nil }); err != nil {
			t.Fatal(err)
		}
	}
	cold := New(s, roomy)
	for _, db := range []*DB{db, cold} {
		values, err := db.Glance(t.Context(), keys)
		if err != nil || len(values) != records*9/10 {
			t.Fatalf("got %d records, %v", len(values), err)
		}
		for i := range records {
			var v wrapperspb.Int64Value
			if err := Decode(key(i), values[key(i)], &v); err != nil || v.Value != int64(i%10) {
				t.Errorf("record %d is %d, %v", i, v.Value, err)
			}
		}
	}
	if len(cold.entries) > 0 {
		t.Errorf("%d records were cached", len(cold.entries))
	}
	s.readErr = errTest
	if _, err := cold.Glance(t.Context(), keys); !errors.Is(err, errTest) {
		t.Errorf("with a store that fails: %v", err)
	}
}

func TestAGlanceTellsNothingBeforeItIsDurable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, told := newStore(make(chan error)), make(chan int, 1)
		db := New(s, roomy)
		launch(t, db, increment)
		go func() {
			values, _ := db.Glance(t.Context(), []Key{key(0)})
			told <- len(values)
		}()
		if synctest.Wait(); len(told) > 0 {
			t.Error("it returned before the commit")
		}
		if s.verdicts <- nil; <-told != 1 {
			t.Error("it missed the record")
		}
	})
}
