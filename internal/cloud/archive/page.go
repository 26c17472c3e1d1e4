package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/furrowfs/furrow/internal/pb"
)

const (
	// pageSize is what pages are split at. One large item makes a larger page.
	pageSize = 64 << 10
	maxPage  = 1 << 20
	maxLevel = 16
	// itemOverhead is roughly what an item takes in memory beside its bytes.
	itemOverhead = 160
)

// item is a key with a value, in a leaf, or with the page that begins with it.
type item = *pb.BucketPage_Item

func keyOf(i item) Key { return Key(i.GetKey()) }

func sizeOf(items ...item) (n int) {
	const framing, ref = 8, 56
	for _, i := range items {
		if n += len(i.Key) + len(i.Value) + framing; i.Child != nil {
			n += ref
		}
	}
	return n
}

// Cache keeps the pages that were used last, of any archives, by their checksums.
type Cache struct {
	mu    sync.Mutex
	pages *simplelru.LRU[[sha256.Size]byte, []item]
	room  int
}

// NewCache returns a cache of about so many bytes.
func NewCache(bytes int) *Cache {
	c := &Cache{room: bytes}
	// The error is for a size below one.
	c.pages, _ = simplelru.NewLRU(bytes/itemOverhead+1, func(_ [sha256.Size]byte, items []item) { c.room += cost(items) })
	return c
}

func cost(items []item) int { return sizeOf(items...) + len(items)*itemOverhead }

func (c *Cache) get(checksum []byte) ([]item, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pages.Get([sha256.Size]byte(checksum))
}

func (c *Cache) add(checksum []byte, items []item) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if key := [sha256.Size]byte(checksum); !c.pages.Contains(key) {
		c.pages.Add(key, items)
		c.room -= cost(items)
	}
	for c.room < 0 && c.pages.Len() > 0 {
		c.pages.RemoveOldest()
	}
}

func (c *Cache) drop(checksum []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pages.Remove([sha256.Size]byte(checksum))
}

// node is a page, with the keys that its parent allows it: from first, which it
// begins with, to before limit. Both are empty at the ends of the tree.
type node struct {
	ref          *pb.BucketPageRef
	first, limit Key
}

func (n node) child(items []item, i int) node {
	child := node{items[i].Child, keyOf(items[i]), n.limit}
	if i+1 < len(items) {
		child.limit = keyOf(items[i+1])
	}
	return child
}

// load returns a page's items, which must not be changed. As keys rise strictly
// through the whole tree, no walk meets a page twice.
func (a *Archive) load(ctx context.Context, n node) ([]item, error) {
	name := func() string { return pages.name(objectOf(n.ref.GetObject())) }
	if len(n.ref.GetSha256()) != sha256.Size {
		return nil, invalid("%v/%s is named without a checksum", a, name())
	}
	items, cached := a.cache.get(n.ref.Sha256)
	if !cached {
		page := new(pb.BucketPage)
		if err := a.get(ctx, pages, name(), maxPage, page, func(checksum []byte) bool { return bytes.Equal(checksum, n.ref.Sha256) }); isLoss(err) {
			return nil, fmt.Errorf("%w: %w", ErrPageLost, err)
		} else if err != nil {
			return nil, err
		}
		if items = page.Items; !wellFormed(items) {
			return nil, invalid("%v/%s is empty, out of order, or has an impossible key", a, name())
		}
		a.cache.add(n.ref.Sha256, items)
	}
	if height(items[0]) != n.ref.Level || n.first != "" && keyOf(items[0]) != n.first || n.limit != "" && keyOf(items[len(items)-1]) >= n.limit {
		return nil, invalid("%v/%s does not fit its place in the tree", a, name())
	}
	return items, nil
}

// height is the level of the page that holds an item.
func height(i item) uint32 {
	if i.Child == nil {
		return 0
	}
	return min(i.Child.Level, maxLevel) + 1
}

func wellFormed(items []item) bool {
	for i, each := range items {
		if !keyOf(each).valid() || height(each) != height(items[0]) || height(each) > maxLevel || i > 0 && bytes.Compare(each.Key, items[i-1].Key) <= 0 ||
			each.Child == nil && len(each.Value) == 0 {
			return false
		}
	}
	return len(items) > 0
}

// search returns the last item whose key is not above key; -1 if there is none.
func search(items []item, key Key) int {
	i, found := slices.BinarySearchFunc(items, []byte(key), func(i item, key []byte) int { return bytes.Compare(i.Key, key) })
	if found {
		return i
	}
	return i - 1
}

// Get returns the value at a key of the tree under root; nil if there is none.
// A nil root is an empty tree.
func (a *Archive) Get(ctx context.Context, root *pb.BucketPageRef, key Key) ([]byte, error) {
	for n := (node{ref: root}); n.ref != nil; {
		items, err := a.load(ctx, n)
		i := search(items, key)
		switch {
		case err != nil || i < 0:
			return nil, err
		case keyOf(items[i]) == key && n.ref.Level == 0:
			return items[i].Value, nil
		}
		n = n.child(items, i)
	}
	return nil, nil
}

// Inode returns an inode that must be in the tree.
func (a *Archive) Inode(ctx context.Context, root *pb.BucketPageRef, ino Inode) (*pb.BucketInode, error) {
	value, err := a.Get(ctx, root, InodeKey(ino))
	if err != nil {
		return nil, err
	}
	if value == nil {
		return nil, invalid("inode %d is missing", ino)
	}
	return ParseInode(InodeKey(ino), value)
}

// Scan visits, in order, the keys that begin with prefix.
func (a *Archive) Scan(ctx context.Context, root *pb.BucketPageRef, prefix Key, visit func(Key, []byte) error) error {
	return a.scan(ctx, node{ref: root}, prefix, visit)
}

func (a *Archive) scan(ctx context.Context, n node, prefix Key, visit func(Key, []byte) error) error {
	items, err := a.load(ctx, n)
	for i := max(search(items, prefix), 0); err == nil && i < len(items); i++ {
		switch inside := bytes.HasPrefix(items[i].Key, []byte(prefix)); {
		case !inside && keyOf(items[i]) > prefix:
			return nil
		case n.ref.Level > 0:
			err = a.scan(ctx, n.child(items, i), prefix, visit)
		case inside:
			err = visit(keyOf(items[i]), items[i].Value)
		}
	}
	return err
}
