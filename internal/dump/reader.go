package dump

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

var (
	// ErrNotDump is for input that does not begin as a dump does.
	ErrNotDump = errors.New("the input is not a metadata dump")
	// ErrCut is for a dump that ends early.
	ErrCut = errors.New("the dump is cut short")
	// ErrDamaged is for one that has been changed.
	ErrDamaged = errors.New("the dump is damaged")
)

// Summary describes a dump, or what has been read of it.
type Summary struct {
	Cluster        []byte
	Taken          time.Time
	Records, Bytes uint64
}

// Reader reads a dump, of which it trusts nothing.
type Reader struct {
	Summary
	in  io.Reader
	sum chain
	// begun is where the latest frame begins, and last is the latest key.
	begun uint64
	last  []byte
}

// NewReader reads the header.
func NewReader(in io.Reader) (*Reader, error) {
	r, start := &Reader{in: in, sum: newChain()}, make([]byte, len(preamble()))
	err := r.read(start)
	switch version := binary.LittleEndian.Uint32(start[len(magic):]); {
	case err != nil && !errors.Is(err, ErrCut):
		return nil, err
	case !bytes.HasPrefix([]byte(magic), start[:min(int(r.Bytes), len(magic))]):
		return nil, ErrNotDump
	case err != nil:
		return nil, err
	case version != Version:
		return nil, fmt.Errorf("the dump has format version %d; this build reads version %d", version, Version)
	}
	k, body, err := r.frame()
	if err != nil {
		return nil, err
	}
	header := new(pb.DumpHeader)
	if k != kindHeader || proto.Unmarshal(body, header) != nil {
		return nil, r.damaged("it is not the header")
	}
	r.Cluster, r.Taken = header.Cluster, time.Unix(0, header.Taken)
	return r, nil
}

func (r *Reader) damaged(how string) error {
	return fmt.Errorf("%w in the frame at byte %d: %s", ErrDamaged, r.begun, how)
}

func (r *Reader) read(b []byte) error {
	n, err := io.ReadFull(r.in, b)
	// A source's own error may wrap these.
	if r.Bytes += uint64(n); err == io.EOF || err == io.ErrUnexpectedEOF {
		return fmt.Errorf("%w: it ends after %d bytes", ErrCut, r.Bytes)
	}
	return err
}

func (r *Reader) frame() (kind, []byte, error) {
	r.begun = r.Bytes
	head := make([]byte, frameHead)
	if err := r.read(head); err != nil {
		return 0, nil, err
	}
	length := binary.LittleEndian.Uint32(head[1:])
	if length > maxFrame {
		return 0, nil, r.damaged("its length is impossible")
	}
	end := frameHead + int(length)
	frame := make([]byte, end+len(r.sum))
	copy(frame, head)
	if err := r.read(frame[frameHead:]); err != nil {
		return 0, nil, err
	}
	if r.sum.add(frame[:end]); !bytes.Equal(r.sum[:], frame[end:]) {
		return 0, nil, r.damaged("its checksum does not match")
	}
	return kind(frame[0]), frame[frameHead:end], nil
}

// Next returns the next pairs, which are in order and have passed their checksum.
// Only io.EOF says that the dump is whole.
func (r *Reader) Next() ([]kv.Pair, error) {
	k, body, err := r.frame()
	switch {
	case err != nil:
		return nil, err
	case k == kindPairs:
		return r.pairs(body)
	case k != kindEnd || !bytes.Equal(body, binary.LittleEndian.AppendUint64(nil, r.Records)):
		return nil, r.damaged("it is neither records nor their count")
	}
	if err = r.read(make([]byte, 1)); err == nil {
		return nil, r.damaged("more follows the end")
	}
	if errors.Is(err, ErrCut) {
		return nil, io.EOF
	}
	return nil, err
}

func (r *Reader) pairs(packed []byte) (pairs []kv.Pair, err error) {
	body, err := unpacker().DecodeAll(packed, nil)
	if err != nil || len(body) == 0 {
		return nil, r.damaged("it cannot be decompressed")
	}
	for len(body) > 0 {
		var fields [2][]byte
		for i := range fields {
			length, n := binary.Uvarint(body)
			if n <= 0 || length > uint64(len(body)-n) {
				return nil, r.damaged("a record reaches past its end")
			}
			end := n + int(length)
			fields[i], body = body[n:end:end], body[end:]
		}
		key, value := fields[0], fields[1]
		if bytes.Compare(key, r.last) <= 0 || string(key) >= End || len(key)+len(value) > maxPair {
			return nil, r.damaged("a record is out of order, or too large")
		}
		pairs, r.last = append(pairs, kv.Pair{Key: key, Value: value}), key
	}
	r.Records += uint64(len(pairs))
	return pairs, nil
}

// Drain checks the rest of the dump.
func (r *Reader) Drain(ctx context.Context) (Summary, error) {
	for ctx.Err() == nil {
		if _, err := r.Next(); err == io.EOF { //nolint:errorlint // a wrapped one is a failure
			return r.Summary, nil
		} else if err != nil {
			return r.Summary, err
		}
	}
	return r.Summary, ctx.Err()
}
