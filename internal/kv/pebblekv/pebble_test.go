package pebblekv

import (
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/kvtest"
)

func placeOn(fs *vfs.MemFS) kvtest.Place {
	return kvtest.Place{
		Open:  func() (kv.Store, error) { return Open("/gfmd/store", fs, slog.New(slog.DiscardHandler)) },
		Crash: func() kvtest.Place { return placeOn(fs.CrashClone(vfs.CrashCloneCfg{})) },
	}
}

func TestContract(t *testing.T) {
	kvtest.Run(t, func(*testing.T) kvtest.Place { return placeOn(vfs.NewCrashableMem()) })
}
