package lease

import (
	"context"
	"slices"
	"time"

	"github.com/furrowfs/furrow/internal/id"
)

// pause is shared by all who want one file's writers to stand still. It uses the recall
// of the append token: a client answers that by publishing all that it has written,
// and accepts no write until its ReturnToken is answered.
type pause struct {
	// users counts its Pauses, and firm those that rely on it now.
	users, firm int
	still       map[*Client]int
	ended       chan struct{}
}

// Pause is one caller's wish that nobody has unpublished writes in a file.
type Pause struct {
	table   *Table
	ino     id.Ino
	shared  *pause
	own     *Client
	reached bool
}

// Pause begins one, which needs End. own, if set, is a client that stands still already.
func (t *Table) Pause(ino id.Ino, own *Client) *Pause {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.pauses[ino]
	if p == nil {
		p = &pause{still: map[*Client]int{}, ended: make(chan struct{})}
		t.pauses[ino] = p
	}
	p.users++
	p.still[own]++
	return &Pause{table: t, ino: ino, shared: p, own: own}
}

// Reached reports whether all writers with a lease stand still, and asks those who do not.
// One that gives up its call goes on all the same, so only an answer that follows a fence
// can be relied on. stuck says that one of them has been heard from after a time, so that
// there is no use in waiting for its lease to run out.
func (p *Pause) Reached(after time.Time) (reached, stuck bool) {
	t := p.table
	t.mu.Lock()
	defer t.mu.Unlock()
	reached = !t.awaitsWriter(p.ino)
	if f := t.files[p.ino]; f != nil {
		for c, count := range f.opens {
			queued := slices.ContainsFunc(f.takers, func(w *taker) bool { return w.client == c && w.published })
			if count.writing > 0 && !c.ending && p.shared.still[c] == 0 && !queued {
				c.recall(p.ino)
				reached, stuck = false, stuck || c.expires.After(after.Add(t.duration))
			}
		}
	}
	if reached && !p.reached {
		p.reached = true
		p.shared.firm++
	}
	return reached, stuck
}

// awaitsWriter reports whether a client may yet come and reclaim the file.
func (t *Table) awaitsWriter(ino id.Ino) bool {
	if t.awaited == 0 || !t.Predates(ino) {
		return false
	}
	for _, c := range t.clients {
		if c.awaited && !c.ending {
			return true
		}
	}
	return false
}

// End lets the writers go on.
func (p *Pause) End() {
	p.table.mu.Lock()
	defer p.table.mu.Unlock()
	if p.shared.still[p.own]--; p.reached {
		p.shared.firm--
	}
	if p.shared.users--; p.shared.users == 0 {
		close(p.shared.ended)
		delete(p.table.pauses, p.ino)
	}
}

// standStill holds a client's call for a while if the file is paused, and for as long as
// anyone relies on that. The caller holds mu.
func (t *Table) standStill(ctx context.Context, c *Client, ino id.Ino) {
	p := t.pauses[ino]
	if p == nil {
		return
	}
	p.still[c]++
	for held := true; held; held = p.firm > 0 && ctx.Err() == nil {
		t.wait(ctx, p.ended)
	}
	p.still[c]--
}
