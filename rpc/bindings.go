package rpc

import (
	"bytes"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
)

// binding is a grant as presented, or why it was refused.
type binding struct {
	grant *pb.Grant
	token *Grant
	err   error
	since time.Time
}

// expired stands for all that have been forgotten. Their holders get new grants.
var expired = &binding{err: fault.Of(fault.Stale, "the grant has expired")}

// bindings are a connection's slots. Only its reading goroutine sets them.
type bindings struct {
	slots atomic.Pointer[[grantSlots]atomic.Pointer[binding]]
}

func (bs *bindings) get(slot uint16) *binding {
	if slots := bs.slots.Load(); slots != nil {
		return slots[slot].Load()
	}
	return nil
}

func (bs *bindings) set(slot uint16, b *binding) {
	if bs.slots.Load() == nil {
		bs.slots.Store(new([grantSlots]atomic.Pointer[binding]))
	}
	bs.slots.Load()[slot].Store(b)
}

// expire frees the grants that were bound before a time. With every slot
// filled, they would take 400 KiB for as long as the connection lasts.
func (bs *bindings) expire(before time.Time) {
	if slots := bs.slots.Load(); slots != nil {
		for i := range slots {
			if b := slots[i].Load(); b != nil && b != expired && b.since.Before(before) {
				slots[i].CompareAndSwap(b, expired)
			}
		}
	}
}

func (p *Peer) bind(h *header) error {
	verify := p.server.options.VerifyGrant
	if verify == nil || h.payload != 0 {
		return malformed("unexpected grant")
	}
	if err := h.checkSize(maxHandshake); err != nil {
		return err
	}
	token, err := p.wire.take(h.message)
	if err != nil {
		return err
	}
	b := &binding{token: NewGrant(bytes.Clone(token)), since: time.Now()}
	b.grant, b.err = verify(p, token)
	p.grants.set(h.slot, b)
	return nil
}
