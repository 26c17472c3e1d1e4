package etcdkv

import (
	"bytes"
	"cmp"
	"context"
	"math/big"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
)

const (
	// longRange is the number of keys from which a range is read in strides.
	longRange  = 2000
	maxStrides = 256
	// digits is how many bytes of a key count when it is taken as a number.
	digits = 32
)

func (b *backend) Scan(ctx context.Context, h sharedkv.Host, from, to []byte, limit int) (sharedkv.Head, []kv.Pair, error) {
	return b.scan(ctx, h, 0, from, to, limit)
}

// scan reads at a revision; zero is the latest. The head is that of the first request.
//
// etcd counts all keys of a range, whatever the limit, so paging through one would
// take quadratic time. Each page of a long range therefore asks only for twice as
// wide a part as the last took up, and for ever wider ones until it is full.
func (b *backend) scan(ctx context.Context, h sharedkv.Host, revision int64, from, to []byte, limit int) (head sharedkv.Head, pairs []kv.Pair, err error) {
	stride, long := b.strides.Get(string(to))
	for shift := uint(1); len(pairs) < limit && bytes.Compare(from, to) < 0; shift += 8 {
		end := to
		if long {
			end = advance(from, new(big.Int).Lsh(stride, shift), to)
		}
		get := clientv3.OpGet(b.records+string(from), clientv3.WithRange(b.records+string(end)), clientv3.WithLimit(int64(limit-len(pairs))), clientv3.WithRev(revision))
		latest, answers, current, err := b.read(ctx, h, get)
		if err != nil {
			return head, nil, err
		}
		head, revision, pairs, from = cmp.Or(head, latest), cmp.Or(revision, current), append(pairs, b.pairs(answers...)...), end
		if len(pairs) == limit && (long || answers[0].GetResponseRange().GetCount() > longRange) {
			width := new(big.Int).Sub(number(pairs[limit-1].Key), number(pairs[0].Key))
			if width.Sign() > 0 {
				b.strides.Add(string(to), width)
			}
		}
	}
	if len(pairs) < limit {
		b.strides.Remove(string(to))
	}
	return head, pairs, nil
}

func number(key []byte) *big.Int {
	var padded [digits]byte
	copy(padded[:], key)
	return new(big.Int).SetBytes(padded[:])
}

// advance returns a key that is after from by about width, but not after to.
func advance(from []byte, width *big.Int, to []byte) []byte {
	sum := new(big.Int).Add(number(from), width)
	if sum.Cmp(number(to)) >= 0 {
		return to
	}
	return sum.FillBytes(make([]byte, digits))
}
