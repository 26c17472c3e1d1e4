package faults

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/furrowfs/furrow/client"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

// Registers are ranges of one file. They are no multiple of a block, so that
// neighbours share blocks, and they spread over three chunks.
const (
	registers    = 12
	registerSize = 1000
	chaosClients = 3
	serverLease  = time.Second
)

func offsetOf(register int) int64 { return int64(register/4)<<20 + int64(register%4)*registerSize }

// access is a read or a write of one register.
type access struct {
	register int
	write    bool
	value    uint64
}

var registerModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := make([][]porcupine.Operation, registers)
		for _, op := range history {
			parts[op.Input.(access).register] = append(parts[op.Input.(access).register], op)
		}
		return parts
	},
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(access)
		return a.write || state == a.value, a.value
	},
}

type workload struct {
	t       *testing.T
	start   time.Time
	values  atomic.Uint64
	done    [chaosClients]atomic.Int64
	mu      sync.Mutex
	history []porcupine.Operation
}

// operate opens, reads or writes and syncs, and closes. Writers keep each other
// out with a lock, as the guarantees require; readers take none.
func (w *workload) operate(cl *client.Client, a *access) (err error) {
	f, err := cl.OpenFile(context.Background(), "registers", os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	data := make([]byte, registerSize)
	if !a.write {
		_, err = f.ReadAt(data, offsetOf(a.register))
		if a.value = binary.LittleEndian.Uint64(data); err == nil && !bytes.Equal(data[8:], data[:registerSize-8]) {
			return fmt.Errorf("register %d holds a mixture", a.register)
		}
		return err
	}
	if err := f.Lock(client.LockExclusive, offsetOf(a.register), registerSize); err != nil {
		return err
	}
	a.value = w.values.Add(1)
	if _, err := f.WriteAt(bytes.Repeat(binary.LittleEndian.AppendUint64(nil, a.value), registerSize/8), offsetOf(a.register)); err != nil {
		return err
	}
	return f.Sync()
}

func (w *workload) record(who int, cl *client.Client, a access) bool {
	called := time.Since(w.start)
	if err := w.operate(cl, &a); err != nil {
		w.t.Errorf("client %d: %+v: %v", who, a, err)
		return false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.history = append(w.history, porcupine.Operation{ClientId: who, Input: a, Call: int64(called), Return: int64(time.Since(w.start))})
	w.done[who].Add(1)
	return true
}

// progress waits until every client has done more.
func (w *workload) progress(ops int64) {
	for who := range w.done {
		target := w.done[who].Load() + ops
		Eventually(w.t, "every client has made progress", func() bool { return w.done[who].Load() >= target || w.t.Failed() })
	}
}

// fault does one thing to one server, and returns how to undo it. lasting says
// that clients must get on before it is undone.
func (n *network) fault(luck *rand.Rand, kind int) (what string, lasting bool, undo func()) {
	i := luck.IntN(len(n.servers))
	server := n.servers[i]
	_, meta := host(-1)
	_, next := host((i + 1) % len(n.servers))
	_, last := host((i + 2) % len(n.servers))
	what, lasting = Name(i)+": ", luck.IntN(4) > 0
	switch kind {
	case 0:
		server.Kill()
		return what + "kill", lasting, func() { server.Start() }
	case 1:
		return what + "pause", lasting, server.Pause()
	case 2:
		return what + "cut off", lasting, n.isolate(i, meta, next, last, clientHost)
	case 3:
		return what + "cut off from gfmd", lasting, n.isolate(i, meta)
	case 4:
		return what + "cut off from the other gfsd", lasting, n.isolate(i, next, last)
	case 5:
		n.meta.Kill()
		return "gfmd: kill", false, func() { n.meta.Start() }
	case 6:
		return what + "cut off from the clients", lasting, n.isolate(i, clientHost)
	}
	server.Stop()
	return what + "restart", lasting, func() { server.Start() }
}

const faultKinds = 8

func TestChaos(t *testing.T) {
	NeedCommands(t, "nft")
	if t.Parallel(); !Isolated(t) {
		return
	}
	n := newNetwork(t, 3, "--server-lease", serverLease.String(), "--seal-after", "200ms", "--repair-after", "2s")
	n.sh("%s --config %s policy set / replicas=3 chunk_size=1MiB encoding=parity", Binary(), n.configFile)
	admin, first := NewAdmin(t, n.dir, n.configFile), Dial(t, n.configFile, nil)
	Check(t, first.WriteFile(t.Context(), "registers", make([]byte, offsetOf(registers-1)+registerSize), 0o644))
	w := &workload{t: t, start: time.Now()}
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer func() { stop(); clients.Wait() }()
	for who := range chaosClients {
		cl, luck := Dial(t, n.configFile, nil), dice(uint64(10+who))
		clients.Go(func() {
			for ctx.Err() == nil && w.record(who, cl, access{register: luck.IntN(registers), write: luck.IntN(2) == 0}) {
				// Now and then all is quiet, so that chunks are sealed and opened again.
				time.Sleep(5*time.Millisecond + time.Since(w.start)/time.Second%4/3*400*time.Millisecond)
			}
		})
	}
	luck := dice(3)
	for i := 0; i < *faults && !t.Failed(); i++ {
		w.progress(5)
		kind := i
		if i >= faultKinds {
			kind = luck.IntN(faultKinds)
		}
		what, lasting, undo := n.fault(luck, kind)
		if time.Sleep(time.Duration(luck.Int64N(int64(serverLease)))); lasting {
			w.progress(15)
		}
		undo()
		t.Logf("%3d at %v: %s, lasting: %v", i, time.Since(w.start).Round(time.Second), what, lasting)
		// The next fault must find all copies in place, or it would be a second one.
		Eventually(t, "every chunk has three copies again", func() bool {
			for _, c := range admin.Chunks("registers") {
				if len(c.Replicas) < 3 {
					return t.Failed()
				}
			}
			return true
		})
	}
	stop()
	clients.Wait()
	for register := range registers {
		w.record(0, first, access{register: register})
	}
	if !porcupine.CheckOperations(registerModel, w.history) {
		t.Errorf("the history of %d operations is not linearisable", len(w.history))
	}
	admin.Identical("registers", 3)
	if found := admin.Fsck(false); len(found) > 0 {
		t.Errorf("fsck found %v", found)
	}
	t.Logf("%d operations", len(w.history))
}
