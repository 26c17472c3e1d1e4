#!/usr/bin/env -S python3 -B
"""Draws figures 5 to 9 of the Gfarm RDMA paper for Furrow, on this host's fabric.

  5  the client API, by block size
  6  the client API, by the number of processes
  7  a mount, with and without direct_io, by block size
  8  a mount, by the number of processes
  9  a mount with direct_io, by the number of processes

Each has lines for tcp and, where there is an active RDMA device or with --vm, for
static and dynamic registration. gfmd, one gfsd (data on tmpfs), the mount and the
clients are separate processes on one host. furrow bench thput does the work, with
a file of --size for each process, in 1 MiB blocks unless those vary. The lines take
turns, and each point is a median. Beside each PNG go its points, as JSON lines.
"""

import argparse
import json
import sys
from dataclasses import dataclass
from pathlib import Path

from cluster import Cluster, Result
from harness import FURROW, IN_VM, MIB, ROOT, Word, add_address, enter_vm, numbers, options, positive, rdma_device, run, start
from report import Samples, alternate

API, CACHED, DIRECT = "api", "", "direct_io"
ROUTES = {"tcp": ("tcp", "auto"), "static": ("rdma", "static"), "dynamic": ("rdma", "dynamic")}


@dataclass(frozen=True)
class Figure:
    title: str
    by: str
    interfaces: tuple[str, ...]


FIGURES = {
    "5": Figure("Client API", "block", (API,)),
    "6": Figure("Client API in parallel", "procs", (API,)),
    "7": Figure("Mount", "block", (CACHED, DIRECT)),
    "8": Figure("Mount in parallel", "procs", (CACHED,)),
    "9": Figure("Mount with direct_io in parallel", "procs", (DIRECT,)),
}


def measure(args: argparse.Namespace, by: str, route: str, interface: str) -> list[Result]:
    transport, registration = ROUTES[route]
    sweep = [f"{kib}k" for kib in args.blocks] if by == "block" else map(str, args.procs)
    with Cluster(address=args.address) as cluster:
        cluster.add_server(transport)
        target: list[Word] = ["--transport", transport, "--registration", registration]
        if interface != API:
            target = ["--posix", cluster.mount(f"transport={transport},registration={registration},{interface}")]
        return cluster.thput(*target, f"--{by}", ",".join(sweep), "--size", args.size * MIB)


def draw(args: argparse.Namespace, number: str, device: str | None) -> None:
    figure, samples = FIGURES[number], Samples()
    lines = [(route, interface) for route in (ROUTES if device else ["tcp"]) for interface in figure.interfaces]
    points: dict[tuple[str, str], dict[str, object]] = {}
    for route, interface in alternate(lines, args.rounds):
        label = f"{route} {DIRECT}" if interface == DIRECT else route
        for result in measure(args, figure.by, route, interface):
            row = f"{result['op']}, {result['block'] >> 10} KiB × {result['procs']}"
            samples.add(row, label, result["mb_per_s"])
            points[row, label] = {"label": label, "op": result["op"], "block": result["block"], "procs": result["procs"],
                                  "mb_per_s": samples.median(row, label)}
    text = "".join(f"{json.dumps(point)}\n" for point in points.values())
    path = args.out / f"figure{number}.png"
    title = f"{figure.title}: one host, {'soft-RoCE in a VM' if IN_VM else device or 'loopback'}"
    run(FURROW, "bench", "plot", "--by", figure.by, "--title", title, path, stdin=text)
    path.with_suffix(".jsonl").write_text(text)
    first, *others = dict.fromkeys(label for _, label in points)
    samples.print(f"{title}; MB/s, medians of {args.rounds} ({path})", [first, *others], [(other, first) for other in others])


def main() -> None:
    parser = options(__doc__, list(FIGURES))
    parser.add_argument("--out", type=Path, default="bin/figures", metavar="DIR", help="where the files go")
    parser.add_argument("--size", type=positive, default=32 if IN_VM else 256, help="MiB for each process; 32 in the VM")
    parser.add_argument("--blocks", type=numbers, default="4,16,64,256,1024,4096,16384", metavar="KIB,...", help="block sizes")
    parser.add_argument("--procs", type=numbers, default="1,2,4,6,9", metavar="N,...", help="numbers of processes")
    parser.add_argument("--vm", action="store_true", help="run in the soft-RoCE VM, which says nothing about hardware")
    add_address(parser)
    args = parser.parse_args()
    if args.vm and not IN_VM:
        if not args.out.resolve().is_relative_to(ROOT):
            parser.error("the VM sees only the source tree, so --out must be in it")
        sys.argv.append(f"--out={args.out.resolve().relative_to(ROOT)}")
        enter_vm()
    for number in args.rows:
        draw(args, number, rdma_device())


if __name__ == "__main__":
    start(main)
