package record

import (
	"context"
	"sync"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// numbersAtOnce is how many inode numbers one commit sets aside. A restart
// skips those that were not used.
const numbersAtOnce = 1 << 14

// Numbers gives out inode numbers.
type Numbers struct {
	DB DB

	mu        sync.Mutex
	next, end id.Ino
}

// Reserve sets count numbers aside, and returns the first. All that Next returns
// afterwards are higher.
func (n *Numbers) Reserve(ctx context.Context, count uint64) (id.Ino, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.next = n.end
	return n.take(ctx, count)
}

// Skip gives up the numbers below one that the store has forgotten, and those that
// may have been set aside since someone heard of that.
func (n *Numbers) Skip(ctx context.Context, forgotten id.Ino) error {
	const unheard, highest = 16 * numbersAtOnce, 1 << 47
	n.mu.Lock()
	defer n.mu.Unlock()
	n.next = n.end
	return n.DB.Run(ctx, func(tx *Tx) error {
		counter := new(pb.CounterRecord)
		tx.Get(InodesKey, counter)
		tx.Put(InodesKey, &pb.CounterRecord{Next: max(counter.Next, min(uint64(forgotten), highest)+unheard)})
		return nil
	})
}

func (n *Numbers) take(ctx context.Context, count uint64) (id.Ino, error) {
	counter := new(pb.CounterRecord)
	err := n.DB.Run(ctx, func(tx *Tx) error {
		tx.Get(InodesKey, counter)
		counter.Next += count
		tx.Put(InodesKey, counter)
		return nil
	})
	return id.Ino(counter.Next - count), err
}

// Next returns a number that has never been used.
func (n *Numbers) Next(ctx context.Context) (id.Ino, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.next == n.end {
		first, err := n.take(ctx, numbersAtOnce)
		if err != nil {
			return 0, err
		}
		n.next, n.end = first, first+numbersAtOnce
	}
	n.next++
	return n.next - 1, nil
}
