package testcluster

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// AsNobody, at the end of a prelude, has the command run without privileges.
const AsNobody = " setpriv --reuid 65534 --regid 65534 --clear-groups"

// Diagnosis is what furrow doctor has said.
type Diagnosis struct {
	Faults   int
	Findings []struct{ Check, Subject, Result, Detail, Fix string }

	t testing.TB
}

// Doctor runs furrow doctor, and checks its exit status and that all that is
// wrong has a fix. A prelude is shell text that comes before the command; it runs
// in a mount namespace of its own, and so needs root.
func Doctor(t testing.TB, prelude string, args ...string) Diagnosis {
	t.Helper()
	var errs bytes.Buffer
	cmd := exec.Command("bash", append([]string{"-ec", prelude + ` "$@"`, "bash", Binary(), "doctor", "--json"}, args...)...)
	if cmd.Stderr = &errs; prelude != "" {
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	}
	out, err := cmd.Output()
	d := Diagnosis{t: t}
	if json.Unmarshal(out, &d) != nil || cmd.ProcessState.ExitCode() != min(d.Faults, 1) {
		t.Fatalf("doctor: %v\n%s%s", err, out, &errs)
	}
	for _, f := range d.Findings {
		if (f.Fix == "") != (f.Result == "ok") || strings.Contains(f.Fix, "\n") {
			t.Errorf("%+v: each result but ok needs a fix of one line", f)
		}
	}
	return d
}

// Finds expects a finding whose detail or fix has all the parts. An empty result is any.
func (d Diagnosis) Finds(check, subject, result string, parts ...string) {
	d.t.Helper()
	for _, f := range d.Findings {
		lacks := func(part string) bool { return !strings.Contains(f.Detail+"\n"+f.Fix, part) }
		if f.Check == check && f.Subject == subject && strings.HasPrefix(f.Result, result) && !slices.ContainsFunc(parts, lacks) {
			return
		}
	}
	d.t.Errorf("no finding is %s %q: %s %q\n%+v", check, subject, result, parts, d.Findings)
}
