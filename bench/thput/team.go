package thput

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"
)

const (
	// stopWithin is how long a worker has to close its files before it is killed.
	stopWithin = 5 * time.Second
	// connectAtOnce keeps hundreds of processes on a few cores from timing out
	// in each other's handshakes, which are not what is measured.
	connectAtOnce = 16
)

// team is a set of worker processes that take each step together.
type team struct {
	ctx     context.Context
	cancel  context.CancelFunc
	members []member
}

type member struct {
	cmd      *exec.Cmd
	orders   *json.Encoder
	outcomes *json.Decoder
}

func startTeam(ctx context.Context, command []string, procs int) (*team, error) {
	t := new(team)
	t.ctx, t.cancel = context.WithCancel(ctx)
	for range procs {
		if err := t.add(command); err != nil {
			t.stop()
			return nil, fmt.Errorf("start a client process: %w", err)
		}
	}
	return t, nil
}

func (t *team) add(command []string) (err error) {
	cmd := exec.CommandContext(t.ctx, command[0], command[1:]...)
	var in io.WriteCloser
	var out io.Reader
	if in, err = cmd.StdinPipe(); err != nil {
		return err
	}
	if out, err = cmd.StdoutPipe(); err != nil {
		return err
	}
	// In a group of its own it misses Ctrl-C, and is stopped from here, before its files are removed.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Stderr, cmd.Cancel, cmd.WaitDelay = os.Stderr, in.Close, stopWithin
	if err := cmd.Start(); err != nil {
		return err
	}
	t.members = append(t.members, member{cmd, json.NewEncoder(in), json.NewDecoder(out)})
	return nil
}

func (t *team) prepare(j job) error {
	for some := range slices.Chunk(t.members, connectAtOnce) {
		if _, err := t.tell(some, order{Step: prepare, Job: &j}); err != nil {
			return fmt.Errorf("prepare a client process: %w", err)
		}
	}
	return nil
}

func (t *team) do(o order) ([]outcome, error) { return t.tell(t.members, o) }

func (t *team) tell(members []member, o order) ([]outcome, error) {
	lost := func(m member, err error) error {
		if t.ctx.Err() != nil {
			return t.ctx.Err()
		}
		return fmt.Errorf("client process %d ended early: %w", m.cmd.Process.Pid, err)
	}
	for _, m := range members {
		if err := m.orders.Encode(o); err != nil {
			return nil, lost(m, err)
		}
	}
	outcomes := make([]outcome, len(members))
	for i, m := range members {
		if err := m.outcomes.Decode(&outcomes[i]); err != nil || t.ctx.Err() != nil {
			return nil, lost(m, err)
		}
		if text := outcomes[i].Error; text != "" {
			return nil, errors.New(text)
		}
	}
	return outcomes, nil
}

func (t *team) measure(op Op) ([]outcome, error) {
	if _, err := t.do(order{Step: ready, Op: op}); err != nil {
		return nil, err
	}
	outcomes, err := t.do(order{Step: timed, Op: op})
	if err == nil {
		_, err = t.do(order{Step: verify, Op: op})
	}
	return outcomes, err
}

func (t *team) stop() {
	t.cancel()
	for _, m := range t.members {
		_ = m.cmd.Wait() // a failure that matters has been reported by do
	}
}
