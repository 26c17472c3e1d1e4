package lease

import (
	"maps"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/locks"
	"github.com/furrowfs/furrow/internal/pb"
)

// maxOpens keeps a client's holdings within one message.
const maxOpens = 1 << 17

type open struct {
	ino         id.Ino
	read, write bool
}

// file is what is held on one inode. It exists while somebody has it open.
type file struct {
	ino    id.Ino
	opens  map[*Client]openCount
	locks  locks.Set
	token  *Client
	takers []*taker
	// unlocked is closed when a lock is given up, if anyone waits for that.
	unlocked chan struct{}
}

type openCount struct{ all, reading, writing int }

// written returns the files that c has open for writing. If that is unknown, it returns
// those that are open now, and that c may have had too.
func (t *Table) written(c *Client) (files []id.Ino, unknown bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.awaited {
		return slices.DeleteFunc(slices.Collect(maps.Keys(t.files)), func(ino id.Ino) bool { return !t.Predates(ino) }), true
	}
	for _, o := range c.opens {
		if o.write {
			files = append(files, o.ino)
		}
	}
	return files, false
}

// MayOpen refuses a client that has its fill of open files.
func (t *Table) MayOpen(c *Client) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(c.opens) >= maxOpens {
		return fault.New(syscall.ENFILE, "the client has its limit of %d open files", maxOpens)
	}
	return nil
}

// Open records an open that was allowed, and returns its ticket.
func (t *Table) Open(c *Client, h id.Handle, ino id.Ino, read, write bool) ([]byte, error) {
	ticket := t.keys.Ticket(auth.Open{Credential: c.Credential, Client: c.ID, Ino: ino, Read: read, Write: write})
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.ending {
		return nil, errEnding
	}
	t.open(c, h, open{ino, read, write})
	return ticket, nil
}

func (t *Table) open(c *Client, h id.Handle, o open) {
	if old, ok := c.opens[h]; ok && old == o {
		return
	}
	t.release(c, h)
	if t.files[o.ino] == nil {
		t.files[o.ino] = &file{ino: o.ino, opens: map[*Client]openCount{}}
	}
	c.opens[h] = o
	t.files[o.ino].count(c, o, 1)
}

func (f *file) count(c *Client, o open, n int) {
	count := f.opens[c]
	if count.all += n; o.write {
		count.writing += n
	}
	if o.read {
		count.reading += n
	}
	if f.opens[c] = count; count.all == 0 {
		delete(f.opens, c)
	}
}

// Release ends opens. With a client's last one go its locks and the token.
func (t *Table) Release(c *Client, handles []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, h := range handles {
		t.release(c, id.Handle(h))
	}
}

func (t *Table) release(c *Client, h id.Handle) {
	o, ok := c.opens[h]
	if !ok {
		return
	}
	delete(c.opens, h)
	f := t.files[o.ino]
	if f.count(c, o, -1); f.opens[c].all == 0 {
		f.dropLocks(c)
		f.takers = slices.DeleteFunc(f.takers, func(w *taker) bool { return w.client == c })
		f.returnToken(c)
	}
	if len(f.opens) == 0 {
		delete(t.files, o.ino)
	}
}

// Handle returns the file behind a handle, which must allow writing if asked.
func (t *Table) Handle(c *Client, h uint64, write bool) (id.Ino, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, err := t.fileOf(c, h, write)
	if err != nil {
		return 0, err
	}
	return f.ino, nil
}

func (t *Table) fileOf(c *Client, h uint64, write bool) (*file, error) {
	o, ok := c.opens[id.Handle(h)]
	switch {
	case !ok:
		return nil, fault.New(syscall.EIO, "the open file was lost with the client's lease")
	case write && !o.write:
		return nil, syscall.EBADF
	}
	return t.files[o.ino], nil
}

// IsOpen reports whether anyone may have the file open.
func (t *Table) IsOpen(ino id.Ino) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.awaited > 0 || t.files[ino] != nil
}

// Holds reports whether c has the file open at all, and whether for reading.
func (t *Table) Holds(c *Client, ino id.Ino) (open, reading bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.files[ino]; f != nil {
		return f.opens[c].all > 0, f.opens[c].reading > 0
	}
	return false, false
}

// IsWritten reports whether anyone but except may have the file open for writing.
func (t *Table) IsWritten(ino id.Ino, except *Client) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.files[ino]; f != nil {
		for c, count := range f.opens {
			if c != except && count.writing > 0 {
				return true
			}
		}
	}
	return t.awaited > 0
}

// restore makes holdings all that c holds, and returns the files for which it
// could not. Locks and tokens come back only if the lease never lapsed: others
// may have had them in between.
func (t *Table) restore(c *Client, holdings []*pb.Holding, unbroken bool) (lost []uint64) {
	gone := maps.Clone(c.opens)
	for _, o := range c.opens {
		t.files[o.ino].dropLocks(c)
	}
	tokens := map[id.Ino]bool{}
	for _, h := range holdings {
		ino := id.Ino(h.Ino)
		if !t.restorable(c, h, unbroken) {
			lost = append(lost, h.Ino)
			continue
		}
		for _, o := range h.Opens {
			t.open(c, id.Handle(o.Handle), open{ino, o.Read, o.Write})
			delete(gone, id.Handle(o.Handle))
		}
		f := t.files[ino]
		f.restoreLocks(c, h.Locks)
		if tokens[ino] = h.Token; h.Token {
			f.token = c
			f.recall()
		}
	}
	for h := range gone {
		t.release(c, h)
	}
	for _, o := range c.opens {
		if !tokens[o.ino] {
			t.files[o.ino].returnToken(c)
		}
	}
	return lost
}

func (t *Table) restorable(c *Client, h *pb.Holding, unbroken bool) bool {
	ino := id.Ino(h.Ino)
	if len(h.Opens) == 0 || !unbroken && (h.Token || len(h.Locks) > 0) || c.locks+len(h.Locks) > maxLocks {
		return false
	}
	for _, o := range h.Opens {
		if !t.keys.CheckTicket(auth.Open{Credential: c.Credential, Client: c.ID, Ino: ino, Read: o.Read, Write: o.Write}, o.Ticket) {
			return false
		}
	}
	f := t.files[ino]
	if f == nil {
		f = new(file)
	}
	for _, m := range h.Locks {
		l := locks.Decode(c.ID, m)
		if _, taken := f.locks.Conflict(l); taken || !l.Valid() {
			return false
		}
	}
	writes := slices.ContainsFunc(h.Opens, (*pb.Holding_Open).GetWrite)
	return !h.Token || f.token == c || f.token == nil && c.awaited && c.appends && writes
}
