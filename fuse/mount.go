// Package fuse mounts a cluster. It translates the kernel's requests for the
// client engine, and holds no file-system logic: only what the kernel's own
// caches need to be told. It is the product's plumbing, not an API.
package fuse

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/fuse/internal/device"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	maxRequest = 1 << 20
	// kernelReadahead lets the kernel make reads of maxRequest. The engine reads
	// further ahead by itself.
	kernelReadahead = 2 << 20
)

// Mount is a mounted cluster.
type Mount struct {
	dir string
	// number tells this mount from a later one on dir.
	number  string
	fs      *fileSystem
	trace   *trace
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Start mounts the cluster on dir. If it fails, dir is as it was.
func Start(ctx context.Context, dir string, cluster config.Cluster, o Options) (*Mount, error) {
	dir, err := prepare(dir)
	if err != nil {
		return nil, err
	}
	// A copy into a buffer lets the kernel go on while the data moves.
	o.Engine.BufferAll = true
	var t *trace
	if o.Trace != "" {
		if t, err = openTrace(o.Trace, o.Engine.Log); err != nil {
			return nil, err
		}
		o.Engine.Trace = t.add
	}
	e, err := engine.Dial(ctx, cluster, o.Engine)
	if err != nil {
		t.discard()
		return nil, err
	}
	m := &Mount{dir: dir, fs: newFileSystem(e, o), trace: t}
	if err := m.serve(ctx, o); err != nil {
		t.discard()
		return nil, errors.Join(fmt.Errorf("mount on %s: %w", dir, err), e.Close(ctx))
	}
	return m, nil
}

func (m *Mount) serve(ctx context.Context, o Options) (err error) {
	// Later on, a transport that does not work would show only as a bare EIO.
	if err := m.fs.engine.RequireTransport(ctx); err != nil {
		return err
	}
	if m.fs.device, err = device.Mount(ctx, m.dir, &reporting{fileSystem: m.fs}, mountOptions(o)); err != nil {
		return explain(err, o)
	}
	m.fs.device.Serve()
	m.number = deviceNumber(m.dir)
	raiseReadahead(m.number)
	ctx, m.stop = context.WithCancel(context.WithoutCancel(ctx))
	m.running.Go(func() { timing.Every(ctx, watchEvery, m.fs.requests.abandonKilled) })
	return nil
}

func mountOptions(o Options) *gofuse.MountOptions {
	return &gofuse.MountOptions{
		Name: "furrow", FsName: cmp.Or(o.Source, "furrow"), AllowOther: o.AllowOther,
		// The kernel checks permissions too, as it walks cached names without asking.
		Options:  append([]string{"default_permissions"}, o.kernel...),
		MaxWrite: maxRequest, MaxBackground: 64,
		EnableLocks: true, EnableAcl: true, EnableSymlinkCaching: true,
		ExtraCapabilities: gofuse.CAP_ATOMIC_O_TRUNC | gofuse.CAP_DONT_MASK | gofuse.CAP_HANDLE_KILLPRIV_V2 |
			gofuse.CAP_DIRECT_IO_ALLOW_MMAP | gofuse.CAP_ASYNC_DIO,
		DisabledCapabilities: gofuse.CAP_PASSTHROUGH,
		Logger:               slog.NewLogLogger(o.Engine.Log.Handler(), slog.LevelWarn),
	}
}

// prepare returns dir's real path, once a dead mount of ours no longer covers it.
func prepare(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	var fs unix.Statfs_t
	if parent, _ := filepath.EvalSymlinks(filepath.Dir(dir)); errors.Is(unix.Statfs(dir, &fs), unix.ENOTCONN) {
		if dead := filepath.Join(parent, filepath.Base(dir)); deviceNumber(dead) != "" {
			err = device.Detach(dead)
		}
	}
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return "", fmt.Errorf("mount point: %w", err)
	}
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return "", fmt.Errorf("mount point %s is not a directory", dir)
	}
	if deviceNumber(dir) != "" {
		return "", fmt.Errorf("%s is already a Furrow mount", dir)
	}
	return dir, nil
}

// deviceNumber returns the MAJOR:MINOR of the Furrow mount on dir; empty if there is none.
func deviceNumber(dir string) (number string) {
	escaped := strings.NewReplacer(`\`, `\134`, " ", `\040`, "\t", `\011`, "\n", `\012`).Replace(dir)
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Split(line, " "); len(fields) > 4 && fields[4] == escaped && strings.Contains(line, " - fuse.furrow ") {
			number = fields[2]
		}
	}
	return number
}

// raiseReadahead works for root only; others keep the kernel's 128 KiB.
func raiseReadahead(number string) {
	_ = os.WriteFile("/sys/class/bdi/"+number+"/read_ahead_kb", []byte(strconv.Itoa(kernelReadahead>>10)), 0)
}

func explain(err error, o Options) error {
	switch access := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); {
	case access != nil:
		return fmt.Errorf("/dev/fuse: %w; load the fuse module, and give this user access to the device", access)
	case errors.Is(err, exec.ErrNotFound), errors.Is(err, os.ErrNotExist):
		return errors.New("fusermount3 is missing; install the package fuse3")
	case o.AllowOther && os.Geteuid() != 0:
		return fmt.Errorf("%s; allow_other needs user_allow_other in /etc/fuse.conf", strings.TrimSpace(err.Error()))
	}
	return errors.New(strings.TrimSpace(err.Error()))
}

// Dir returns the mount point.
func (m *Mount) Dir() string { return m.dir }

// Done is closed once the file system has been unmounted, by anyone.
func (m *Mount) Done() <-chan struct{} { return m.fs.device.Done() }

// Close unmounts, and stores what is still buffered. Programs that still have
// files open get errors from then on.
func (m *Mount) Close() (err error) {
	select {
	case <-m.Done():
	default:
		if deviceNumber(m.dir) == m.number {
			err = device.Detach(m.dir)
		}
		// An idle mount ends at once; a busy one gets a moment to finish its requests.
		ctx, cancel := context.WithTimeout(context.Background(), timing.Tick)
		defer cancel()
		select {
		case <-m.Done():
		case <-ctx.Done():
		}
	}
	err = errors.Join(err, m.fs.engine.Close(context.Background()), m.trace.close())
	m.stop()
	m.running.Wait()
	return err
}
