package model

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// side is one of the two file systems.
type side struct {
	root string
	// open holds descriptors that outlast an operation, or -1.
	open [3]int
}

func newSide(t *testing.T, root string) *side {
	tc.Check(t, os.Mkdir(root, 0))
	tc.Check(t, os.Chmod(root, 0o777))
	return &side{root: root, open: [...]int{-1, -1, -1}}
}

func (s *side) at(name string) string { return s.root + "/" + name }

// keep puts fd in a slot, and closes what was there.
func (s *side) keep(slot, fd int) (err error) {
	if s.open[slot] >= 0 {
		err = unix.Close(s.open[slot])
	}
	s.open[slot] = fd
	return err
}

func TestNames(t *testing.T) {
	everyMode(t, func(t *testing.T, m mode) {
		cluster := tc.Spawn(t, tc.Flags{InMemory: true, Meta: m.metaFlags})
		first, second, local, users := cluster.Mount(m.option), cluster.Mount(m.option), reference(t), startUsers(t)
		m.rounds(t, 8, func(r *round) {
			n := &names{round: r, users: users, mount: newSide(t, first.Dir+"/"+r.name), local: newSide(t, local+"/"+r.name)}
			for range 600 {
				n.step()
			}
			for slot := range n.mount.open {
				tc.Check(t, n.mount.keep(slot, -1))
				tc.Check(t, n.local.keep(slot, -1))
			}
			r.sameTree(n.mount.root, n.local.root)
			r.sameTree(second.Dir+"/"+r.name, n.local.root)
			tc.Check(t, os.RemoveAll(n.mount.root))
			tc.Check(t, os.RemoveAll(n.local.root))
		})
	})
}

// names is a round of the test of names, attributes and permissions.
type names struct {
	*round
	users        []*user
	mount, local *side
	// all and dirs are what exists before this step.
	all, dirs []string
}

func (n *names) survey() {
	n.all, n.dirs = nil, []string{"."}
	tc.Check(n.t, filepath.WalkDir(n.local.root, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && name != n.local.root {
			name = name[len(n.local.root)+1:]
			if n.all = append(n.all, name); entry.IsDir() {
				n.dirs = append(n.dirs, name)
			}
		}
		return err
	}))
}

// fresh returns a path that is often free.
func (n *names) fresh() string {
	dir := pick(n.round, n.dirs...)
	if len(n.all) > 0 && n.IntN(10) == 0 {
		dir = pick(n.round, n.all...)
	}
	return path.Join(dir, pick(n.round, "a", "b", "c", "d", "e"))
}

// existing returns a path that is seldom free.
func (n *names) existing() string {
	if len(n.all) == 0 || n.IntN(12) == 0 {
		return n.fresh()
	}
	return pick(n.round, n.all...)
}

func (n *names) step() {
	n.survey()
	u, op := pick(n.round, n.users...), n.operation()
	var watched []string
	if n.IntN(3) == 0 {
		for _, name := range op.paths {
			watched = append(watched, name, path.Dir(name))
		}
	}
	mountBefore, localBefore := n.mount.stamps(watched), n.local.stamps(watched)
	localBefore.outwait()
	var got, want string
	u.do(func() { got, want = outcome(op.run(n.mount)), outcome(op.run(n.local)) })
	n.note("uid %d: %s %q: %s", u.uid, op.name, op.paths, want)
	n.agree("the result", got, want)
	n.agree(fmt.Sprintf("the state of %q", watched), n.mount.stamps(watched).since(mountBefore), n.local.stamps(watched).since(localBefore))
}

func outcome(result any, err error) string {
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint("ok ", result)
}
