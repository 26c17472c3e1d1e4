package gfsd_test

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/parity"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// bare speaks the protocol without the engine, which would renew its grants.
type bare struct {
	t     *testing.T
	conn  *rpc.Conn
	links *rpc.Links
	calls uint64
}

func dialBare(t *testing.T, c *Cluster, role pb.Role) *bare {
	access := c.Meta.Cluster()
	who := rpc.Identity{Credential: c.Meta.Issue(&pb.Claims{Id: id.Random[uint64](), Role: role, Uid: 1000, Gid: 1000}), Client: id.Random[id.Client]()}
	b := &bare{t: t, conn: Must(rpc.DialMeta(t.Context(), access.Addresses, access.CA, who, timing.Deadline))(t), links: rpc.NewLinks(who, rpc.LinkOptions{})}
	t.Cleanup(func() { b.conn.Close(); b.links.Close() })
	Must(rpc.Attach.Call(t.Context(), b.conn, &pb.AttachRequest{}))(t)
	return b
}

func (b *bare) open(name string, write bool) *pb.Layout {
	return Must(b.try(&pb.OpenRequest{Dir: uint64(id.Root), Name: []byte(name), Read: true, Write: write, Create: write}))(b.t)
}

// try opens a file under the handle b.calls, and returns its first chunk.
func (b *bare) try(q *pb.OpenRequest) (*pb.Layout, error) {
	b.calls++
	q.Header, q.Handle = &pb.Header{Sequence: b.calls}, b.calls
	if _, err := rpc.Open.Call(context.Background(), b.conn, q); err != nil {
		return nil, err
	}
	reply, err := rpc.Layout.Call(context.Background(), b.conn, &pb.LayoutRequest{Handle: b.calls, Write: q.Write})
	return reply.Layout, err
}

func (b *bare) write(l *pb.Layout, grant []byte, offset uint32, data []byte, list sums.List) error {
	_, err := rpc.Write.Over(context.Background(), b.links.To(l.Replicas[0]), &pb.WriteRequest{Offset: offset, Sums: list}, rpc.Data{Grant: rpc.NewGrant(grant), Send: data})
	return err
}

func (b *bare) read(l *pb.Layout, buf []byte) error {
	q := &pb.ReadRequest{Length: uint32(len(buf)), Verify: true}
	_, err := rpc.Read.Over(context.Background(), b.links.To(l.Replicas[0]), q, rpc.Data{Grant: rpc.NewGrant(l.Grant), Receive: buf})
	return err
}

func TestOnlyATrueGrantOpensAChunk(t *testing.T) {
	c := Start(t, Options{})
	owner, stranger, data := dialBare(t, c, pb.Role_ROLE_HOST), dialBare(t, c, pb.Role_ROLE_HOST), Bytes(1, 5000)
	l, list := owner.open("f", true), sums.Compute(data, 0)
	for i := range l.Grant {
		forged := append([]byte(nil), l.Grant...)
		if forged[i] ^= 1; !errors.Is(owner.write(l, forged, 0, data, list), syscall.EACCES) {
			t.Fatalf("a grant with byte %d changed was not refused", i)
		}
	}
	for name, err := range map[string]error{
		"another client's grant": stranger.write(l, l.Grant, 0, data, list),
		"a grant to read":        stranger.write(l, stranger.open("f", false).Grant, 0, data, list),
		"an empty grant":         owner.write(l, nil, 0, data, list),
	} {
		if !errors.Is(err, syscall.EACCES) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if _, err := rpc.Delete.Over(t.Context(), owner.links.To(l.Replicas[0]), &pb.ChunkList{Chunks: [][]byte{l.Id}}, rpc.Data{}); !errors.Is(err, syscall.EACCES) {
		t.Errorf("a client's Delete: got %v", err)
	}
	if err := owner.write(l, l.Grant, 64<<20-4096, data, list); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("a write past the chunk: got %v", err)
	}
	if err := owner.write(l, l.Grant, 0, Bytes(2, 5000), list); fault.KindOf(err) != fault.Garbled {
		t.Errorf("data that does not match its sums: got %v", err)
	}
	got := make([]byte, len(data))
	Check(t, errors.Join(owner.write(l, l.Grant, 0, data, list), owner.read(l, got)))
	Same(t, "after all that", got, data)
}

func TestGrantsExpire(t *testing.T) {
	c := Start(t, Options{Meta: func(m *gfmd.Config) { m.Timers.GrantLife = 2 * time.Second }})
	b, data := dialBare(t, c, pb.Role_ROLE_HOST), []byte("data")
	l := b.open("f", true)
	Eventually(t, "the grant is refused", func() bool {
		Must(rpc.Renew.Call(t.Context(), b.conn, &pb.Empty{}))(t)
		return fault.KindOf(b.write(l, l.Grant, 0, data, sums.Compute(data, 0))) == fault.Stale
	})
	Check(t, c.Client(nil).WriteFile(t.Context(), "g", data, 0o644))
}

func TestAServerWithoutItsLeaseServesNothing(t *testing.T) {
	c := Start(t, Options{})
	b, data := dialBare(t, c, pb.Role_ROLE_HOST), []byte("data")
	l := b.open("f", true)
	Check(t, b.write(l, l.Grant, 0, data, sums.Compute(data, 0)))
	c.StopMeta()
	Eventually(t, "reads are refused", func() bool { return fault.KindOf(b.read(l, data)) == fault.Stale })
	c.StartMeta()
	Check(t, c.Client(nil).WriteFile(t.Context(), "g", data, 0o644))
	if err := b.write(l, l.Grant, 0, data, sums.Compute(data, 0)); fault.KindOf(err) != fault.Stale {
		t.Errorf("a grant from before the restart: got %v", err)
	}
}

func TestParityIsNeverAppliedTwiceOrToAnotherBase(t *testing.T) {
	c := Start(t, Options{})
	b, old := dialBare(t, c, pb.Role_ROLE_SERVER), Bytes(1, 8192)
	l, next := b.open("f", true), append([]byte(nil), old...)
	Check(t, b.write(l, l.Grant, 0, old, sums.Compute(old, 0)))
	copy(next[5000:], "changed")
	delta := parity.Encode(nil, append([]byte(nil), old...), next, len(old), true)
	forward := func(base, result, payload []byte) error {
		q := &pb.ForwardRequest{Length: 8192, Encoding: pb.Encoding_ENCODING_PARITY, Base: xxhash.Sum64(base), Result: xxhash.Sum64(result)}
		_, err := rpc.Forward.Over(t.Context(), b.links.To(l.Replicas[0]), q, rpc.Data{Grant: rpc.NewGrant(l.Grant), Send: payload})
		return err
	}
	refused := func(what string, err error, want []byte) {
		t.Helper()
		got := make([]byte, len(want))
		if Check(t, b.read(l, got)); fault.KindOf(err) != fault.NeedFull {
			t.Errorf("%s: got %v", what, err)
		}
		Same(t, what, got, want)
	}
	refused("another base", forward(Bytes(2, 8192), next, delta), old)
	refused("another result", forward(old, Bytes(2, 8192), delta), old)
	refused("a cut delta", forward(old, next, delta[:len(delta)-1]), old)
	Check(t, forward(old, next, delta))
	refused("the same delta again", forward(old, next, delta), next)
}
