"""Throw-away PostgreSQL and etcd servers with their default settings, for gfmd's --store.

They use fixed ports, so call harness.isolate first.
"""

import json
import shutil
import signal
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

from harness import Failure, Word, run

PATIENCE_SECONDS = 120


def wait_until(what: str, done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            if done():
                return
        except (Failure, OSError):
            pass  # the server is still starting
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting until {what}")
        time.sleep(0.05)


class Database(ExitStack):
    """Closing it ends its servers, and removes their data."""

    url = ""

    def __init__(self, parent: Path) -> None:
        super().__init__()
        self.dir = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="furrow-bench-", dir=parent.absolute())))
        self.dir.chmod(0o755)

    def serve(self, ending: signal.Signals, *words: Word) -> subprocess.Popen[bytes]:
        process = self.enter_context(subprocess.Popen([str(word) for word in words], start_new_session=True, cwd=self.dir,
                                                      stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        self.callback(process.send_signal, ending)
        return process

    def start(self) -> None:
        raise NotImplementedError

    def packed_bytes(self) -> int:
        """Frees what old versions of records take, and returns the size of one copy."""
        raise NotImplementedError


class Postgres(Database):
    url = "postgres://postgres@127.0.0.1:5432,127.0.0.1:5433/postgres"

    def __init__(self, parent: Path, standby: bool) -> None:
        super().__init__(parent)
        self.standby = standby

    @staticmethod
    def program(name: str) -> list[Word]:
        found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
        return ["setpriv", "--reuid=nobody", "--regid=65534", "--clear-groups", found[-1] if found else name]

    def sql(self, statement: str) -> str:
        return run("psql", "-XAt", "-h", "127.0.0.1", "-U", "postgres", "-c", statement).strip()

    def start(self) -> None:
        def serve(name: str, port: int) -> None:
            self.serve(signal.SIGQUIT, *self.program("postgres"), "-D", self.dir / name, "-p", port, "-k", "")

        shutil.chown(self.dir, "nobody")
        run(*self.program("initdb"), "-D", self.dir / "primary", "-U", "postgres", "-A", "trust", "--no-locale", "--no-sync")
        serve("primary", 5432)
        wait_until("PostgreSQL has started", lambda: self.sql("SELECT 1") == "1")
        if self.standby:
            run(*self.program("pg_basebackup"), "-h", "127.0.0.1", "-U", "postgres", "-D", self.dir / "standby", "-R", "-c", "fast", "--no-sync")
            serve("standby", 5433)
            self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
            self.sql("SELECT pg_reload_conf()")
            wait_until("the standby streams", lambda: self.sql("SELECT sync_state FROM pg_stat_replication") == "sync")

    def packed_bytes(self) -> int:
        self.sql("VACUUM FULL furrow_records")
        return int(self.sql("SELECT pg_total_relation_size('furrow_records')"))


class Etcd(Database):
    ports = (2379, 2479, 2579)
    url = "etcd://" + ",".join(f"127.0.0.1:{port}" for port in ports)

    def start(self) -> None:
        cluster = ",".join(f"m{port}=http://127.0.0.1:{port + 1}" for port in self.ports)
        self.members = {port: self.serve(
            signal.SIGKILL, "etcd", "--name", f"m{port}", "--initial-cluster", cluster,
            "--listen-client-urls", f"http://127.0.0.1:{port}", "--advertise-client-urls", f"http://127.0.0.1:{port}",
            "--listen-peer-urls", f"http://127.0.0.1:{port + 1}", "--initial-advertise-peer-urls", f"http://127.0.0.1:{port + 1}",
        ) for port in self.ports}
        wait_until("etcd has a leader", lambda: self.leader() is not None)

    @staticmethod
    def post(port: int, path: str, request: Mapping[str, object]) -> bytes:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}/v3/{path}", json.dumps(request).encode(), PATIENCE_SECONDS) as reply:
            return bytes(reply.read())

    def leader(self) -> subprocess.Popen[bytes] | None:
        for port, member in self.members.items():
            status = json.loads(self.post(port, "maintenance/status", {}))
            if status.get("leader") == status["header"]["member_id"]:
                return member
        return None

    def packed_bytes(self) -> int:
        port = self.ports[0]
        revision = json.loads(self.post(port, "kv/put", {"key": "AA=="}))["header"]["revision"]
        self.post(port, "kv/compaction", {"revision": revision, "physical": True})
        self.post(port, "maintenance/defragment", {})
        return int(json.loads(self.post(port, "maintenance/status", {}))["dbSize"])
