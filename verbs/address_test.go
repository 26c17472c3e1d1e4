package verbs

import (
	"net/netip"
	"strings"
	"testing"
)

func testAddress(lid uint16, gid string) Address {
	return Address{QPN: 17, PSN: 99, LID: lid, GID: netip.MustParseAddr(gid).As16(), MTU: 2048, MaxReads: 16}
}

func TestPathTerms(t *testing.T) {
	roce, ib := testAddress(0, "192.0.2.1"), testAddress(4, "fe80::4")
	small, large := testAddress(0, "192.0.2.2"), testAddress(5, "fe80::5")
	small.MTU, small.MaxReads = 1024, 4
	large.MTU, large.MaxReads = 4096, 128

	for name, c := range map[string]struct {
		end  endpoint
		want path
	}{
		"RoCE":             {endpoint{local: roce, link: Ethernet}, path{remote: small, global: true, mtu: 1024, reads: 4}},
		"InfiniBand":       {endpoint{local: ib, link: InfiniBand}, path{remote: large, mtu: 2048, reads: 8}},
		"virtual function": {endpoint{local: ib, link: InfiniBand, needsGRH: true}, path{remote: large, global: true, mtu: 2048, reads: 8}},
	} {
		c.end.maxReads, c.want.local = 8, c.end.local
		if got, err := c.end.pathTo(c.want.remote); err != nil || got != c.want {
			t.Errorf("%s: got %+v, %v; want %+v", name, got, err, c.want)
		}
	}
}

func TestPathRefusesBadAddress(t *testing.T) {
	roce := endpoint{local: testAddress(0, "192.0.2.1"), link: Ethernet}
	ib := endpoint{local: testAddress(4, "fe80::4"), link: InfiniBand}
	for _, c := range []struct {
		end   endpoint
		spoil func(*Address)
		want  string
	}{
		{roce, func(a *Address) { a.QPN = 1 }, "queue pair number"},
		{roce, func(a *Address) { a.QPN = 1<<24 - 1 }, "queue pair number"},
		{roce, func(a *Address) { a.PSN = 1 << 24 }, "sequence number"},
		{roce, func(a *Address) { a.MTU = -256 }, "MTU"},
		{roce, func(a *Address) { a.MTU = 1500 }, "MTU"},
		{roce, func(a *Address) { a.MTU = 8192 }, "MTU"},
		{roce, func(a *Address) { a.MaxReads = 0 }, "no RDMA reads"},
		{roce, func(a *Address) { a.GID = [16]byte{} }, "not a unicast"},
		{roce, func(a *Address) { a.GID[12] = 224 }, "not a unicast"},
		{roce, func(a *Address) { *a = testAddress(0, "2001:db8::1") }, "different IP versions"},
		{roce, func(a *Address) { *a = ib.local }, "peer is on InfiniBand"},
		{ib, func(a *Address) { *a = roce.local }, "peer is on RoCE"},
		{ib, func(a *Address) { a.LID = 0xc000 }, "not a unicast"},
		{ib, func(a *Address) { a.GID[7] = 1 }, "not in the InfiniBand subnet"},
	} {
		remote := c.end.local
		c.spoil(&remote)
		_, err := c.end.pathTo(remote)
		wantError(t, err, c.want)
	}
}

func TestAddressEncoding(t *testing.T) {
	want := testAddress(4, "fe80::4")
	const encoded = "\x01\x00\x00\x00\x11\x00\x00\x00\x63\x00\x04" + "\xfe\x80\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x04" + "\x08\x00\x10"
	if b, err := want.MarshalBinary(); err != nil || string(b) != encoded {
		t.Errorf("got %q, %v", b, err)
	}
	var got Address
	if err := got.UnmarshalBinary([]byte(encoded + "a later field")); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	for bad, cause := range map[string]string{"": "0 bytes", encoded[:29]: "29 bytes", "\x02": "version 2", encoded[:29] + "\x00": "no RDMA reads"} {
		if err := got.UnmarshalBinary([]byte(bad)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %q", bad, err, cause)
		}
	}
}

func FuzzAddress(f *testing.F) {
	seed, _ := testAddress(4, "fe80::4").MarshalBinary()
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		var a Address
		if a.UnmarshalBinary(b) != nil {
			return
		}
		if again, err := a.MarshalBinary(); err != nil || string(again) != string(b[:addressSize]) {
			t.Fatalf("%+v came back as %x, %v", a, again, err)
		}
	})
}
