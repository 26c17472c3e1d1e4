#!/usr/bin/env -S python3 -B
"""Measures what a very large directory costs on a mount. Needs root.

Each number of --files gets a cluster of its own (gfmd, gfsd and the mount as
separate processes, on tmpfs), with that many empty files in its top directory,
made by bench/internal/fill. The clusters take turns, and the table gives medians.

  cost  one thread creates --batch new files, which are removed again untimed, and
        stats as many random old ones that this mount has never looked up
  head  the time of `ls -f | head`
  scan  once, at the end: a full listing, and then a stat of every file, both counted

Peak resident memory is read last, so it covers the filling and all the rows.
"""

import argparse
import os
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cluster import TMPFS, Cluster, peak_rss_mib
from harness import ROOT, Failure, isolate, numbers, options, positive, run, start
from report import Samples, alternate


class Directory:
    """A filled directory, in its own cluster."""

    def __init__(self, cluster: Cluster, files: int, samples: Samples, args: argparse.Namespace) -> None:
        self.cluster, self.files, self.samples, self.batch = cluster, files, samples, args.batch
        self.name = f"{files:,} files"
        self.unseen = random.Random(files).sample(range(files), args.rounds * args.batch)
        cluster.add_server()
        fill = ROOT / "bin/bench-fill"
        run("go", "build", "-C", ROOT, "-o", fill, "./bench/internal/fill")
        with self.timed("filling (µs a file)", 1e6 / files):
            run(fill, "-files", files, env={"FURROW_CONFIG": str(cluster.config)})
        self.path = cluster.mount("transport=tcp")

    @contextmanager
    def timed(self, row: str, scale: float) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.samples.add(row, self.name, (time.perf_counter() - started) * scale)

    def cost(self) -> None:
        old = [f"{self.path}/f{self.unseen.pop()}" for _ in range(self.batch)]
        # Named after old files, so that they fall all over the directory's index.
        new = [f"{name}.new" for name in old]
        with self.timed("lookup (µs)", 1e6 / self.batch):
            for name in old:
                os.stat(name)
        with self.timed("create (µs)", 1e6 / self.batch):
            for name in new:
                os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
        for name in new:
            os.unlink(name)

    def head(self) -> None:
        with self.timed("`ls -f \\| head` (ms)", 1e3):
            self.count('ls -f "$0" | head', min(10, self.files + 2))

    def scan(self) -> None:
        with self.timed("full listing (µs a file)", 1e6 / self.files):
            self.count('ls -f "$0"', self.files + 2)
        with self.timed("stat of all (µs a file)", 1e6 / self.files):
            self.count('find "$0" -type f -size 0', self.files)

    def count(self, command: str, want: int) -> None:
        if (got := int(run("sh", "-c", f"{command} | wc -l", self.path))) != want:
            raise Failure(f"{command} gave {got} lines, not {want}")

    def memory(self) -> None:
        self.samples.add("gfmd peak RSS (MiB)", self.name, peak_rss_mib(self.cluster.gfmd))
        self.samples.add("mount peak RSS (MiB)", self.name, peak_rss_mib(self.cluster.mounts[self.path]))


def main() -> None:
    parser = options(__doc__, ["cost", "head", "scan"])
    parser.add_argument("--files", type=numbers, default="100000,1000000", metavar="N,...", help="sizes of the directory")
    parser.add_argument("--batch", type=positive, default=2000, help="creates and lookups in each round")
    parser.add_argument("--disk", type=Path, default=TMPFS, metavar="DIR", help="where the metadata goes")
    args = parser.parse_args()
    if args.rounds * args.batch > min(args.files):
        parser.error("--rounds times --batch must not exceed --files, as no name is looked up twice")
    isolate()
    samples = Samples()
    with ExitStack() as stack:
        directories = [Directory(stack.enter_context(Cluster(args.disk)), files, samples, args) for files in args.files]
        for directory in alternate(directories, args.rounds):
            if "cost" in args.rows:
                directory.cost()
            if "head" in args.rows:
                directory.head()
        for directory in directories:
            if "scan" in args.rows:
                directory.scan()
            directory.memory()
    first, *others = (directory.name for directory in directories)
    samples.print(f"One directory on a mount; medians of {args.rounds}", [first, *others], [(other, first) for other in others])


if __name__ == "__main__":
    start(main)
