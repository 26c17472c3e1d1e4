// Package doctor examines a host and its way to a cluster, and says what to do
// about each thing that is wrong. It changes nothing, and stores no data.
package doctor

import (
	"cmp"
	"context"
	"fmt"
	"strings"
)

// Result is how a check came out.
type Result string

// The results.
const (
	OK Result = "ok"
	// Warning: Furrow works, but not as well as it could.
	Warning Result = "warning"
	// Fault: something that is there, or was asked for, does not work.
	Fault   Result = "fault"
	Skipped Result = "skipped"
)

// Check names what was looked at.
type Check string

// The checks, in the order in which they are made.
const (
	library    Check = "library"
	device     Check = "device"
	deviceNode Check = "device-node"
	provider   Check = "provider"
	port       Check = "port"
	gid        Check = "gid"
	mtu        Check = "mtu"
	numa       Check = "numa"
	loopback   Check = "loopback"
	memlock    Check = "memlock"
	fuse       Check = "fuse"
	clock      Check = "clock"
	configFile Check = "config"
	gfmd       Check = "gfmd"
	credential Check = "credential"
	gfsd       Check = "gfsd"
	transfer   Check = "transfer"
)

// Finding is the outcome of one check.
type Finding struct {
	Check Check `json:"check"`
	// Subject is a device, a port or a server; empty for this host.
	Subject string `json:"subject"`
	Result  Result `json:"result"`
	Detail  string `json:"detail"`
	// Fix is one line. It is empty where the result is OK.
	Fix string `json:"fix"`
}

// Options says what to examine.
type Options struct {
	// ConfigFile is the cluster's; empty for only this host.
	ConfigFile string
	// NeedRDMA makes it a fault, and not just a warning, that there is no RDMA.
	NeedRDMA bool
}

// exam gathers findings.
type exam struct {
	Options
	// sys and dev are where the kernel's files are.
	sys, dev string
	findings []Finding
	// hasRDMA is set once a port has carried data.
	hasRDMA bool
}

// Examine makes all checks. Each wait for a server is bounded.
func Examine(ctx context.Context, o Options) []Finding {
	e := &exam{Options: o, sys: "/sys", dev: "/dev"}
	e.memlock(e.rdma())
	e.fuse()
	e.clock()
	e.cluster(ctx)
	return e.findings
}

func oneLine(text string) string { return strings.ReplaceAll(strings.TrimSpace(text), "\n", "; ") }

func (e *exam) note(c Check, subject string, r Result, detail, fix string) {
	e.findings = append(e.findings, Finding{c, subject, r, oneLine(detail), oneLine(fix)})
}

func (e *exam) ok(c Check, subject, format string, args ...any) {
	e.note(c, subject, OK, fmt.Sprintf(format, args...), "")
}

// noteError parts an error in the usual form, "what failed; what to do". The
// fix is for one that has no second half.
func (e *exam) noteError(c Check, subject string, r Result, err error, fix string) {
	detail, own, _ := strings.Cut(strings.TrimPrefix(err.Error(), "RDMA is unavailable: "), "; ")
	e.note(c, subject, r, detail, cmp.Or(own, fix))
}

func faultIf(grave bool) Result {
	if grave {
		return Fault
	}
	return Warning
}
