#!/usr/bin/env -S python3 -B
"""Measures what the number of files costs gfmd on Pebble. Needs root.

Each number of --files gets a cluster of its own under --disk, with directories of
1,000 files. gfmd/internal/crowd makes their records with gfmd's own code. Each file
has one sealed chunk on record, but no data is stored or read. A store is read into the
kernel's page cache before each turn.

Each gfmd first opens a million files untimed, so one with no more than that has all
of them in its caches, as far as they fit. The clusters take turns, one stopped by SIGSTOP while the
other runs, and the table gives medians. Every call goes from the client library to
gfmd, for a file chosen at random among all.

  lookup  a name, with its attributes
  open    open for reading, which gives the first chunk's layout, and close
  create  new files; then their removal
  list    a directory with all attributes

Start is the time from a kill -9 until the next gfmd is ready, after the rows have run.
Peak resident memory covers the warming and all the rows.
"""

import argparse
import json
import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cluster import Cluster, peak_rss_mib, stop
from harness import MIB, ROOT, Failure, Word, isolate, numbers, options, run, start
from report import Samples, alternate

CROWD = ROOT / "bin/bench-crowd"


class Crowd(Cluster):
    """A cluster whose directory may be filled already, and stays."""

    def __init__(self, parent: Path, files: int, samples: Samples) -> None:
        ExitStack.__init__(self)
        self.dir, self.address, self.servers, self.mounts = parent / str(files), "127.0.0.1", [], {}
        self.config = self.dir / "gfmd/cluster.toml"
        self.files, self.samples, self.name = files, samples, f"{files:,} files"

    def start_meta(self) -> None:
        # The other cluster's turn is no reason to give this one's gfsd up.
        self.gfmd = self._serve(["gfmd", "--dir", self.config.parent, "--listen", f"{self.address}:0", "--server-lease", "10m"])

    def prepare(self) -> None:
        self.start_meta()
        self.add_server()
        stop(self.gfmd)
        run(CROWD, "-fill", self.config.parent, "-files", self.files)
        self.start_meta()
        for first in range(0, min(self.files, 1_000_000), 200_000):
            self.crowd("-op", "warm", "-first", first, "-clients", 32)
        self.gfmd.send_signal(signal.SIGSTOP)
        self.callback(self.gfmd.send_signal, signal.SIGCONT)

    def crowd(self, *words: Word) -> str:
        return run(CROWD, "-files", self.files, *words, env={"FURROW_CONFIG": str(self.config)})

    @contextmanager
    def turn(self) -> Iterator[None]:
        self.gfmd.send_signal(signal.SIGCONT)
        for file in (self.config.parent / "meta").glob("*.sst"):
            with suppress(FileNotFoundError):  # a compaction has replaced it
                file.read_bytes()
        deadline = time.monotonic() + 20
        while json.loads(self.furrow("status", "--json"))["servers"][0]["state"] != "up":
            if time.monotonic() > deadline:
                raise Failure("the gfsd does not come back")
            time.sleep(0.05)
        yield
        self.gfmd.send_signal(signal.SIGSTOP)

    def measure(self, args: argparse.Namespace) -> None:
        with self.turn():
            for op in args.rows:
                for clients in args.clients:
                    for line in self.crowd("-op", op, "-clients", clients, "-time", f"{args.seconds}s").splitlines():
                        name, rate = line.split()
                        self.samples.add(f"{name}, {clients} calling (/s)", self.name, float(rate))

    def finish(self, rounds: int) -> None:
        self.samples.add("gfmd peak RSS (MiB)", self.name, peak_rss_mib(self.gfmd))
        for _ in range(rounds):
            started = time.perf_counter()
            self.gfmd.kill()
            self.gfmd.wait()
            self.start_meta()
            self.samples.add("start (s)", self.name, time.perf_counter() - started)
        stop(self.gfmd)
        self.samples.add("store (MiB)", self.name, sum(f.stat().st_size for f in (self.config.parent / "meta").iterdir()) / MIB)


def main() -> None:
    parser = options(__doc__, ["lookup", "open", "create", "list"])
    parser.add_argument("--files", type=numbers, default="1000000,10000000", metavar="N,...", help="sizes of the cluster, in whole thousands")
    parser.add_argument("--clients", type=numbers, default="1,32", metavar="N,...", help="how many call, each once at a time")
    parser.add_argument("--seconds", type=float, default=1, help="the length of a measurement")
    parser.add_argument("--disk", type=Path, default="/var/tmp", metavar="DIR", help="where the clusters go: 2 GiB for ten million files")
    parser.add_argument("--keep", action="store_true", help="leave the clusters in DIR, and use those that are there")
    args = parser.parse_args()
    if any(files % 1000 for files in args.files):
        parser.error("--files must be whole thousands")
    isolate()
    run("go", "build", "-C", ROOT, "-o", CROWD, "./gfmd/internal/crowd")
    samples = Samples()
    with ExitStack() as stack:
        parent = args.disk if args.keep else Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="furrow-bench-", dir=args.disk)))
        crowds = [stack.enter_context(Crowd(parent.absolute(), files, samples)) for files in args.files]
        for crowd in crowds:
            crowd.prepare()
        for crowd in alternate(crowds, args.rounds):
            crowd.measure(args)
        for crowd in crowds:
            crowd.finish(args.rounds)
    first, *others = (crowd.name for crowd in crowds)
    samples.print(f"Calls to gfmd on Pebble; medians of {args.rounds}", [first, *others], [(other, first) for other in others])


if __name__ == "__main__":
    start(main)
