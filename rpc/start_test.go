package rpc

import (
	"bytes"
	"context"
	"testing"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
)

// startWrite starts a write where that can be done, and otherwise makes it.
func (c *memoryClient) startWrite(p []byte, offset int, haste Haste, ended chan<- error) *Started {
	q := &pb.WriteRequest{Offset: uint32(offset)}
	call := Write.Start(c.link, q, Data{Grant: c.grant, Send: p}, haste, func(_ *pb.WriteReply, _ bool, err error) { ended <- err })
	if call == nil {
		go func() { ended <- c.write(context.Background(), p, offset) }()
	}
	return call
}

func TestStartedCallsEndWhetherOrNotAnyoneAttends(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	c := s.client(t, LinkOptions{Transport: TCP})
	for _, haste := range []Haste{AtOnce, AtLeisure} {
		for _, attend := range []bool{true, false} {
			c.roundTrip(t, 0, 10)
			data, ended := id.Bytes(100), make(chan error, 1)
			call := c.startWrite(data, 0, haste, ended)
			if call == nil {
				t.Fatal("a small write on an idle connection was not started")
			}
			if attend {
				call.Attend()
			}
			if err := <-ended; err != nil || !s.holds(data) {
				t.Fatalf("haste %d, attended %v: the data is not there, or: %v", haste, attend, err)
			}
		}
	}
}

func TestStartDoesNotWaitForAFullSocket(t *testing.T) {
	const piece, count = smallPayload, memorySize / smallPayload
	s := startMemoryServer(t, "127.0.0.1", Auto)
	c := s.client(t, LinkOptions{Transport: TCP})
	c.roundTrip(t, 0, 10)
	// With its buffers and the spare all taken, the server reads no further.
	spare := s.latest.Load().spare
	spare <- struct{}{}
	var taken []*pool.Buffer
	for b := s.payloads[clientClass].TryGet(piece); b != nil; b = s.payloads[clientClass].TryGet(piece) {
		taken = append(taken, b)
	}
	data, ended, refused := id.Bytes(memorySize), make(chan error, count), 0
	for i := range count {
		if c.startWrite(data[i*piece:][:piece], i*piece, AtOnce, ended) == nil {
			refused++
		}
	}
	<-spare
	for _, b := range taken {
		b.Release()
	}
	for range count {
		if err := <-ended; err != nil {
			t.Fatal(err)
		}
	}
	if !s.holds(data) || refused == 0 {
		t.Fatalf("the data is not all there, or the socket never filled (%d calls were not started)", refused)
	}
}

func TestLentMemoryMovesInPlaceAndLeavesRoomForCalls(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	c := s.client(t, LinkOptions{Transport: Shm, ArenaSize: 4 << 20})
	c.roundTrip(t, 0, 10)
	var loans []*pool.Buffer
	for b := c.link.Lend(); b != nil; b = c.link.Lend() {
		loans = append(loans, b)
		defer b.Release()
	}
	if c.roundTrip(t, 0, MaxPayload); len(loans) != 3 {
		t.Fatalf("%d of 4 slabs were lent", len(loans))
	}
	data, ended := id.Bytes(MaxPayload), make(chan error, 1)
	copy(loans[0].B, data)
	if c.startWrite(loans[0].B, 0, AtOnce, ended) == nil || <-ended != nil {
		t.Fatal("the write was not started, or failed")
	}
	read := func() *Started {
		q := &pb.ReadRequest{Length: MaxPayload}
		return Read.Start(c.link, q, Data{Grant: c.grant, Receive: loans[1].B}, AtOnce, func(_ *pb.ReadReply, _ bool, err error) { ended <- err })
	}
	if read() == nil || <-ended != nil || !bytes.Equal(loans[1].B, data) {
		t.Fatal("the read was not started, failed, or gave other data")
	}

	s.setHook(func(r *Request) { r.wire.socket.Close() })
	if read() == nil || fault.KindOf(<-ended) != fault.Unreachable {
		t.Fatal("a read on a connection that broke did not fail so")
	}
	s.setHook(nil)
	if b := c.link.Lend(); b != nil {
		t.Error("memory that the server may still write to was lent")
	}
	// A loan outlasts its connection.
	if err := c.write(context.Background(), loans[0].B[1:], 0); err != nil || !s.holds(data[1:]) {
		t.Errorf("the data is not there, or: %v", err)
	}
}

func TestADivertedPayloadReachesExactlyOneBuffer(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", Auto)
	c, data := s.client(t, LinkOptions{Transport: TCP}), id.Bytes(smallPayload)
	if err := c.write(t.Context(), data, 0); err != nil {
		t.Fatal(err)
	}
	for i := range 300 {
		own, other, ended := make([]byte, len(data)), make([]byte, len(data)-i%2), make(chan bool, 1)
		q := &pb.ReadRequest{Length: smallPayload}
		call := Read.Start(c.link, q, Data{Grant: c.grant, Receive: own}, AtOnce, func(_ *pb.ReadReply, diverted bool, _ error) { ended <- diverted })
		diverted := call.Divert(other)
		if told := <-ended; told != diverted || diverted && len(other) < len(data) {
			t.Fatalf("for a buffer of %d bytes, Divert says %v and the call %v", len(other), diverted, told)
		}
		if diverted {
			own, other = other, own
		}
		if !bytes.Equal(own, data) || !sums.IsZero(other[:sums.BlockSize]) {
			t.Fatalf("diverted %v: the data is in the wrong place", diverted)
		}
	}
}
