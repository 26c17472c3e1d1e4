// Package cache is the prefetch pool: copies of sealed chunks that other servers
// hold. It knows nothing of the network, or of who may read a chunk.
//
// A copy's checksums are kept in memory, so nothing on disk is trusted, and
// nothing outlives the process.
package cache

import (
	"container/list"
	"os"
	"sync"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/sums"
)

const (
	maxCopies = 1 << 17
	minChunk  = 1 << 20
	// maxWaiting bounds the copies that are queued, those that are promised, and
	// the drops that nobody has been told of.
	maxWaiting = 4096
)

// Place is a chunk's position in a file.
type Place struct {
	Ino   id.Ino
	Index id.Index
}

// Content is one sealed state of a chunk. A copy serves only readers who name all of it.
type Content struct {
	Place
	Chunk              id.Chunk
	Generation, Digest uint64
	Length             int
}

// Reason is why a copy is made.
type Reason uint8

// The reasons.
const (
	Predicted Reason = iota
	Requested
	Frequent
	// Promised is Frequent, but not begun before a reader comes for it.
	Promised
)

func (r Reason) prefetched() bool { return r == Predicted || r == Requested }

// Source fills buf from a replica, and returns the sums, which it has checked.
// Unless urgent, it lets other readers go first.
type Source func(buf []byte, offset int, urgent bool) (sums.List, error)

// Lender is the owner of the disk.
type Lender interface {
	// Borrow reports whether n more bytes can be spared.
	Borrow(n int64) bool
	Repay(n int64)
}

// Stats counts bytes.
type Stats struct {
	// Fetched is all that was prefetched, Useful what of it was read, and Wasted
	// what was dropped unread.
	Fetched, Useful, Wasted int64
	// Frequent was copied for frequent reads.
	Frequent int64
	// Used is what the copies take now.
	Used int64
}

// Pool is all copies. One is promised or queued, then held: first arriving, then
// whole. It can be dropped at any time. mu guards all of it, and comes before
// removing and the lender's lock. No file is made or removed under it while the disk has room.
type Pool struct {
	dir     string
	limit   int64
	lender  Lender
	running sync.WaitGroup
	// removing is held, shared, while dropped copies are removed.
	removing sync.RWMutex

	mu                     sync.Mutex
	files                  map[id.Ino]map[id.Index]*Copy
	promised, queued, held list.List
	// trash is the copies that were dropped since mu was locked.
	trash    []*Copy
	dropped  map[Place]struct{}
	stats    Stats
	lastFile uint64
	closed   bool
	// changed is closed, and replaced, when anything happens that someone may wait for.
	changed chan struct{}
	pace
}

// Copy is one chunk in the pool.
type Copy struct {
	Content
	// done is closed once it is whole or dropped.
	done chan struct{}

	reason Reason
	source Source
	// in is the list that it is in; nil once it is dropped.
	in      *list.List
	element *list.Element
	path    string
	// table has the sums of the bytes that have arrived.
	table           sums.List
	arrived, served int
	// wanted is how far readers have asked for it, and step how much of it is fetched at once for them.
	wanted, step int
	// urgent says that a reader waits for it or is about to, and opened that an open has found it.
	urgent, opened, whole bool
	// through says that it was promised: the open that fetches it is no hit.
	through bool
}

// Open empties dir, which is made once there is a copy to put in it.
func Open(dir string, limit int64, lender Lender) (*Pool, error) {
	p := &Pool{
		dir: dir, limit: limit, lender: lender, files: map[id.Ino]map[id.Index]*Copy{},
		dropped: map[Place]struct{}{}, changed: make(chan struct{}), pace: pace{step: minStep, perByte: 1 / firstRate, quickest: time.Hour},
	}
	return p, os.RemoveAll(dir)
}

// Close drops all copies, and waits for the calls to sources.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	for _, file := range p.files {
		for _, c := range file {
			p.drop(c)
		}
	}
	p.unlock()
	p.running.Wait()
}

// unlock gives up mu, and then removes the files of what was dropped.
func (p *Pool) unlock() {
	trash := p.trash
	if p.trash = nil; len(trash) > 0 {
		p.removing.RLock()
		defer p.removing.RUnlock()
	}
	p.mu.Unlock()
	p.remove(trash)
}

// remove leaves what it cannot remove for the next start.
func (p *Pool) remove(trash []*Copy) {
	for _, c := range trash {
		if !c.whole {
			_ = os.Truncate(c.path, 0) // its fetcher has it open
		}
		_ = os.Remove(c.path)
		p.lender.Repay(c.footprint())
	}
}

func (p *Pool) signal() {
	close(p.changed)
	p.changed = make(chan struct{})
}

// await gives up mu until something has changed, or the time has come.
func (p *Pool) await(until time.Time) {
	changed, timer := p.changed, time.NewTimer(time.Until(until))
	defer timer.Stop()
	p.unlock()
	defer p.mu.Lock()
	select {
	case <-changed:
	case <-timer.C:
	}
}

func (p *Pool) at(place Place) *Copy { return p.files[place.Ino][place.Index] }

func oldest(l *list.List) *Copy { return l.Front().Value.(*Copy) }

func (c *Copy) moveTo(l *list.List) {
	if c.in != nil {
		c.in.Remove(c.element)
	}
	if c.in = l; l != nil {
		c.element = l.PushBack(c)
	}
}

// Add asks for a copy, unless the pool has it.
func (p *Pool) Add(content Content, reason Reason, source Source) *Copy {
	p.mu.Lock()
	defer p.unlock()
	c := p.at(content.Place)
	if c != nil && c.Content != content {
		p.drop(c)
		c = nil
	}
	switch {
	case c == nil:
		c = &Copy{Content: content, done: make(chan struct{})}
		if p.files[c.Ino] == nil {
			p.files[c.Ino] = map[id.Index]*Copy{}
		}
		p.files[c.Ino][c.Index] = c
		delete(p.dropped, c.Place)
	case c.in == &p.held:
		p.held.MoveToBack(c.element)
		return c
	case c.in == &p.queued:
		return c
	}
	waiting := &p.queued
	if c.reason, c.source, c.through = reason, source, reason == Promised; c.through {
		waiting = &p.promised
	}
	if c.moveTo(waiting); waiting.Len() > maxWaiting || p.closed {
		p.drop(oldest(waiting))
	}
	p.dispatch()
	return c
}

// Decline is for a chunk that was offered, and is not wanted after all.
func (p *Pool) Decline(place Place) {
	p.mu.Lock()
	defer p.unlock()
	if p.at(place) == nil {
		p.lacks(place)
	}
}

// Touch reports whether the pool holds a file that is too short to have a second
// chunk, which it then keeps for longer.
func (p *Pool) Touch(ino id.Ino) bool {
	p.mu.Lock()
	defer p.unlock()
	c := p.at(Place{Ino: ino})
	if c == nil || c.in != &p.held || c.Length >= minChunk {
		return false
	}
	p.held.MoveToBack(c.element)
	return true
}

// Done is closed once the copy is whole, or has been given up.
func (c *Copy) Done() <-chan struct{} { return c.done }

// Whole reports whether all of the copy arrived. It is for after Done.
func (c *Copy) Whole() bool { return c.whole }

// footprint is what a copy takes on disk.
func (c *Copy) footprint() int64 { return int64(sums.Count(0, c.Length)) * sums.BlockSize }

func (p *Pool) drop(c *Copy) {
	if c.in == nil {
		return
	}
	if c.in == &p.held {
		p.trash = append(p.trash, c)
		if p.stats.Used -= c.footprint(); c.reason.prefetched() {
			p.stats.Wasted += int64(c.arrived - c.served)
		}
	}
	if c.moveTo(nil); !c.whole {
		close(c.done)
	}
	if delete(p.files[c.Ino], c.Index); len(p.files[c.Ino]) == 0 {
		delete(p.files, c.Ino)
	}
	p.lacks(c.Place)
	p.signal()
}

func (p *Pool) lacks(place Place) {
	if len(p.dropped) < maxWaiting {
		p.dropped[place] = struct{}{}
	}
}

// Drop forgets a file's chunks from first to last.
func (p *Pool) Drop(ino id.Ino, first, last id.Index) {
	p.mu.Lock()
	defer p.unlock()
	for _, c := range p.within(ino, first, last) {
		p.drop(c)
	}
}

func (p *Pool) within(ino id.Ino, first, last id.Index) (copies []*Copy) {
	if c := p.files[ino][first]; c != nil && first == last {
		return []*Copy{c}
	}
	for index, c := range p.files[ino] {
		if first <= index && index <= last {
			copies = append(copies, c)
		}
	}
	return copies
}

// Shed frees n bytes if it can, and reports whether it freed any.
func (p *Pool) Shed(n int64) bool {
	p.mu.Lock()
	before := p.stats.Used
	for p.held.Len() > 0 && before-p.stats.Used < n {
		p.drop(oldest(&p.held))
	}
	freed := p.stats.Used < before
	p.unlock()
	// What others have dropped is about to be free too.
	p.removing.Lock()
	defer p.removing.Unlock()
	return freed
}

// Holds returns the whole copies among a file's chunks from first to last.
func (p *Pool) Holds(ino id.Ino, first, last id.Index) (whole []Content) {
	p.mu.Lock()
	defer p.unlock()
	for _, c := range p.within(ino, first, last) {
		if c.whole {
			whole = append(whole, c.Content)
		}
	}
	return whole
}

// Contents returns all copies that take space.
func (p *Pool) Contents() (all []Content) {
	p.mu.Lock()
	defer p.unlock()
	for e := p.held.Front(); e != nil; e = e.Next() {
		all = append(all, e.Value.(*Copy).Content)
	}
	return all
}

// Has reports whether the pool has, or means to have, this content.
func (p *Pool) Has(content Content) bool {
	p.mu.Lock()
	defer p.unlock()
	c := p.at(content.Place)
	return c != nil && c.Content == content
}

// TakeDropped returns the places that readers may still be sent here for, in vain.
func (p *Pool) TakeDropped() (places []Place) {
	p.mu.Lock()
	defer p.unlock()
	for place := range p.dropped {
		places = append(places, place)
	}
	clear(p.dropped)
	return places
}

// Stats returns the counts since Open.
func (p *Pool) Stats() Stats {
	p.mu.Lock()
	defer p.unlock()
	return p.stats
}
