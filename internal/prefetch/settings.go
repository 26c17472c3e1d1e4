// Package prefetch decides which files a node should fetch before its jobs open
// them. It is CoRPM, from Tian, Luo, Song and Wu's "Cooperative Replica
// Prefetching Mechanism for Virtual Organization in Grid", with the extensions
// that docs/prefetch.md describes.
//
// It moves no data and reads no clock, so gfsd and the experiments run the same code.
package prefetch

import (
	"errors"
	"fmt"
	"time"
)

// Mode says how much a node does.
type Mode string

// Each mode does all that the one before it does.
const (
	Off Mode = "off"
	// History copies the files that a node reads often.
	History Mode = "history"
	// Paper also prefetches, on a miss.
	Paper Mode = "paper"
	// Extended also prefetches on hits, looks further ahead, and backs off.
	Extended Mode = "extended"
)

// predicts reports whether the mode learns rules and prefetches by them.
func (m Mode) predicts() bool { return m == Paper || m == Extended }

// autoPool is a tenth of a server's room for chunks, but at most 64 GiB.
const autoPool = -1

const (
	maxSpan    = 16
	maxPeriods = 64
	// maxFiles bounds N, K and Depth, and the lists in an Answer.
	maxFiles = 64
)

// Settings are one node's. The names in brackets are the paper's.
type Settings struct {
	Mode Mode
	// A rule's second file is at most PrefixSpan [m1] places after its first, and
	// its third at most RuleSpan [m2].
	PrefixSpan, RuleSpan int
	// Gap [ts] is the pause that ends a sequence.
	Gap time.Duration
	// Recent [to] is how long a sighting is recent, and Update [tu] the step in which it ages.
	Recent, Update time.Duration
	// Alpha is the weight of recent sightings.
	Alpha float64
	// Offer [N] is how many files a node names for one prefix, and Take [K] how
	// many of all that are named get fetched.
	Offer, Take int
	// Wait [M] bounds the wait for other nodes' answers.
	Wait time.Duration
	// Depth bounds how many files Extended runs ahead of a job.
	Depth int
	// CopyAfter is the number of remote reads, within Recent, that earns a file a copy.
	CopyAfter int
	// Rules bounds the rule base.
	Rules int
	// Pool is the most bytes that copies take. If it is negative, the server chooses.
	Pool int64
}

// Default returns the paper's values, where it gives any.
func Default() Settings {
	return Settings{
		Mode: Extended, PrefixSpan: 2, RuleSpan: 4, Gap: 30 * time.Minute, Recent: 24 * time.Hour, Update: 8 * time.Hour,
		Alpha: 0.9, Offer: 2, Take: 3, Wait: 100 * time.Millisecond, Depth: 32, CopyAfter: 3, Rules: 500_000, Pool: autoPool,
	}
}

// Check refuses settings that make no sense, by the names of their flags.
func (s Settings) Check() error {
	switch {
	case s.Mode != Off && s.Mode != History && !s.Mode.predicts():
		return fmt.Errorf("--prefetch %q is none of off, history, paper and extended", s.Mode)
	case s.PrefixSpan < 1 || s.RuleSpan <= s.PrefixSpan || s.RuleSpan > maxSpan:
		return fmt.Errorf("--prefetch-m1 must be at least 1, and --prefetch-m2 above it and at most %d", maxSpan)
	case s.Gap <= 0 || s.Wait <= 0 || s.Wait > time.Minute:
		return errors.New("--prefetch-ts and --prefetch-wait must be positive, and the latter at most 1m")
	case s.Update < time.Millisecond || s.Recent < s.Update || s.periods() > maxPeriods:
		return fmt.Errorf("--prefetch-tu must be at least 1ms, and --prefetch-to from 1 to %d times that", maxPeriods)
	case !(s.Alpha >= 0.5 && s.Alpha <= 1):
		return errors.New("--prefetch-alpha must be from 0.5 to 1")
	case min(s.Offer, s.Take) < 1 || s.Depth < 0 || max(s.Offer, s.Take, s.Depth) > maxFiles:
		return fmt.Errorf("--prefetch-n and --prefetch-k must be from 1, and --prefetch-depth from 0, to %d", maxFiles)
	case min(s.CopyAfter, s.Rules) < 1:
		return errors.New("--prefetch-copy-after and --prefetch-rules must be at least 1")
	}
	return nil
}

// periods is how many whole steps of Update a sighting stays recent for.
func (s Settings) periods() int { return int((s.Recent-1)/s.Update) + 1 }
