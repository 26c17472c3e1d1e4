#!/usr/bin/env -S python3 -B
"""Compares gfmd's stores. Needs root.

Each measurement gets new servers with their default settings. All stores are under
--disk, and sync there; the gfsd is on tmpfs. "standby" is PostgreSQL with a synchronous
one, and etcd has three members. The stores take turns, and the table gives medians.

The load is bench/internal/create: --clients clients in one process, each with its own
connection and directory, make files with random names of 16 bytes, one at a time.

  create    open with O_CREAT|O_EXCL for writing, and close, for --seconds
  mknod     the same with one call for each file, which leaves the store the largest share
  takeover  four clients create, lock, write and close, and a second gfmd stands by. The
            figure is the longest that one file took when the active gfmd was killed, when
            it was stopped with its sockets open, and when etcd's leader was killed
  size      once: --files files of 100 bytes, each with one chunk. "In use" is from furrow
            status, or Pebble's tables after a restart; "packed" is after VACUUM FULL, or
            etcd's compaction and defragmentation. Logs are not counted
"""

import argparse
import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypedDict

from cluster import Cluster, stop
from databases import Database, Etcd, Postgres, wait_until
from harness import ROOT, Failure, Word, add_subset, isolate, options, positive, run, start
from report import Samples, alternate

LOAD = ROOT / "bin/bench-create"
STORES: dict[str, Callable[[Path], Database | None]] = {
    "pebble": lambda _: None,
    "postgres": lambda disk: Postgres(disk, standby=False),
    "standby": lambda disk: Postgres(disk, standby=True),
    "etcd": Etcd,
}


class Load(TypedDict):
    files: int
    seconds: float
    longest: float


class Site(Cluster):
    """A cluster on one of the stores, with a gfsd."""

    def __init__(self, database: Database | None, disk: Path) -> None:
        self.flags = ["--store", database.url] if database else []
        super().__init__(disk, flags=self.flags)
        self.database = database

    def add_gfmd(self, name: str) -> subprocess.Popen[str]:
        return self._serve(["gfmd", "--dir", self.dir / name, "--listen", f"{self.address}:0", *self.flags])

    def load(self, *words: Word, meanwhile: Callable[[], None] = lambda: None) -> Load:
        with subprocess.Popen([LOAD, *map(str, words)], env={**os.environ, "FURROW_CONFIG": str(self.config)},
                              text=True, stdout=subprocess.PIPE) as process:
            if process.stdout and process.stdout.readline():
                meanwhile()
            out, _ = process.communicate()
        if process.returncode != 0:
            raise Failure("a client failed")
        result: Load = json.loads(out)
        return result


@contextmanager
def site(store: str, disk: Path) -> Iterator[Site]:
    with ExitStack() as stack:
        if database := STORES[store](disk):
            stack.enter_context(database).start()
        cluster = stack.enter_context(Site(database, disk))
        (data := cluster.dir / "s0").mkdir()
        run("mount", "-t", "tmpfs", "tmpfs", data)
        cluster.callback(run, "umount", data)
        cluster.add_server()
        os.sync()
        yield cluster


def create(row: str, store: str, samples: Samples, args: argparse.Namespace) -> None:
    with site(store, args.disk) as cluster:
        made = cluster.load("-clients", args.clients, "-duration", f"{args.seconds}s", f"-mknod={row == 'mknod'}")
        samples.add(f"{row}: files a second", store, made["files"] / made["seconds"])


def takeover(store: str, samples: Samples, args: argparse.Namespace) -> None:
    faults = {"gfmd killed": signal.SIGKILL, "gfmd stopped": signal.SIGSTOP}
    for row in [*faults, "etcd's leader killed"] if store == "etcd" else faults:
        with site(store, args.disk) as cluster:
            cluster.add_gfmd("standby")
            victim = cluster.database.leader() if row not in faults and isinstance(cluster.database, Etcd) else cluster.gfmd

            def strike() -> None:
                time.sleep(1.5)  # the gfsd has heard of the standby by then
                if victim:
                    victim.send_signal(faults.get(row, signal.SIGKILL))

            made = cluster.load("-clients", 4, "-size", 100, "-duration", "2s", meanwhile=strike)
            samples.add(f"{row}: pause (s)", store, made["longest"])
            cluster.gfmd.send_signal(signal.SIGCONT)


def size(store: str, samples: Samples, args: argparse.Namespace) -> None:
    with site(store, args.disk) as cluster:
        cluster.load("-clients", args.clients, "-size", 100, "-files", args.files)
        newest = [f"/{client}/{cluster.furrow('ls', f'/{client}').split()[-1]}" for client in range(args.clients)]
        wait_until("the chunks are sealed", lambda: all(
            chunk["sealed"] for path in newest for chunk in json.loads(cluster.furrow("where", "--json", path))["chunks"]))
        time.sleep(5)  # for the rest of that pass, and for status to follow
        if cluster.database:
            used = json.loads(cluster.furrow("status", "--json"))["store"]["used_bytes"]
            stop(cluster.gfmd)
            samples.add("bytes a file, packed", store, cluster.database.packed_bytes() / args.files)
        else:
            stop(cluster.gfmd)
            stop(cluster.add_gfmd("gfmd"))
            used = sum(table.stat().st_size for table in (cluster.dir / "gfmd/meta").glob("*.sst"))
        samples.add("bytes a file, in use", store, used / args.files)


def main() -> None:
    parser = options(__doc__, ["create", "mknod", "takeover", "size"])
    add_subset(parser, "--stores", list(STORES))
    parser.add_argument("--clients", type=positive, default=64, help="clients of create, mknod and size")
    parser.add_argument("--seconds", type=positive, default=8, help="length of each round of create and mknod")
    parser.add_argument("--files", type=positive, default=50_000, help="files for size")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"), metavar="DIR", help="where the stores go")
    args = parser.parse_args()
    isolate()
    run("go", "build", "-C", ROOT, "-o", LOAD, "./bench/internal/create")
    samples = Samples()
    for store in alternate(args.stores, args.rounds):
        for row in ("create", "mknod"):
            if row in args.rows:
                create(row, store, samples, args)
        if "takeover" in args.rows and store in ("standby", "etcd"):
            takeover(store, samples, args)
    for store in args.stores:
        if "size" in args.rows and store != "standby":
            size(store, samples, args)
    samples.print(f"Stores on {args.disk}; medians of {args.rounds}", args.stores,
                  [(store, "pebble") for store in args.stores if store != "pebble" and "pebble" in args.stores])


if __name__ == "__main__":
    start(main)
