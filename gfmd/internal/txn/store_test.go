package txn

import (
	"context"
	"fmt"
	"runtime"
	"sync"

	"github.com/furrowfs/furrow/internal/kv"
)

// store is a map whose commits a test can hold up and fail. The embedded
// interface is nil: transactions only get and commit.
type store struct {
	kv.Store
	// verdicts, if set, gives each commit its result.
	verdicts chan error

	mu      sync.Mutex
	values  map[string][]byte
	commits int
	readErr error
}

func newStore(verdicts chan error) *store {
	return &store{verdicts: verdicts, values: map[string][]byte{}}
}

func (s *store) Get(_ context.Context, key []byte) ([]byte, bool, error) {
	defer runtime.Gosched() // lets a commit overtake the answer
	s.mu.Lock()
	defer s.mu.Unlock()
	value, found := s.values[string(key)]
	return value, found, s.readErr
}

func (s *store) GetAll(ctx context.Context, keys [][]byte) (pairs []kv.Pair, err error) {
	for _, key := range keys {
		value, found, err := s.Get(ctx, key)
		if err != nil {
			return nil, err
		}
		if found {
			pairs = append(pairs, kv.Pair{Key: key, Value: value})
		}
	}
	return pairs, nil
}

func (s *store) Full() bool { return false }

func (s *store) Limit() kv.Size { return kv.Size{Changes: kv.MaxChanges, Bytes: kv.MaxBytes} }

func (s *store) Commit(_ context.Context, changes []kv.Change) error {
	if size := (kv.Size{}).Plus(changes...); !size.Within(s.Limit()) {
		return fmt.Errorf("a commit of %+v", size)
	}
	if runtime.Gosched(); s.verdicts != nil {
		if err := <-s.verdicts; err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.commits++
	for _, c := range changes {
		if s.values[string(c.Key)] = c.Value; c.Delete {
			delete(s.values, string(c.Key))
		}
	}
	return nil
}
