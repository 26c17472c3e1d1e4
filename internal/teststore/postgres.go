package teststore

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// Replication says what standby PostgreSQL has.
type Replication int

// The kinds of standby.
const (
	NoStandby Replication = iota
	Synchronous
	Asynchronous
)

// PostgresOptions adjusts StartPostgres.
type PostgresOptions struct {
	Standby Replication
	// Password, if set, is required of the user furrow, and so is TLS.
	Password string
}

// Postgres is a primary, and perhaps its standby. The user furrow owns the stores,
// and is no superuser.
type Postgres struct {
	// Primary and Standby are the roles that they started in.
	Primary, Standby *PostgresServer
	// Certificate is set if a password is.
	Certificate Certificate
}

// PostgresServer is one server.
type PostgresServer struct {
	Address string
	t       testing.TB
	process *tc.Process
}

// StartPostgres returns once the servers take connections.
func StartPostgres(t testing.TB, o PostgresOptions) *Postgres {
	t.Helper()
	p, dir, who := new(Postgres), tc.TempDir(t, true), account(t)
	prepare := func(cmd *exec.Cmd) {
		// SIGQUIT is the one signal on which the server does not wait for its clients.
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: who, Pdeathsig: syscall.SIGQUIT}
	}
	run := func(program string, args ...string) {
		process := tc.NewProcess(t, append([]string{postgresProgram(t, program)}, args...)...)
		process.Prepare = prepare
		if process.Launch(); process.Wait() != 0 {
			t.Fatalf("%s: %s", program, process.Output())
		}
	}
	addresses := []string{freeAddress(t), freeAddress(t)}
	access := "host all,replication postgres 127.0.0.0/8 trust\n"
	settings := []string{"-c", "unix_socket_directories=", "-c", "hba_file=" + filepath.Join(dir, "hba"), "-c", "shared_buffers=32MB",
		"-c", "max_wal_size=64MB", "-c", "wal_keep_size=16MB", "-c", "dynamic_shared_memory_type=mmap", "-c", "wal_retrieve_retry_interval=100ms"}
	owned := []string{dir}
	if o.Password == "" {
		access += "host all furrow 127.0.0.0/8 trust\n"
	} else {
		access += "hostssl all furrow 127.0.0.0/8 scram-sha-256\n"
		p.Certificate = NewCertificate(t, dir, addresses...)
		settings = append(settings, "-c", "ssl=on", "-c", "ssl_cert_file="+p.Certificate.Cert, "-c", "ssl_key_file="+p.Certificate.Key)
		owned = append(owned, p.Certificate.Key)
	}
	tc.Check(t, os.WriteFile(filepath.Join(dir, "hba"), []byte(access), 0o644))
	for i := 0; who != nil && i < len(owned); i++ {
		tc.Check(t, os.Chown(owned[i], int(who.Uid), int(who.Gid)))
	}
	start := func(data, address string) *PostgresServer {
		host, port, _ := net.SplitHostPort(address)
		s := &PostgresServer{Address: address, t: t}
		s.process = tc.NewProcess(t, append([]string{postgresProgram(t, "postgres"), "-D", data, "-h", host, "-p", port}, settings...)...)
		s.process.Prepare = prepare
		t.Cleanup(func() {
			if s.process.Running() {
				s.signal(syscall.SIGCONT)
				s.process.Signal(syscall.SIGQUIT)
				s.process.Wait()
			}
		})
		s.Start()
		return s
	}
	run("initdb", "-D", "primary", "-U", "postgres", "-A", "trust", "--no-sync", "--no-locale", "--wal-segsize=4")
	p.Primary = start("primary", addresses[0])
	p.Primary.Exec("CREATE USER furrow PASSWORD '" + strings.ReplaceAll(o.Password, "'", "''") + "'")
	if o.Standby != NoStandby {
		run("pg_basebackup", "-d", p.Primary.adminURL(), "-D", "standby", "-R", "--no-sync", "-c", "fast")
		p.Standby = start("standby", addresses[1])
		state := "async"
		if o.Standby == Synchronous {
			state = "sync"
			p.Primary.Exec("ALTER SYSTEM SET synchronous_standby_names = '*'")
			p.Primary.Exec("SELECT pg_reload_conf()")
		}
		tc.Eventually(t, "the standby streams", func() bool {
			return p.Primary.Exec("SELECT FROM pg_stat_replication WHERE state = 'streaming' AND sync_state = '"+state+"'") == 1
		})
	}
	return p
}

// NewStore makes a schema, and returns a --store for it that names all servers.
// It has no password.
func (p *Postgres) NewStore() string {
	p.Primary.t.Helper()
	name, hosts := storeName(), p.Primary.Address
	p.Primary.Exec("CREATE SCHEMA " + name + " AUTHORIZATION furrow")
	if p.Standby != nil {
		hosts += "," + p.Standby.Address
	}
	return fmt.Sprintf("postgres://furrow@%s/postgres?search_path=%s", hosts, name)
}

func (s *PostgresServer) adminURL() string {
	return "postgres://postgres@" + s.Address + "/postgres?sslmode=disable"
}

func (s *PostgresServer) try(statement string) (rows int64, err error) {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, s.adminURL())
	if err != nil {
		return 0, err
	}
	defer conn.Close(ctx)
	tag, err := conn.Exec(ctx, statement)
	return tag.RowsAffected(), err
}

// Exec runs a statement as the superuser, and returns the number of its rows.
func (s *PostgresServer) Exec(statement string) int64 {
	s.t.Helper()
	return tc.Must(s.try(statement))(s.t)
}

// Start starts a server that has been killed.
func (s *PostgresServer) Start() {
	s.t.Helper()
	tc.Eventually(s.t, "PostgreSQL takes connections", func() bool {
		// It refuses to start until the last of its killed processes has been reaped.
		if !s.process.Running() {
			s.process.Launch()
		}
		_, err := s.try("SELECT")
		return err == nil
	})
}

// signal stops the server's first process, so that it starts no more, and signals
// all of them.
func (s *PostgresServer) signal(signal syscall.Signal) {
	s.process.Signal(syscall.SIGSTOP)
	// Reading stat would wait for a process that is in exec, and that may be closing
	// a file on a mount whose gfmd waits for this server.
	statuses, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range statuses {
		status, _ := os.ReadFile(path)
		if pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path))); bytes.Contains(status, fmt.Appendf(nil, "\nPPid:\t%d\n", s.process.PID())) {
			_ = syscall.Kill(pid, signal) // it may have ended
		}
	}
	s.process.Signal(signal)
}

// Kill is kill -9 of all the server's processes.
func (s *PostgresServer) Kill() {
	s.signal(syscall.SIGKILL)
	s.process.Wait()
}

// Pause stops all the server's processes, and leaves their sockets open.
func (s *PostgresServer) Pause() { s.signal(syscall.SIGSTOP) }

// Promote makes a standby the primary.
func (s *PostgresServer) Promote() {
	s.t.Helper()
	if s.Exec("SELECT WHERE pg_promote(true, 120)") != 1 {
		s.t.Fatal("the standby was not promoted")
	}
}
