package cloud

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/pb"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// A relay is a number that two mounts write to one place after another, each
// step synced before the next. So at any instant the places hold n up to some
// point, and n-1 from there on. The places are of every kind that a snapshot must
// get right, and lie on all servers.
type relay struct {
	mounts [2]string
	// files stay open, so that their chunks are not sealed.
	files []*os.File
}

const (
	relayFiles = 3
	// relayChunks are overwritten in each file.
	relayChunks = 3
	recordSize  = 3 * 4096
)

func record(n uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, n), recordSize/8)
}

func startRelay(t *testing.T, mounts [2]string) *relay {
	r := &relay{mounts: mounts}
	for i := range relayFiles + 1 {
		f := tc.Must(os.Create(fmt.Sprintf("%s/f%d", mounts[i%2], i)))(t)
		t.Cleanup(func() { f.Close() })
		r.files = append(r.files, f)
	}
	tc.Check(t, errors.Join(os.WriteFile(mounts[0]+"/name0", nil, 0o644), r.lap(1)))
	return r
}

func (r *relay) lap(n uint64) error {
	for chunk := range relayChunks {
		for _, f := range r.files[:relayFiles] {
			if _, err := f.WriteAt(record(n), int64(chunk*mebibyte)); err != nil {
				return err
			}
			if err := f.Sync(); err != nil {
				return err
			}
		}
	}
	log, next := r.files[relayFiles], r.mounts[1]+"/next"
	_, err := log.Write(record(n))
	return errors.Join(err, log.Sync(), os.Rename(fmt.Sprint(r.mounts[0], "/name", n-1), fmt.Sprint(r.mounts[0], "/name", n)),
		os.WriteFile(next, record(n), 0o644), os.Rename(next, r.mounts[1]+"/replaced"))
}

// relayIn checks a copy of the relay, and returns its highest number.
func relayIn(t *testing.T, dir string) uint64 {
	t.Helper()
	var places []uint64
	number := func(data []byte) uint64 {
		n := binary.BigEndian.Uint64(data)
		tc.Same(t, "a record in "+dir, data, record(n))
		return n
	}
	for chunk := range relayChunks {
		for i := range relayFiles {
			places = append(places, number(tc.Must(os.ReadFile(fmt.Sprintf("%s/f%d", dir, i)))(t)[chunk*mebibyte:][:recordSize]))
		}
	}
	var logged uint64
	for data := range slices.Chunk(tc.Must(os.ReadFile(fmt.Sprintf("%s/f%d", dir, relayFiles)))(t), recordSize) {
		logged++
		tc.Equal(t, "the next record in the log", number(data), logged)
	}
	names := tc.Must(filepath.Glob(dir + "/name*"))(t)
	tc.Equal(t, "names", len(names), 1)
	named := tc.Must(strconv.ParseUint(strings.TrimPrefix(filepath.Base(names[0]), "name"), 10, 64))(t)
	places = append(places, logged, named, number(tc.Must(os.ReadFile(dir+"/replaced"))(t)))
	if !slices.IsSortedFunc(places, func(a, b uint64) int { return int(b) - int(a) }) || places[0] > places[len(places)-1]+1 {
		t.Fatalf("%s is of no one instant: %v", dir, places)
	}
	return places[0]
}

func sqlite(ctx context.Context, dir, statements string) (string, error) {
	out, err := exec.CommandContext(ctx, "sqlite3", "-bail", "-init", "/dev/null", "-batch", "-cmd", ".timeout 120000", dir+"/db", statements).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("sqlite3 in %s: %w: %s", dir, err, out)
	}
	return strings.TrimSpace(string(out)), err
}

var instants = flag.Int("instants", 10, "how many runs under load are checked to be of one instant, at least")

func TestEveryRunIsOneInstant(t *testing.T) {
	tc.NeedCommands(t, "sqlite3")
	s := newSite(t, tc.Flags{Servers: 3})
	s.Run("policy", "set", "/t", "replicas=2")
	mounts := [2]string{s.Mount().Dir + "/t", s.Mount("direct_io").Dir + "/t"}
	r := startRelay(t, mounts)
	tc.Must(sqlite(t.Context(), mounts[0], `create table account(id integer primary key, balance, padding); create index balances on account(balance);
		with recursive n(i) as (select 1 union all select i + 1 from n where i < 2000) insert into account select i, 100, randomblob(1500) from n;
		create table commits(n); insert into commits values (0)`))(t)
	s.add("--window", "1s", "--keep", "1000")

	ctx, stop := context.WithCancel(t.Context())
	var writers errgroup.Group
	defer func() { stop(); tc.Check(t, writers.Wait()) }()
	var laps atomic.Uint64
	laps.Store(1)
	writers.Go(func() (err error) {
		for ctx.Err() == nil && err == nil {
			if err = r.lap(laps.Load() + 1); err == nil {
				laps.Add(1)
			}
		}
		return err
	})
	for _, dir := range mounts {
		writers.Go(func() (err error) {
			const transfer = `begin immediate; update commits set n = n + 1;
				update account set balance = balance - 7, padding = randomblob(1500) where id = (select 1 + n * 37 % 1000 from commits);
				update account set balance = balance + 7, padding = randomblob(1500) where id = (select 2000 - n * 91 % 1000 from commits); commit;`
			for ctx.Err() == nil && err == nil {
				_, err = sqlite(context.Background(), dir, strings.Repeat(transfer, 10))
			}
			return err
		})
	}
	// A slow upload gives the writers time to change what it has yet to read.
	s.s3.Inject("PUT /data/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(30 * time.Millisecond)
		next.ServeHTTP(w, r)
	})
	atLeast := map[int]uint64{}
	tc.Eventually(t, "enough runs have met writes", func() bool {
		synced := laps.Load()
		atLeast[s.sync().Run] = synced
		return len(atLeast) >= *instants && s.Meta.Metric("cloud_delayed_writes_total") > 0 && laps.Load() > 3
	})
	stop()
	tc.Check(t, writers.Wait())

	for _, number := range s.runs() {
		dir := tc.Must(s.exportHere(uint64(number)))(t)
		if n := relayIn(t, dir); n < atLeast[number] {
			t.Fatalf("run %d has lap %d, but lap %d was synced before it was asked for", number, n, atLeast[number])
		}
		tc.Equal(t, fmt.Sprint("the database of run ", number), tc.Must(sqlite(t.Context(), dir, "pragma integrity_check; select sum(balance) from account"))(t), "ok\n200000")
		tc.Check(t, os.RemoveAll(dir))
	}
	t.Logf("%d runs, %d laps, %v delayed writes", len(s.runs()), laps.Load(), s.Meta.Metric("cloud_delayed_writes_total"))
	s.noSnapshots()
}

// stall starts a run, and returns while its snapshot has /t/z... yet to read: the
// chunks of /t/ahead come first, and are more than a server uploads at once.
func (s *site) stall(write func()) (finish func() (string, int)) {
	s.Run("policy", "set", "/t", "chunk_size=32MiB")
	s.write("/t/ahead", tc.Bytes(99, 28*mebibyte))
	s.Run("policy", "set", "/t", "chunk_size=1MiB")
	write()
	admin := s.Admin()
	for _, entry := range tc.Must(s.c.ReadDir(s.t.Context(), "/t"))(s.t) {
		tc.Eventually(s.t, "all is sealed", func() bool {
			return !slices.ContainsFunc(admin.Chunks("/t/"+entry.Name()), func(c *pb.WhereReply_Chunk) bool { return !c.Sealed })
		})
	}
	reached := s.s3.Hold("PUT /data/", false)
	wait := s.Background("cloud", "sync", "/t")
	<-reached
	return func() (string, int) { s.s3.Heal(); return wait() }
}

func TestTheSnapshotOutlastsEveryKindOfChange(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.add()
	want, ctx := files{"ahead": tc.Bytes(99, 28*mebibyte)}, t.Context()
	finish := s.stall(func() {
		for i, name := range []string{"overwritten", "cut", "emptied", "punched", "removed", "appended", "moved"} {
			want[name] = tc.Bytes(uint64(i), mebibyte+5000)
			s.write("/t/"+name, want[name])
		}
	})
	mount := s.Mount().Dir
	sh(t, mount+"/t", `dd if=/dev/urandom of=overwritten bs=1000 seek=3 count=1040 conv=notrunc; truncate -s 70001 cut; truncate -s 2M cut
		: >emptied; fallocate -p -o 100 -l 1050000 punched; rm removed; echo more >>appended; echo new >new`)
	s.AddServer()
	s.Run("policy", "set", "/t/moved", "replicas=2")
	s.Admin().Settled("/t/moved", 2)
	s.Run("policy", "set", "/t/moved", "replicas=1")
	s.Admin().Settled("/t/moved", 1)
	if stderr, status := finish(); status != 0 {
		t.Fatal(stderr)
	}
	want.in(t, s.export(0))
	if line := s.log().Runs; line[len(line)-1].Delayed < 3 {
		t.Fatalf("the run says that it delayed %d writes", line[len(line)-1].Delayed)
	}
	s.noSnapshots()

	s.sync()
	delete(want, "removed")
	for _, name := range []string{"overwritten", "cut", "emptied", "punched", "appended", "new"} {
		want[name] = tc.Must(s.c.ReadFile(ctx, "/t/"+name))(t)
	}
	want.in(t, s.export(0))
}

func TestAFullSnapshotFailsTheRunAndNoWrite(t *testing.T) {
	s := newSite(t, tc.Flags{Data: []string{"--snapshot-space", "1MiB"}})
	s.add()
	finish := s.stall(func() { s.write("/t/f", tc.Bytes(1, 4*mebibyte)) })
	want, f := files{"ahead": tc.Bytes(99, 28*mebibyte), "f": tc.Bytes(2, 4*mebibyte)}, s.open("/t/f")
	tc.Must(f.Write(want["f"]))(t)
	tc.Check(t, f.Close())
	tc.Equal(t, "space that the failed snapshot takes", s.Servers[0].Metric("gfsd_snapshot_bytes"), 0)
	if stderr, status := finish(); status != 1 || !strings.Contains(stderr, "--snapshot-space") {
		t.Fatalf("status %d: %s", status, stderr)
	}
	files{}.in(t, s.export(1))
	s.sync()
	want.in(t, s.export(0))
}

func TestRemovingCostsNoSnapshotSpaceUntilWritersNeedIt(t *testing.T) {
	s := newSite(t, tc.Flags{Meta: []string{"--bucket-wait", "5s"}, Data: []string{"--snapshot-space", "1MiB", "--capacity", "48MiB"}})
	s.add()
	want := files{"ahead": tc.Bytes(99, 28*mebibyte), "f": tc.Bytes(1, 8*mebibyte)}
	finish := s.stall(func() { s.write("/t/f", want["f"]) })
	s.write("/t/f", nil)
	time.Sleep(2 * time.Second) // in which its chunks would be deleted
	if stderr, status := finish(); status != 0 {
		t.Fatal(stderr)
	}
	want.in(t, s.export(0))

	s.Run("rm", "/t/ahead", "/t/f")
	s.sync()
	admin := s.Admin()
	tc.Eventually(t, "the server is empty", func() bool { return len(admin.Files("s0")) == 0 })
	finish = s.stall(func() { s.write("/t/g", tc.Bytes(2, 16*mebibyte)) })
	s.Run("rm", "/t/g")
	s.write("/outside", tc.Bytes(3, 12*mebibyte))
	if stderr, status := finish(); status != 1 || !strings.Contains(stderr, "--snapshot-space") {
		t.Fatalf("status %d: %s", status, stderr)
	}
}
