// Package rpc connects Furrow's processes. It is the product's plumbing, not
// an API: programs use package client.
//
// A [Conn] carries many calls at once. Arguments and results are protobuf
// messages on the socket. A call's payload travels beside them, by one of three
// transports: on the socket (tcp), or one-sidedly through a window of the
// caller's memory that the server reads or writes (rdma, shm). A [Link] is the
// self-repairing connection to one gfsd that chooses among these.
//
// docs/protocol.md describes the bytes.
package rpc

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/pool"
)

const (
	// MaxPayload is the most data that one call moves.
	MaxPayload = 1 << 20

	maxHandshake = 8 << 10
	maxRequest   = 1 << 20
	maxMessage   = 16 << 20

	headerSize = 16
	windowSize = 16
	// grantSlots is how many grants a connection remembers.
	grantSlots = 512
)

type callID uint32

type frameFlags uint8

const (
	// flagWindow: a window follows the header, in place of a payload.
	flagWindow frameFlags = 1 << iota
	// flagFill: the server is to write the window, not read it.
	flagFill
	// flagGrant: the call is made under the grant in the header's slot.
	flagGrant
	knownFlags = flagWindow | flagFill | flagGrant
)

// window is a range of the caller's memory; its length is the header's payload.
type window struct {
	addr uint64
	key  uint32
	rail railNumber
}

type header struct {
	id      callID
	code    code
	flags   frameFlags
	slot    uint16
	message int
	payload int
	window  window
	// leisurely is not on the wire: it lets the frame wait for the next.
	leisurely bool
}

// onSocket is the number of payload bytes that follow the message.
func (h *header) onSocket() int {
	if h.flags&flagWindow != 0 {
		return 0
	}
	return h.payload
}

func (h *header) appendTo(b []byte) []byte {
	le := binary.LittleEndian
	b = append(le.AppendUint32(b, uint32(h.id)), byte(h.code), byte(h.flags))
	b = le.AppendUint32(le.AppendUint32(le.AppendUint16(b, h.slot), uint32(h.message)), uint32(h.payload))
	if h.flags&flagWindow != 0 {
		b = le.AppendUint32(le.AppendUint32(le.AppendUint64(b, h.window.addr), h.window.key), uint32(h.window.rail))
	}
	return b
}

// appendFrame appends h and m, but not the payload.
func appendFrame(b []byte, h header, m proto.Message) ([]byte, error) {
	start := len(b)
	b = h.appendTo(b)
	body := len(b)
	b, err := proto.MarshalOptions{}.MarshalAppend(b, m)
	if err == nil && len(b)-body > maxMessage {
		err = fmt.Errorf("a message of %d bytes exceeds the limit of %d", len(b)-body, maxMessage)
	}
	if err != nil {
		return nil, err
	}
	binary.LittleEndian.PutUint32(b[start+8:], uint32(len(b)-body))
	return b, nil
}

// wire is a socket that carries frames. One goroutine reads; a writer holds
// writing for a whole frame.
type wire struct {
	// socket is plain, or TLS over it.
	socket net.Conn
	plain  *socket
	// sealer is set on an encrypted connection to a gfsd.
	sealer *sealer
	in     *bufio.Reader
	// reads rises whenever bytes arrive.
	reads atomic.Uint64

	writing sync.Mutex
	out     []byte
	// sent, if set, counts the bytes written.
	sent *atomic.Uint64
}

func newWire(s *socket) *wire {
	w := &wire{socket: s, plain: s}
	w.in = bufio.NewReaderSize(w, 8<<10)
	return w
}

func (w *wire) Read(p []byte) (int, error) {
	n, err := w.socket.Read(p)
	if n > 0 {
		w.reads.Add(1)
	}
	return n, err
}

// await returns once a frame has begun to arrive, or fails with errNothing.
func (w *wire) await(p patience) error {
	w.plain.patience = p
	_, err := w.in.Peek(1)
	w.plain.patience = parking
	return err
}

func (w *wire) readHeader() (header, error) {
	le := binary.LittleEndian
	b, err := w.take(headerSize)
	if err != nil {
		return header{}, err
	}
	h := header{
		id: callID(le.Uint32(b)), code: code(b[4]), flags: frameFlags(b[5]), slot: le.Uint16(b[6:]),
		message: int(le.Uint32(b[8:])), payload: int(le.Uint32(b[12:])),
	}
	switch {
	case h.flags&^knownFlags != 0 || h.slot >= grantSlots:
		return h, malformed("unknown flags %#x or slot %d", h.flags, h.slot)
	case h.payload > MaxPayload:
		return h, malformed("a payload of %d bytes exceeds the limit of %d", h.payload, MaxPayload)
	case h.flags&flagWindow != 0:
		if b, err = w.take(windowSize); err == nil {
			h.window = window{addr: le.Uint64(b), key: le.Uint32(b[8:]), rail: railNumber(le.Uint32(b[12:]))}
		}
	}
	return h, err
}

// take returns the next n bytes, valid until the next read.
func (w *wire) take(n int) ([]byte, error) {
	if n > w.in.Size() {
		b := make([]byte, n)
		_, err := io.ReadFull(w.in, b)
		return b, err
	}
	b, err := w.in.Peek(n)
	if err != nil {
		return nil, err
	}
	_, err = w.in.Discard(n)
	return b, err
}

func (h *header) checkSize(limit int) error {
	if h.message > limit {
		return malformed("a message of %d bytes exceeds the limit of %d", h.message, limit)
	}
	return nil
}

func (w *wire) readMessage(h *header, limit int, m proto.Message) error {
	if err := h.checkSize(limit); err != nil {
		return err
	}
	b, err := w.take(h.message)
	if err != nil {
		return err
	}
	if err := (proto.UnmarshalOptions{Merge: true, DiscardUnknown: true}).Unmarshal(b, m); err != nil {
		return malformed("%v", err)
	}
	return nil
}

// send writes one frame.
func (w *wire) send(h header, m proto.Message, payload []byte) error {
	w.writing.Lock()
	defer w.writing.Unlock()
	b, err := appendFrame(w.out[:0], h, m)
	if err != nil {
		return err
	}
	return w.flush(b, payload)
}

// flush writes frames that were built in w.out, and the last one's payload.
// The caller holds w.writing.
func (w *wire) flush(frames, payload []byte) (err error) {
	if cap(frames) <= pool.MaxSize/16 {
		w.out = frames
	}
	w.count(len(frames) + len(payload))
	if w.sealer != nil {
		return w.sealer.flush(frames, payload)
	}
	if len(payload) == 0 {
		_, err = w.socket.Write(frames)
		return err
	}
	if w.socket != net.Conn(w.plain) {
		return malformed("a payload on a connection that takes none")
	}
	return w.plain.writeBoth(frames, payload)
}

// flushAtOnce begins a flush to a gfsd, and reports whether finishWrite
// has no more to wait for.
func (w *wire) flushAtOnce(frames, payload []byte) bool {
	w.out = frames
	w.count(len(frames) + len(payload))
	if w.sealer != nil {
		return w.sealer.beginFlush(frames, payload)
	}
	return w.plain.beginWrite(frames, payload)
}

func (w *wire) count(n int) {
	if w.sent != nil {
		w.sent.Add(uint64(n))
	}
}

// malformedError is a breach of the protocol, after which nothing more on the
// connection can be trusted.
type malformedError string

func (e malformedError) Error() string { return "malformed frame: " + string(e) }

func malformed(format string, args ...any) error { return malformedError(fmt.Sprintf(format, args...)) }
