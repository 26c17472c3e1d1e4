#!/usr/bin/env -S python3 -B
"""Compares Furrow with Gfarm, MooseFS and GlusterFS. Needs root.

Every measurement gets a fresh one-server cluster from with-fs: separate processes
in a private network namespace, default settings, one replica, data on tmpfs. The
systems take turns, and the tables give medians. MB is 10^6 bytes.

  api, api4k  one file written and read through the client library, in 1 MiB and
              4 KiB calls, open to close, over TCP: furrow bench thput against
              gfarm-thput.c
  shm         the same at 1 MiB on one host: Furrow's shm against Gfarm's direct
              access to the server's files
  seq, rand, small, tree
              fsbench on each mount, Furrow's with transport=tcp. Gfarm also runs
              seq with direct_io. The ratio is to the best peer of each row

--systems furrow runs Furrow alone, for tuning.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

from harness import FURROW, HERE, MIB, Word, add_subset, need_root, options, positive, run, start
from report import Samples, alternate, figure, print_table

API_ROWS = {"api": ("tcp", MIB), "api4k": ("tcp", 4096), "shm": ("shm", MIB)}
MOUNT_ROWS = ["seq", "rand", "small", "tree"]
SYSTEMS = ["furrow", "gfarm", "gfarm-direct_io", "moosefs", "glusterfs"]


def beside(args: argparse.Namespace, system: str, *command: Word, local: bool = False) -> list[str]:
    name, _, mount_options = system.partition("-")
    env = {"BENCH_OPTS": args.mount_options if name == "furrow" else mount_options, "BENCH_LOCAL": "1" if local else "",
           "BENCH_DISK": str(args.disk or ""), "FSBENCH_MIB": str(args.size), "FSBENCH_FILES": str(args.files)}
    return run(HERE / "with-fs", name, *command, env=env).splitlines()


def compare_libraries(args: argparse.Namespace, scratch: Path) -> None:
    rows = [API_ROWS[row] for row in args.rows if row in API_ROWS]
    systems = [system for system in args.systems if system in ("furrow", "gfarm")]
    gfarm_thput, samples = scratch / "gfarm-thput", Samples()
    if rows and "gfarm" in systems:
        run("cc", "-O2", "-o", gfarm_thput, HERE / "gfarm-thput.c", "-lgfarm")
    for transport, block in rows:
        for system in alternate(systems, args.rounds):
            if system == "furrow":
                lines = beside(args, system, FURROW, "bench", "thput", "--json", "--transport", transport,
                               "--block", block, "--size", args.size * MIB, local=transport == "shm")
                speeds = [(result["op"], result["mb_per_s"]) for result in map(json.loads, lines)]
            else:
                lines = beside(args, system, gfarm_thput, block, args.size, local=transport == "shm")
                speeds = [(op, float(value)) for op, value, _ in map(str.split, lines)]
            for op, speed in speeds:
                samples.add(f"{op}, {block >> 10} KiB, {transport}", system, speed)
    samples.print(f"Client library, MB/s; {conditions(args)}", systems, [("furrow", "gfarm")] if len(systems) == 2 else [])


def compare_mounts(args: argparse.Namespace) -> None:
    samples = Samples()
    for system in alternate(args.systems, args.rounds):
        rows = [row for row in args.rows if row in (["seq"] if system.endswith("direct_io") else MOUNT_ROWS)]
        if rows:
            lines = beside(args, system, "sh", "-c", 'exec "$0" "$BENCH_MOUNT" "$@"', HERE / "fsbench", *rows)
            for name, value, unit in map(str.split, lines):
                samples.add(f"{name} ({unit})", system, float(value))
    peers = [system for system in args.systems if system != "furrow"]
    ratios = {row: samples.ratio(row, "furrow", peers) for row in samples.rows}
    known = [ratio for ratio in ratios.values() if ratio]
    title = f"Mount; {conditions(args)}"
    if not known:
        samples.print(title, args.systems, [])
        return
    mean = [f"geometric mean of {len(known)}", *[""] * len(args.systems), figure(statistics.geometric_mean(known))]
    print_table(title, ["", *args.systems, "furrow / best peer"],
                [*(samples.cells(row, args.systems) + [figure(ratio)] for row, ratio in ratios.items()), mean])


def conditions(args: argparse.Namespace) -> str:
    return f"{args.size} MiB, on {'disk' if args.disk else 'tmpfs'}, medians of {args.rounds}"


def main() -> None:
    parser = options(__doc__, [*API_ROWS, *MOUNT_ROWS])
    add_subset(parser, "--systems", SYSTEMS)
    parser.add_argument("--size", type=positive, default=512, help="MiB in each large file")
    parser.add_argument("--files", type=positive, default=2000, help="number of small files")
    parser.add_argument("--disk", type=Path, metavar="DIR", help="keep the servers' data there, not on tmpfs")
    parser.add_argument("--mount-options", default="", help="further options for Furrow's mount")
    args = parser.parse_args()
    if args.size < 4:
        parser.error("--size must be at least 4, a MiB for each of rand's threads")
    need_root()
    with tempfile.TemporaryDirectory() as scratch:
        compare_libraries(args, Path(scratch))
    compare_mounts(args)


if __name__ == "__main__":
    start(main)
