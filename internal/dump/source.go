package dump

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

const pageSize = 512

// Source makes the dump of a view, a part at a time. It is not safe for concurrent use.
type Source struct {
	view kv.Reader
	// header is nil once it has gone out.
	header *pb.DumpHeader
	sum    chain
	// page has been read, but is not yet in body. from is where the next begins.
	page             []kv.Pair
	from, body       []byte
	count            uint64
	exhausted, ended bool
}

// NewSource reads nothing yet.
func NewSource(view kv.Reader, header *pb.DumpHeader) *Source {
	return &Source{view: view, header: header, sum: newChain()}
}

// Next returns the next part, or io.EOF. After any other error it may be called again.
func (s *Source) Next(ctx context.Context) ([]byte, error) {
	if header := s.header; header != nil {
		s.header = nil
		return append(preamble(), s.sum.seal(kindHeader, pb.Marshal(header))...), nil
	}
	if err := s.gather(ctx); err != nil {
		return nil, err
	}
	switch body := s.body; {
	case len(body) > 0:
		s.body = body[:0]
		return s.sum.seal(kindPairs, packer().EncodeAll(body, nil)), nil
	case s.ended:
		return nil, io.EOF
	}
	s.ended = true
	return s.sum.seal(kindEnd, binary.LittleEndian.AppendUint64(nil, s.count)), nil
}

func (s *Source) gather(ctx context.Context) error {
	for len(s.body) < frameBytes && (len(s.page) > 0 || !s.exhausted) {
		if len(s.page) == 0 {
			page, err := s.view.Scan(ctx, s.from, []byte(End), pageSize)
			if err != nil {
				return fmt.Errorf("read the metadata store: %w", err)
			}
			s.page, s.exhausted = page, len(page) == 0
			continue
		}
		pair := s.page[0]
		if len(pair.Key)+len(pair.Value) > maxPair {
			return fmt.Errorf("the record %.40q is too large for a dump", pair.Key)
		}
		for _, field := range [...][]byte{pair.Key, pair.Value} {
			s.body = append(binary.AppendUvarint(s.body, uint64(len(field))), field...)
		}
		s.page, s.count, s.from = s.page[1:], s.count+1, append(append(s.from[:0], pair.Key...), 0)
	}
	return nil
}

// Parts is a Source, here or on a server.
type Parts interface {
	Next(context.Context) ([]byte, error)
}

// Copy writes all parts to w. It reads them as a load would, so that it succeeds
// only for a dump that is whole.
func Copy(ctx context.Context, w io.Writer, parts Parts) (Summary, error) {
	r, err := NewReader(&tee{ctx: ctx, parts: parts, to: w})
	if err != nil {
		return Summary{}, err
	}
	return r.Drain(ctx)
}

// tee reads parts, and writes each on its way.
type tee struct {
	ctx   context.Context
	parts Parts
	to    io.Writer
	rest  []byte
}

func (t *tee) Read(p []byte) (n int, err error) {
	if len(t.rest) == 0 {
		if t.rest, err = t.parts.Next(t.ctx); err == nil {
			_, err = t.to.Write(t.rest)
		}
		if err != nil {
			return 0, err
		}
	}
	n = copy(p, t.rest)
	t.rest = t.rest[n:]
	return n, nil
}
