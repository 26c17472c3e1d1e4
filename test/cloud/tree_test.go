package cloud

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// sh leaves changing the directory to the shell: Go stands still between fork and exec.
func sh(t *testing.T, dir, script string) string {
	t.Helper()
	out, err := exec.Command("sh", "-ec", `cd "$0"; `+script, dir).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

const everyKind = `
mkdir -p a/b/c empty shut/in; head -c 3500000 /dev/urandom >a/large; echo small >a/b/small; : >nothing
printf x >"$(printf 'odd\377\n name')"; echo deep >shut/in/f; ln shut/in/f twin; ln a/large a/b/c/again
truncate -s 5G sparse; printf one | dd of=sparse bs=1 seek=9000 conv=notrunc; printf two | dd of=sparse bs=1 seek=4400000000 conv=notrunc
head -c 100000 /dev/urandom >punched; fallocate -p -o 8192 -l 20480 punched
ln -s ../nowhere a/link; ln -s /etc/passwd absolute; mkfifo fifo; mknod null c 1 3
chown 1234:5678 a/large a/b; chown -h 42:43 a/link; chmod 6751 a/large; chmod 1777 empty
setfattr -n user.colour -v blue a/b/small .; setfattr -n trusted.t -v 0x00ff fifo; setfattr -n user.big -v "$(head -c 30000 /dev/zero | tr '\0' x)" a
setfacl -m u:77:rw a/b/small; setfacl -d -m g:88:rx a/b; touch -h -d '2001-02-03 04:05:06.789123456' a/link a/b/small; touch -d 1960-01-01 nothing
chmod 000 shut`

const everyChange = `
mv a/b up; mv a up/a; mv up/small up/a/moved; rm twin fifo; rmdir empty; echo file >empty; rm nothing; mkdir nothing; ln punched nothing/p
echo more >>punched; truncate -s 1500000 up/a/large; printf new | dd of=sparse bs=1 seek=70000000 conv=notrunc
echo replaced >next; mv next shut/in/f; setfattr -x user.colour .; setfacl -b up/a/moved; chmod 750 .`

func TestATreeSurvivesExportAttachAndRestore(t *testing.T) {
	tc.NeedRoot(t)
	tc.NeedCommands(t, "setfattr", "setfacl")
	s := newSite(t, tc.Flags{Servers: 2})
	dir := s.Mount().Dir + "/t"
	sh(t, dir, everyKind)
	s.add()
	before := portrait(t, dir)
	alike(t, s.export(0), before)

	other := join(t, s.s3, tc.Flags{})
	other.bring("attach")
	attached := other.Mount("attr_cache=0s").Dir + "/t"
	alike(t, attached, before)
	for _, script := range []string{"touch new", "echo >>punched", "rm twin", "chmod 600 twin", "mv twin x", "mkdir a/d", "truncate -s 0 twin", "setfattr -n user.a twin"} {
		if out := sh(t, attached, "("+script+") 2>&1 || true"); !strings.Contains(out, "Read-only file system") {
			t.Errorf("%s in an attached tree: %q", script, out)
		}
	}

	s.Run("cloud", "release", "/t")
	sh(t, dir, everyChange)
	s.sync()
	after := portrait(t, dir)
	alike(t, s.export(0), after)
	alike(t, s.export(1), before)
	other.sync()
	alike(t, attached, after)

	// Going back to the first run takes the attached tree back too.
	s.destroy()
	heir := join(t, s.s3, tc.Flags{})
	heir.bring("restore", "--take-over", "--run", "1", "--keep", "1")
	tc.Equal(t, "a restored file", heir.stubs("/t/a/large"), "SSSS")
	restored := heir.Mount().Dir + "/t"
	alike(t, restored, before)
	other.sync()
	alike(t, attached, before)

	sh(t, restored, everyChange)
	heir.sync()
	after = portrait(t, restored)
	alike(t, heir.export(0), after)
	other.sync()
	alike(t, attached, after)
	heir.Run("fsck")
	other.Run("fsck")
}

func TestOnlyChangesAreUploaded(t *testing.T) {
	s := newSite(t, tc.Flags{ChunkSize: 16 * mebibyte})
	s.add()
	want := files{"large": tc.Bytes(1, 20*mebibyte)}
	for i := range 300 {
		want[fmt.Sprint("small", i)] = tc.Bytes(uint64(i), 1000)
	}
	for name, data := range want {
		s.write("/t/"+name, data)
	}
	s.sync()
	if packs := len(s.s3.Objects(prefix + "/data")); packs > 8 {
		t.Fatalf("300 small files and 5 pieces took %d objects", packs)
	}
	s.Admin().Settled("/t/large", 1)
	tc.Equal(t, "bytes uploaded for sealing", s.sync().Data, 0)

	s.Run("mv", "/t/large", "/t/renamed")
	want["renamed"] = want["large"]
	delete(want, "large")
	line := s.sync()
	tc.Equal(t, "a rename", line, run{Outcome: "done", Cause: "command", Run: line.Run, Inodes: line.Inodes, Chunks: line.Chunks, Manifest: line.Manifest, Upload: line.Upload})

	f := s.open("/t/renamed")
	for i := range 20 {
		want["renamed"][5*mebibyte+i] ^= 0xff
		tc.Must(f.WriteAt(want["renamed"][5*mebibyte+i:][:1], int64(5*mebibyte+i)))(t)
		tc.Check(t, f.Sync())
	}
	if line = s.sync(); line.Data < 4*mebibyte || line.Data > 4*mebibyte+1024 {
		t.Fatalf("20 changes to one piece uploaded %d bytes", line.Data)
	}
	want.in(t, s.export(0))
	tc.Eventually(t, "a run finds nothing to do", func() bool { return s.sync().Outcome == "idle" })
	tc.Equal(t, "age of the oldest unsynced change", s.log().Age, 0)
}

func TestCollectionLeavesWhatRunsAndStubsNeed(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.add("--keep", "2")
	kept, orphan := tc.Bytes(1, 2*mebibyte), tc.Bytes(2, 2*mebibyte)
	s.write("/t/orphan", orphan)
	s.Run("cloud", "release", "/t")
	s.write("/t/kept", kept)
	s.Run("cloud", "release", "/t")
	f := s.open("/t/orphan")
	s.Run("rm", "/t/orphan")
	version := map[int][]byte{}
	for i := range 5 {
		data := tc.Bytes(uint64(10+i), mebibyte)
		s.write("/t/churn", data)
		s.Admin().Settled("/t/churn", 1)
		version[s.sync().Run] = data
	}
	runs := s.runs()
	tc.Equal(t, "runs kept", len(runs), 2)
	for _, number := range runs {
		files{"kept": kept, "churn": version[number]}.in(t, s.export(number))
	}
	got := make([]byte, len(orphan))
	tc.Must(f.ReadAt(got, 0))(t)
	tc.Same(t, "a stub that is open, and has no name", got, orphan)
	tc.Equal(t, "data objects", len(s.s3.Objects(prefix+"/data")), 4)

	tc.Check(t, f.Close())
	s.Run("rm", "/t/kept", "/t/churn")
	s.add("--keep", "1")
	tc.Eventually(t, "only an empty tree is left", func() bool {
		s.sync()
		return len(s.s3.Objects(prefix+"/data")) == 0 && len(s.s3.Objects(prefix+"/pages")) == 1
	})
	files{}.in(t, s.export(0))
}

func TestTwoClustersCannotWriteOnePrefix(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.write("/t/f", []byte("first"))
	s.add()
	other := join(t, s.s3, tc.Flags{})
	other.Run("mkdir", "/u")
	other.fails("belongs to cluster", "cloud", "add", "/u", url, "--endpoint", s.s3.Endpoint)
	other.fails("--take-over", "cloud", "restore", url, "/t", "--endpoint", s.s3.Endpoint)
	other.fails("no such file", "stat", "/t")
	s.Run("mkdir", "/u")
	s.fails("in this cluster", "cloud", "add", "/u", url, "--endpoint", s.s3.Endpoint)

	// The old owner is in the middle of a run, and has checked that the prefix is its own.
	s.write("/t/f", []byte("second"))
	reached := s.s3.Hold("PUT /runs/", false)
	wait := s.Background("cloud", "sync", "/t")
	<-reached
	other.Run("cloud", "restore", url, "/t", "--endpoint", s.s3.Direct, "--take-over")
	s.s3.Heal()
	if stderr, status := wait(); status != 1 || !strings.Contains(stderr, "taken the prefix over") {
		t.Fatalf("the old owner's run: status %d: %s", status, stderr)
	}
	tc.Equal(t, "state", s.log().State, "displaced")
	s.fails("taken the prefix over", "cloud", "release", "/t")
	s.holds("/t/f", []byte("second"))
	other.holds("/t/f", []byte("first"))
	other.write("/t/g", []byte("third"))
	other.sync()
	files{"f": []byte("first"), "g": []byte("third")}.in(t, s.export(0))
}

func TestAddChecksTheBucketAndHidesCredentials(t *testing.T) {
	s := newSite(t, tc.Flags{})
	add := []string{"cloud", "add", "/t", url, "--endpoint", s.s3.Endpoint}
	said := s.fails("NoSuchBucket", "cloud", "add", "/t", "s3://absent/x", "--endpoint", s.s3.Endpoint)
	s.s3.Inject("", testbucket.Refuse(403, "AccessDenied", testbucket.AccessKey+" with "+testbucket.SecretKey+" may not"))
	said += s.fails("AccessDenied", add...)
	s.s3.Heal()

	// One gfsd has a wrong secret, and then the right one in a file.
	server, file := s.Servers[0], filepath.Join(t.TempDir(), "credentials")
	server.Stop()
	server.Prepare = func(cmd *exec.Cmd) {
		cmd.Env = append(os.Environ(), "AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=", "AWS_PROFILE=furrow", "AWS_SHARED_CREDENTIALS_FILE="+file)
	}
	server.Start()
	said += s.fails(`gfsd "s0": write `+url, add...)
	said += s.fails("no credentials", add...)
	credentials := "[default]\r\n[furrow]\r\naws_access_key_id = " + testbucket.AccessKey + "\r\naws_secret_access_key = " + testbucket.SecretKey
	tc.Check(t, os.WriteFile(file, []byte(credentials+"-wrong\r\n"), 0o600))
	said += s.fails("SignatureDoesNotMatch", add...)
	s.fails("in no cloud tree", "cloud", "log", "/t")
	tc.Check(t, os.WriteFile(file, []byte(credentials+"\r\n"), 0o600))
	s.add()

	s.write("/t/f", []byte("data"))
	s.s3.Inject("PUT /data/", testbucket.Refuse(403, "AccessDenied", testbucket.AccessKey+" may not"))
	said += s.fails("AccessDenied", "cloud", "sync", "/t") + s.Run("cloud", "log", "/t") + s.Run("status") + s.Meta.Output() + server.Output()
	if strings.Contains(said, testbucket.AccessKey) || strings.Contains(said, testbucket.SecretKey) {
		t.Fatalf("a credential shows in:\n%s", said)
	}
	if status := s.Run("status"); !strings.Contains(status, `cloud sync of "/t" is failing`) {
		t.Fatalf("status does not warn:\n%s", status)
	}
}

func TestBordersAndRemoval(t *testing.T) {
	s, ctx := newSite(t, tc.Flags{}), t.Context()
	data := tc.Bytes(1, 100_000)
	s.Run("mkdir", "-p", "/t/d/e", "/outside")
	s.write("/t/d/f", data)
	s.write("/outside/g", data)
	tc.Check(t, s.c.Link(ctx, "/outside/g", "/t/g"))
	s.add()
	for what, err := range map[string]error{
		"out": s.c.Rename(ctx, "/t/d/f", "/f"), "in": s.c.Rename(ctx, "/outside", "/t/o"), "a link out": s.c.Link(ctx, "/t/d/f", "/f"),
	} {
		if !errors.Is(err, syscall.EXDEV) {
			t.Errorf("%s: %v", what, err)
		}
	}
	s.fails("do not nest", "cloud", "add", "/t/d", testbucket.URL("other"), "--endpoint", s.s3.Endpoint)
	s.fails("do not nest", "cloud", "add", "/", testbucket.URL("other"), "--endpoint", s.s3.Endpoint)
	s.fails("not empty", "cloud", "attach", url, "/outside", "--endpoint", s.s3.Endpoint)

	// A file that has a name outside from before is synced through either.
	s.write("/outside/g", []byte("changed"))
	s.Run("cloud", "release", "/t")
	tc.Same(t, "g", tc.Must(os.ReadFile(s.export(0)+"/g"))(t), []byte("changed"))
	s.fails("furrow cloud recall", "cloud", "remove", "/t")
	s.fails("not the top", "cloud", "remove", "/t/d")
	s.Run("cloud", "recall", "/t")
	s.Run("cloud", "remove", "/t")
	s.fails("in no cloud tree", "cloud", "sync", "/t")
	s.Run("mv", "/t/d/f", "/f")
	s.holds("/f", data)

	// The prefix is free, but its runs are not to be lost by a slip.
	s.fails("runs of an earlier tree", "cloud", "add", "/t", url, "--endpoint", s.s3.Endpoint)
	s.Run("cloud", "add", "/t", testbucket.URL("other"), "--endpoint", s.s3.Endpoint)
	s.Run("rm", "-r", "/t/d", "/t/g")
	s.fails("top of a cloud tree", "rm", "/t")
	other := join(t, s.s3, tc.Flags{})
	other.bring("restore")
	other.holds("/t/d/f", data)
}

func TestWindowsComeByThemselvesAndOverrunsAreSkipped(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.add("--window", "1s")
	reached := s.s3.Hold("PUT /data/", false)
	s.write("/t/f", []byte("data"))
	<-reached
	time.Sleep(2100 * time.Millisecond) // two windows
	if age := min(s.log().Age, s.Meta.Metric("cloud_unsynced_age_seconds")); age < 2 {
		t.Fatalf("the change is said to be %v s old", age)
	}
	tc.Equal(t, "snapshots during a run", s.Servers[0].Metric("gfsd_snapshots"), 1)
	s.s3.Heal()
	tc.Eventually(t, "the change is synced", func() bool { return s.log().Age == 0 })
	files{"f": []byte("data")}.in(t, s.export(0))
	s.noSnapshots()
	s.add("--window", never)
	log := s.log()
	i := slices.IndexFunc(log.Runs, func(r run) bool { return r.Data > 0 })
	if i < 0 || log.Runs[i].Cause != "window" || log.Runs[i+1].Outcome != "skipped" || log.Runs[i+1].Windows < 2 || log.Failed > 0 {
		t.Fatalf("the log lacks the run and the windows that it overran: %+v", log)
	}
	if want := 100 * (1 - float64(log.Skipped)/float64(log.Windows)); log.Success != want || s.Meta.Metric("cloud_copy_success_ratio") >= 1 {
		t.Fatalf("copy success is %v, want %v", log.Success, want)
	}
	if s.Meta.Metric("cloud_sync_delay_seconds_sum") < 2 {
		t.Fatal("the delay does not count the time that the run was held")
	}
	simulated := tc.Decode[struct{ Parameters map[string]float64 }](t, s.Run("cloud", "simulate", "/t", "--json", "--trials", "1", "--duration", "1h", "--fixed-cost", "3s"))
	if p := simulated.Parameters; p["file_size"] > 100 || p["writes_per_second"] <= 0 || p["writes_per_second"] >= 1 || p["fixed_cost_seconds"] != 3 {
		t.Fatalf("the simulation did not take the tree's parameters: %v", p)
	}
}

func TestBandwidthIsCapped(t *testing.T) {
	s := newSite(t, tc.Flags{Servers: 2})
	s.add("--bandwidth", "2MiB")
	s.write("/t/f", tc.Bytes(1, 4*mebibyte))
	// No machine is too slow for this: only too fast a run fails.
	if line := s.sync(); line.Data < 4*mebibyte || line.Upload < 1.9 {
		t.Fatalf("%d bytes took %v s", line.Data, line.Upload)
	}
}
