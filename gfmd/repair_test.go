package gfmd_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/rpc"
)

func damagedChunks(t *testing.T, admin Admin, want uint64) {
	t.Helper()
	Eventually(t, fmt.Sprint(want, " chunks are damaged"), func() bool { h := admin.Status().Health; return h != nil && h.Damaged == want })
}

func repairRests(t *testing.T, admin Admin) {
	t.Helper()
	Eventually(t, "repair rests", func() bool {
		before := admin.Status().Health.GetChecked()
		time.Sleep(Quick().ServerLease / 2)
		return before != 0 && admin.Status().Health.Checked == before
	})
}

func TestDamageIsMendedFromAServerThatWasGivenUp(t *testing.T) {
	for name, harm := range map[string]func(t *testing.T, path string){
		"a bad block":    func(t *testing.T, path string) { Flip(t, path, DataOffset+5) },
		"a missing file": func(t *testing.T, path string) { Check(t, os.Remove(path)) },
	} {
		t.Run(name, func(t *testing.T) {
			c, cl, admin := replicated(t, 2, Options{Servers: 2, Meta: func(m *gfmd.Config) { m.Timers.RepairAfter = 0 }})
			data := Bytes(1, 9000)
			Check(t, cl.WriteFile(t.Context(), "f", data, 0o644))
			path := admin.File("s0", admin.Settled("f", 2)[0])
			c.StopServer(0)
			c.StopServer(1)
			harm(t, path)
			c.StartServer(0)
			// Nobody reads the file: it is the attempt to copy it here that finds the damage.
			c.StartServer(2)
			damagedChunks(t, admin, 1)
			repairRests(t, admin)
			if found := summary(admin.Fsck(true)); len(found) == 0 || found[0] != "PROBLEM_DAMAGED /f s0 false" {
				t.Errorf("fsck found %q", found)
			}
			c.StartServer(1)
			damagedChunks(t, admin, 0)
			admin.Identical("f", 2)
			Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), data)
		})
	}
}

func TestDrainNamesAFileThatItCannotSave(t *testing.T) {
	c, cl, admin := replicated(t, 2, Options{Servers: 2})
	Check(t, cl.WriteFile(t.Context(), "f", []byte("data"), 0o644))
	path := admin.File("s0", admin.Settled("f", 2)[0])
	c.StopServer(0)
	c.StopServer(1)
	Check(t, os.Remove(path))
	c.StartServer(0)
	c.StartServer(2)
	if _, err := admin.Steps(rpc.Drain, &pb.StepRequest{Server: "s1"}); err == nil || !strings.Contains(err.Error(), `cannot move "/f": it is damaged, and a copy is on a server that is down`) {
		t.Errorf("got %v", err)
	}
}

// It registers again and again, which must not make each pass look out of date.
func TestAServerThatCannotBeDialledCallsForNoPasses(t *testing.T) {
	c, _, admin := replicated(t, 1, Options{})
	stray := c.ServerConfig(1)
	stray.Advertise = c.Meta.Addr().String() // which is no gfsd
	ctx, cancel := context.WithCancel(t.Context())
	var trying sync.WaitGroup
	trying.Go(func() {
		if s, err := gfsd.Start(ctx, stray); err == nil {
			t.Error("it has joined", s.Close())
		}
	})
	defer trying.Wait()
	defer cancel()
	Eventually(t, "it has registered", func() bool { return len(admin.Status().Servers) == 2 })
	repairRests(t, admin)
}

func TestARenamedFirstNameStillGivesThePolicy(t *testing.T) {
	c, cl, admin := replicated(t, 2, Options{Servers: 2})
	ctx := t.Context()
	Check(t, errors.Join(cl.Mkdir(ctx, "scratch", 0o755), cl.WriteFile(ctx, "0", nil, 0o644)))
	c.SetPolicy("scratch", &pb.PolicyRequest{Replicas: new(uint32(1))})
	ino := Must(admin.Resolve(ctx, engine.Process(), "0", true))(t).Ino
	// More names than the inode holds itself.
	const names = 20
	for i := range names {
		Check(t, errors.Join(cl.Link(ctx, fmt.Sprint(i), fmt.Sprint("scratch/", i)), cl.Rename(ctx, fmt.Sprint(i), fmt.Sprint(i+1))))
		policy := Must(engine.Call(ctx, admin.Engine, rpc.Policy, &pb.PolicyRequest{Ino: ino}))(t)
		Equal(t, "the replicas", policy.Effective.Replicas, 2)
	}
	Check(t, cl.Remove(ctx, fmt.Sprint(names)))
	Equal(t, "the replicas, once that name is gone", Must(engine.Call(ctx, admin.Engine, rpc.Policy, &pb.PolicyRequest{Ino: ino}))(t).Effective.Replicas, 1)
	Check(t, cl.RemoveAll(ctx, "scratch"))
}
