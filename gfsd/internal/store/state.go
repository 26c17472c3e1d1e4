package store

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/id"
)

const (
	stateFile   = "gfsd.json"
	stateFormat = 1
	// stateSize is one sector: the file is rewritten in place, which cannot
	// tear and needs no free space.
	stateSize = 512
)

type state struct {
	Format   int    `json:"format"`
	Identity string `json:"identity"`
	// Cluster is empty until the server has joined one.
	Cluster string `json:"cluster"`
	// Running is set from start to clean stop, and Boot says under which boot.
	Running bool   `json:"running"`
	Boot    string `json:"boot"`
	Restarts
	// Server is the id that gfmd last gave it.
	Server id.Server `json:"server"`
	Moment Moment    `json:"moment"`
}

// Moment is a point in the history of gfmd's store. Its Run is zero for none.
type Moment struct {
	Run    id.Run `json:"run"`
	Tick   uint64 `json:"tick"`
	Time   int64  `json:"time"`
	Inodes id.Ino `json:"inodes"`
}

// Restarts counts the stops after which unsealed chunks are in doubt.
type Restarts struct {
	// Crashes are unclean stops: data and checksums may disagree.
	Crashes uint64 `json:"crashes"`
	// PowerLosses are the crashes that may also have lost unsynced writes.
	PowerLosses uint64 `json:"power_losses"`
}

// Restarts returns the counts, this start included.
func (s *Store) Restarts() Restarts { return s.state.Restarts }

// Identity tells this directory from every other.
func (s *Store) Identity() []byte { return []byte(s.state.Identity) }

// Cluster returns the id of the cluster that the directory belongs to, if any.
func (s *Store) Cluster() []byte {
	cluster, _ := hex.DecodeString(s.state.Cluster)
	return cluster
}

// Server returns the id under which the directory last joined.
func (s *Store) Server() id.Server { return s.state.Server }

// Moment returns the latest that the server has heard of.
func (s *Store) Moment() Moment { return s.state.Moment }

// Join ties the directory to a cluster, as of a moment. A server whose disk has
// failed can still join the cluster that it is tied to, and serve what it can read.
func (s *Store) Join(cluster []byte, server id.Server, m Moment) error {
	before, tied := s.state.Cluster, bytes.Equal(s.Cluster(), cluster)
	s.state.Cluster, s.state.Server, s.state.Moment = hex.EncodeToString(cluster), server, m
	if err := s.saveState(); err != nil && !tied {
		s.state.Cluster = before
		return err
	}
	return nil
}

// Advance notes a later moment. It does not wait for the disk: after a power loss
// an earlier one will do.
func (s *Store) Advance(m Moment) {
	if m != s.state.Moment {
		s.state.Moment = m
		_ = s.writeState(false)
	}
}

func (s *Store) statePath() string { return filepath.Join(s.dir, stateFile) }

func (s *Store) start() error {
	text, err := os.ReadFile(s.statePath())
	if errors.Is(err, fs.ErrNotExist) {
		text, err = s.create()
	}
	if err != nil {
		return err
	}
	if s.state, err = parseState(text); err != nil {
		return fmt.Errorf("%s %w", s.statePath(), err)
	}
	boot := s.fs.Boot()
	if s.state.Running {
		s.state.Crashes++
		if boot == "" || boot != s.state.Boot {
			s.state.PowerLosses++
		}
	}
	s.state.Running, s.state.Boot = true, boot
	if err := s.makeParts(); err != nil {
		return err
	}
	return s.saveState()
}

// parseState's errors follow the file's name.
func parseState(text []byte) (st state, err error) {
	// A field of another type stops no other from being read, so the version shows.
	if err := json.Unmarshal(text, &st); err != nil && st.Format <= stateFormat {
		return st, fmt.Errorf("is damaged: %w", err)
	}
	_, notHex := hex.DecodeString(st.Cluster)
	switch {
	case st.Format != stateFormat:
		err = fmt.Errorf("has format version %d; this build reads version %d", st.Format, stateFormat)
	case st.Identity == "":
		err = errors.New("is damaged: its identity is missing")
	case notHex != nil:
		err = errors.New("is damaged: its cluster is not hexadecimal")
	case max(len(text), len(st.encode())) > stateSize:
		// Rewriting it in place would leave its end behind.
		err = fmt.Errorf("is damaged: it is longer than %d bytes", stateSize)
	}
	return st, err
}

func (s *Store) makeParts() error {
	for part := range Parts {
		if err := os.MkdirAll(s.partDir(part), 0o700); err != nil {
			return err
		}
	}
	return errors.Join(s.fs.SyncDir(filepath.Dir(s.partDir(0))), s.fs.SyncDir(s.dir))
}

func (s *Store) create() ([]byte, error) {
	if _, err := os.Stat(filepath.Dir(s.partDir(0))); err == nil {
		return nil, fmt.Errorf("%s holds chunks but no %s; put that file back, or choose an empty directory", s.dir, stateFile)
	}
	// Most likely a slip, such as --dir . in a home directory.
	entries, _ := os.ReadDir(s.dir)
	for _, entry := range entries {
		if name := entry.Name(); name != "lost+found" && name != stateFile+".new" {
			return nil, fmt.Errorf("%s holds %q, and is no gfsd's directory; choose an empty or a new one", s.dir, name)
		}
	}
	text := state{Format: stateFormat, Identity: hex.EncodeToString(id.Bytes(16))}.encode()
	if err := disk.Replace(s.fs, s.statePath(), text); err != nil {
		return nil, err
	}
	return text, s.fs.SyncDir(filepath.Dir(filepath.Clean(s.dir)))
}

func (st state) encode() []byte {
	text, _ := json.Marshal(st) // strings and numbers cannot fail
	return fmt.Appendf(nil, "%-*s\n", stateSize-1, text)
}

func (s *Store) saveState() error { return s.writeState(true) }

func (s *Store) writeState(sync bool) error {
	f, err := s.fs.Open(s.statePath(), false)
	if err != nil {
		return err
	}
	if _, err = f.WriteAt(s.state.encode(), 0); err == nil && sync {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}
