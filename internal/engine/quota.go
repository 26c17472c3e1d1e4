package engine

import (
	"context"
	"syscall"

	"github.com/furrowfs/furrow/internal/sums"
)

// withinQuota returns how many of count bytes at offset the quota has room for.
// Data goes past gfmd, so the client keeps the tally between publications. The
// caller holds order.
func (n *node) withinQuota(ctx context.Context, offset int64, count int) (int, error) {
	end := offset + int64(count)
	if n.spend(offset, end, false) {
		return count, nil
	}
	if err := n.publish(ctx, asking, 0); err != nil {
		return 0, err
	}
	if n.spend(offset, end, false) {
		return count, nil
	}
	n.mu.Lock()
	room, size := n.room, n.size()
	if n.mu.Unlock(); room == nil {
		return count, nil // an open has just found the quota lifted
	}
	fits := offset - offset%sums.BlockSize + *room/sums.BlockSize*sums.BlockSize
	if fits > offset && n.spend(offset, fits, true) {
		return int(min(fits, end) - offset), nil
	}
	// Overwriting takes no room, up to the next hole or the end of the last block.
	if offset < roundUp(size) {
		hole, err := n.seek(ctx, offset-offset%sums.BlockSize, true)
		if err != nil {
			return 0, err
		}
		if hole = roundUp(hole); hole > offset {
			return int(min(hole, end) - offset), nil
		}
	}
	return 0, syscall.EDQUOT
}

func roundUp(n int64) int64 { return (n + sums.BlockSize - 1) / sums.BlockSize * sums.BlockSize }

// spend takes from the room what a write may allocate, if that much is there.
func (n *node) spend(offset, end int64, regardless bool) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.room == nil {
		return true
	}
	cost := n.beyondEnd(offset, end)
	if sparse := n.attr.Blocks*sums.BlockSize+n.grown < n.size(); sparse {
		cost = int64(sums.Count(int(offset%sums.BlockSize), int(end-offset))) * sums.BlockSize
	}
	if cost > *n.room && !regardless {
		return false
	}
	n.room = new(max(*n.room-cost, 0))
	return true
}
