package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// A piece is stored as a bit for each of its blocks, set unless that is a hole,
// and then the blocks that are not holes. The chunk's last block may be short.
const (
	// PieceSize is how much of a chunk one piece covers.
	PieceSize = 4 << 20
	// maxStored is the most that a piece takes in the bucket.
	maxStored = PieceSize + PieceSize/sums.BlockSize/8

	packsAtOnce = 4
)

// Pieces returns how many pieces cover a chunk.
func Pieces(length int) int { return (length + PieceSize - 1) / PieceSize }

func bitmapSize(length int) int { return (sums.Count(0, length) + 7) / 8 }

// Packer uploads pieces, several to an object where they are small. It is for
// one goroutine.
type Packer struct {
	// Sent is how many bytes it has begun to upload.
	Sent int

	archive *Archive
	ctx     context.Context
	uploads *errgroup.Group
	run     uint64
	object  *pb.BucketObject
	pack    []byte
	spare   chan []byte
}

// Pack returns a packer for a run. The caller must call Finish.
func (a *Archive) Pack(ctx context.Context, run uint64) *Packer {
	p := &Packer{archive: a, run: run, spare: make(chan []byte, packsAtOnce+1)}
	p.uploads, p.ctx = errgroup.WithContext(ctx)
	p.uploads.SetLimit(packsAtOnce)
	return p
}

// Add takes a piece's content, whose holes list marks. It returns where that will
// be: in one of the known pieces, if that has the same. For nothing but holes it returns nil.
func (p *Packer) Add(index int, content []byte, list sums.List, known []*pb.BucketPiece) (*pb.BucketPiece, error) {
	if p.object == nil {
		select {
		case p.pack = <-p.spare:
		default:
			p.pack = nil
		}
		p.object, p.pack = newObject(p.run), append(p.pack[:0], data.header()...)
	}
	start, bitmap := len(p.pack), bitmapSize(len(content))
	p.pack = append(slices.Grow(p.pack, bitmap+len(content)), make([]byte, bitmap)...)
	for i := range list.Len() {
		if list.At(i) != sums.Hole {
			p.pack[start+i/8] |= 1 << (i % 8)
			p.pack = append(p.pack, content[i*sums.BlockSize:min((i+1)*sums.BlockSize, len(content))]...)
		}
	}
	stored := p.pack[start:]
	sum := sha256.Sum256(stored)
	same := slices.IndexFunc(known, func(k *pb.BucketPiece) bool { return int(k.Index) == index && bytes.Equal(k.Sha256, sum[:]) })
	switch {
	case len(stored) == bitmap:
		p.pack = p.pack[:start]
		return nil, nil
	case same >= 0:
		p.pack = p.pack[:start]
		return known[same], nil
	}
	piece := &pb.BucketPiece{Index: uint32(index), Object: p.object, Offset: uint32(start), Size: uint32(len(stored)), Sha256: sum[:]}
	if len(p.pack) >= PieceSize {
		p.send()
	}
	return piece, context.Cause(p.ctx)
}

func (p *Packer) send() {
	name, pack := data.name(objectOf(p.object)), p.pack
	p.object, p.pack, p.Sent = nil, nil, p.Sent+len(pack)
	p.uploads.Go(func() error {
		err := p.archive.bucket.Put(p.ctx, name, pack)
		if err == nil {
			select {
			case p.spare <- pack:
			default:
			}
		}
		return err
	})
}

// Finish returns once all pieces are in the bucket.
func (p *Packer) Finish() error {
	if len(p.pack) > headerSize {
		p.send()
	}
	return p.uploads.Wait()
}

// Fetch reads and checks a piece of a chunk that has passed CheckChunk. It then
// visits each run of its blocks that are not holes, with its offset in the chunk.
func (a *Archive) Fetch(ctx context.Context, c *pb.BucketChunk, p *pb.BucketPiece, visit func(offset int, content []byte) error) error {
	name, stored := data.name(objectOf(p.Object)), make([]byte, p.Size)
	err := a.bucket.Read(ctx, name, stored, int(p.Offset), func(b []byte) bool { return sha256.Sum256(b) == [sha256.Size]byte(p.Sha256) })
	if err != nil {
		return err
	}
	start := int(p.Index) * PieceSize
	length := min(int(c.Length)-start, PieceSize)
	spans, ok := spansOf(stored, length)
	if !ok {
		return invalid("the piece at %d of %v/%s is not as long as its blocks", p.Offset, a, name)
	}
	rest := stored[bitmapSize(length):]
	for _, s := range spans {
		if err := visit(start+s.from, rest[:s.to-s.from]); err != nil {
			return err
		}
		rest = rest[s.to-s.from:]
	}
	return nil
}

type span struct{ from, to int }

func spansOf(stored []byte, length int) (spans []span, ok bool) {
	total := bitmapSize(length)
	if len(stored) < total {
		return nil, false
	}
	for i := range sums.Count(0, length) {
		if stored[i/8]&(1<<(i%8)) == 0 {
			continue
		}
		from, to := i*sums.BlockSize, min((i+1)*sums.BlockSize, length)
		if last := len(spans) - 1; last >= 0 && spans[last].to == from {
			spans[last].to = to
		} else {
			spans = append(spans, span{from, to})
		}
		total += to - from
	}
	return spans, total == len(stored)
}

// Touch shows that a piece's object is there and long enough, by reading one byte.
func (a *Archive) Touch(ctx context.Context, p *pb.BucketPiece) error {
	return a.bucket.Read(ctx, data.name(objectOf(p.Object)), make([]byte, 1), int(p.Offset+p.Size-1), func([]byte) bool { return true })
}
