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

// Next returns a number that has never been used.
func (n *Numbers) Next(ctx context.Context) (id.Ino, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.next == n.end {
		counter := new(pb.CounterRecord)
		err := n.DB.Run(ctx, func(tx *Tx) error {
			tx.Get(InodesKey, counter)
			counter.Next += numbersAtOnce
			tx.Put(InodesKey, counter)
			return nil
		})
		if err != nil {
			return 0, err
		}
		n.next, n.end = id.Ino(counter.Next-numbersAtOnce), id.Ino(counter.Next)
	}
	n.next++
	return n.next - 1, nil
}
