package engine_test

import (
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestAStreamPublishesOnlyUpToItsFirstMissingWrite(t *testing.T) {
	t.Parallel()
	const border = 64 << 20
	ctx, c := t.Context(), tc.Start(t, tc.Options{})
	f, other, data := createFile(t, c, 0), c.Client(nil), tc.Bytes(1, 30_000)
	f.Unbuffered = true
	f.HoldBackground()
	tc.Must(f.WriteAt(ctx, data, border-10_000))(t)
	visible := func(want int) {
		t.Helper()
		seen, got := tc.Must(other.Open(ctx, "f"))(t), make([]byte, len(data))
		defer seen.Close()
		n, _ := seen.ReadAt(got, border-10_000)
		tc.Same(t, "what another client sees", got[:n], data[:want])
	}
	for _, step := range []struct {
		missing, visible int
		done             bool
	}{{5000, 5000, true}, {5000, 5000, false}, {100, 5000, false}, {15_000, 15_000, true}} {
		if done := tc.Must(f.PublishAround(ctx, int64(border-10_000+step.missing)))(t); done != step.done {
			t.Errorf("%+v: done is %v", step, done)
		}
		visible(step.visible)
	}
	own := make([]byte, len(data))
	tc.Must(f.ReadAt(ctx, own, border-10_000))(t)
	tc.Same(t, "what the writer sees", own, data)
	tc.Check(t, f.Close(ctx))
	visible(len(data))
}
