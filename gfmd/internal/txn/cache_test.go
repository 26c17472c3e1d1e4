package txn

import (
	"testing"

	"google.golang.org/protobuf/types/known/wrapperspb"
)

func TestKeysWithoutARecordTakeLittleRoomAndPushNoneOut(t *testing.T) {
	const room = 1000 * entryOverhead
	db := New(newStore(nil), room)
	run := func(do func(*Tx)) {
		if err := db.Run(t.Context(), func(tx *Tx) error { do(tx); return nil }); err != nil {
			t.Fatal(err)
		}
	}
	run(func(tx *Tx) { tx.Put("kept", wrapperspb.Int64(1)) })
	for i := range 2000 {
		run(func(tx *Tx) { tx.Put(key(i), wrapperspb.Int64(1)) })
		run(func(tx *Tx) { tx.Delete(key(i)) })
		run(func(tx *Tx) { get(tx, -1-i) })
	}
	if len(db.entries) > 2+1000/absentShare || db.entries["kept"] == nil || db.present.size != db.entries["kept"].cost() {
		t.Errorf("the cache has %d keys, and %d bytes of records", len(db.entries), db.present.size)
	}
}
