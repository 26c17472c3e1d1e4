package config

import (
	"sync"

	"github.com/furrowfs/furrow/internal/auth"
)

// Renewal follows a credential through its rotations. It is safe for concurrent use.
type Renewal struct {
	path string

	mu         sync.Mutex
	credential auth.Credential
}

// Renewal starts from the cluster's credential.
func (c Cluster) Renewal() *Renewal { return &Renewal{path: c.Path, credential: c.Credential} }

// Credential returns the latest generation that is known.
func (r *Renewal) Credential() auth.Credential {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.credential
}

// Reload takes a later generation from the file, if that has one by now. Another
// credential is never taken: leases, open files and grants belong to this one.
func (r *Renewal) Reload() error {
	if r.path == "" {
		return nil
	}
	c, err := Load(r.path)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil && c.Credential.Succeeds(r.credential) {
		r.credential = c.Credential
	}
	return err
}
