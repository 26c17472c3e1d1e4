package gfsd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strconv"
	"sync"
	"syscall"
)

// Disks is one host's servers, one for each disk. To the cluster they are
// separate servers in one failure domain, so a disk fills, fails and is drained
// by itself.
type Disks struct {
	Servers []*Server
	ended   chan struct{}
}

// StartDisks starts a server on each directory. From the second on, a name gets
// -2, -3 and so on, and a port other than zero rises by one. A disk that is
// dead or drained is logged and left out, unless all are.
func StartDisks(ctx context.Context, c Config, dirs []string) (*Disks, error) {
	d := &Disks{ended: make(chan struct{})}
	var failures []error
	for i, dir := range dirs {
		each := c
		each.Dir, each.Listen, each.Advertise = dir, nextPort(c.Listen, i), nextPort(c.Advertise, i)
		if i > 0 && c.Name != "" {
			each.Name = fmt.Sprintf("%s-%d", c.Name, i+1)
		}
		if len(dirs) > 1 {
			each.Log = c.Log.With("dir", dir)
		}
		s, err := Start(ctx, each)
		switch _, dead := errors.AsType[*fs.PathError](err); {
		case err == nil:
			d.Servers = append(d.Servers, s)
		case len(dirs) == 1, !dead && !errors.Is(err, syscall.ESHUTDOWN):
			return nil, errors.Join(err, d.Close())
		default:
			each.Log.Error("not started", "error", err)
			failures = append(failures, err)
		}
	}
	if len(d.Servers) == 0 {
		return nil, errors.Join(failures...)
	}
	go func() {
		for _, s := range d.Servers {
			<-s.Done()
		}
		close(d.ended)
	}()
	return d, nil
}

func nextPort(address string, step int) string {
	host, text, _ := net.SplitHostPort(address)
	if port, err := strconv.Atoi(text); err == nil && port != 0 {
		return net.JoinHostPort(host, strconv.Itoa(port+step))
	}
	return address
}

// Done is closed once every server has stopped.
func (d *Disks) Done() <-chan struct{} { return d.ended }

// Close stops the servers, and syncs their disks side by side.
func (d *Disks) Close() error {
	errs := make([]error, len(d.Servers))
	var closing sync.WaitGroup
	for i, s := range d.Servers {
		closing.Go(func() { errs[i] = s.Close() })
	}
	closing.Wait()
	return errors.Join(errs...)
}
