// Package etcdkv keeps a shared store in etcd, and compacts etcd's history.
package etcdkv

import (
	"context"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
)

// root is the prefix of every key.
const root = "furrow/"

type backend struct {
	config  Config
	ring    *sharedkv.Ring
	members []member
	// head is a key, and records a prefix.
	head, records string
	history       history
	quota         quota
	// strides holds, by the end of a long range, how far its latest page reached.
	strides *lru.Cache[string, *big.Int]

	// ctx ends with the backend.
	ctx        context.Context
	cancel     context.CancelFunc
	compacting sync.WaitGroup
}

func (b *backend) Ring() *sharedkv.Ring { return b.ring }

// Limit leaves room for the head and the prefixes, within etcd's defaults of 128
// operations and 1.5 MiB.
func (b *backend) Limit() kv.Size { return kv.Size{Changes: 127, Bytes: kv.MaxBytes} }

func (b *backend) Prepare(ctx context.Context, h sharedkv.Host) error {
	_, _, err := b.Get(ctx, h, nil)
	if refused(err) {
		return sharedkv.Final(err)
	}
	return err
}

func encode(head sharedkv.Head) string {
	return strconv.FormatUint(head.Commit, 10) + " " + head.Holder
}

// read returns the head, the answers to gets, and the revision that all are of.
func (b *backend) read(ctx context.Context, h sharedkv.Host, gets ...clientv3.Op) (head sharedkv.Head, _ []*etcdserverpb.ResponseOp, revision int64, err error) {
	reply, err := b.txn(ctx, h, nil, append(gets, clientv3.OpGet(b.head))...)
	if err != nil {
		return head, nil, 0, err
	}
	for _, stored := range reply.Responses[len(gets)].GetResponseRange().GetKvs() {
		commit, holder, _ := strings.Cut(string(stored.Value), " ")
		if head.Commit, err = strconv.ParseUint(commit, 10, 64); err != nil {
			return head, nil, 0, sharedkv.Final(fmt.Errorf("the key %s is damaged, or of a format that this build does not read", b.head))
		}
		head.Holder = holder
	}
	return head, reply.Responses[:len(gets)], reply.Header.Revision, nil
}

func (b *backend) pairs(answers ...*etcdserverpb.ResponseOp) (pairs []kv.Pair) {
	for _, answer := range answers {
		for _, stored := range answer.GetResponseRange().GetKvs() {
			pairs = append(pairs, kv.Pair{Key: stored.Key[len(b.records):], Value: stored.Value})
		}
	}
	return pairs
}

func (b *backend) Get(ctx context.Context, h sharedkv.Host, keys [][]byte) (sharedkv.Head, []kv.Pair, error) {
	gets := make([]clientv3.Op, len(keys), len(keys)+1)
	for i, key := range keys {
		gets[i] = clientv3.OpGet(b.records + string(key))
	}
	head, answers, _, err := b.read(ctx, h, gets...)
	return head, b.pairs(answers...), err
}

func (b *backend) Swap(ctx context.Context, h sharedkv.Host, from, to sharedkv.Head, changes []kv.Change) (bool, error) {
	unchanged := clientv3.Compare(clientv3.Value(b.head), "=", encode(from))
	if from == (sharedkv.Head{}) {
		unchanged = clientv3.Compare(clientv3.CreateRevision(b.head), "=", 0)
	}
	ops := append(make([]clientv3.Op, 0, len(changes)+1), clientv3.OpPut(b.head, encode(to)))
	for _, c := range changes {
		if key := b.records + string(c.Key); c.Delete {
			ops = append(ops, clientv3.OpDelete(key))
		} else {
			ops = append(ops, clientv3.OpPut(key, string(c.Value)))
		}
	}
	b.history.grow(kv.Size{Changes: 1}.Plus(changes...))
	reply, err := b.txn(ctx, h, []clientv3.Cmp{unchanged}, ops...)
	return err == nil && reply.Succeeded, err
}
