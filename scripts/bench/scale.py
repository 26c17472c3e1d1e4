#!/usr/bin/env -S python3 -B
"""Measures how Furrow scales with servers, clients and file size. Needs root.

Servers and clients are separate processes in private namespaces, over TCP, with
one replica. furrow bench thput does the work, in 1 MiB calls by default. Each
measurement gets a fresh cluster, the contenders take turns, and the tables give medians.

  servers  one client and one file, over four gfsd and over one, on tmpfs. Each gfsd
           is in a network namespace behind a veth pair, both ends of which tbf
           limits to --rate
  clients  so many client processes at once on one gfsd, on tmpfs, sharing --total
           between them: their total speed, and the gfsd's peak resident memory
  shared   four mounts write a quarter of --total each with dd, in 1 MiB calls: as disjoint
           ranges of one file, and as a file each; one gfsd, on tmpfs
  stream   a short and a long file written and read on disk: the peak resident
           memory of the client, the gfsd and the gfmd
"""

import argparse
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cluster import Cluster, peak_rss_mib
from harness import MIB, Failure, isolate, numbers, options, positive, run, start
from report import Samples, alternate, figure, print_table

GFMD_ADDRESS = "192.0.2.254"
MANY = 4


def limited_link(n: int, rate: str) -> tuple[str, str]:
    """Makes a namespace behind a limited link, and returns its address and name."""
    name, near, far = f"gfsd{n}", f"192.0.2.{4 * n + 1}", f"192.0.2.{4 * n + 2}"
    run("ip", "netns", "add", name)
    run("ip", "link", "add", name, "type", "veth", "peer", "name", name, "netns", name)
    for side, address in (([], near), (["-n", name], far)):
        run("ip", *side, "address", "add", f"{address}/30", "dev", name)
        run("ip", *side, "link", "set", name, "up")
        run("tc", *side, "qdisc", "add", "dev", name, "root", "tbf", "rate", rate, "burst", "256kb", "latency", "50ms")
    run("ip", "-n", name, "link", "set", "lo", "up")
    run("ip", "-n", name, "route", "add", "default", "via", near)
    return far, name


def servers(args: argparse.Namespace) -> None:
    run("ip", "address", "add", f"{GFMD_ADDRESS}/32", "dev", "lo")
    links, samples = [limited_link(n, args.rate) for n in range(MANY)], Samples()
    blocks = ",".join(f"{kib}k" for kib in args.blocks)
    for chunk in args.chunk:
        for count in alternate([1, MANY], args.rounds):
            with Cluster(address=GFMD_ADDRESS) as cluster:
                for address, namespace in links[:count]:
                    cluster.add_server(address=address, namespace=namespace)
                cluster.furrow("policy", "set", "/", f"chunk_size={chunk}MiB")
                for result in cluster.thput("--transport", "tcp", "--size", args.size * MIB, "--block", blocks):
                    row = f"{result['op']}, {chunk} MiB chunks, {result['block'] >> 10} KiB calls"
                    samples.add(row, f"{count} gfsd", result["mb_per_s"])
    one, many = "1 gfsd", f"{MANY} gfsd"
    samples.print(f"MB/s of one {args.size} MiB file, over links of {args.rate}; medians of {args.rounds}", [one, many], [(many, one)])


def clients(args: argparse.Namespace) -> None:
    samples, memory = Samples(), "gfsd peak RSS (MiB)"
    for procs in alternate(args.procs, args.rounds):
        with Cluster() as cluster:
            gfsd = cluster.add_server()
            for result in cluster.thput("--transport", "tcp", "--procs", procs, "--size", max(args.total // procs, 1) * MIB):
                samples.add(result["op"], str(procs), result["mb_per_s"])
            samples.add(memory, str(procs), peak_rss_mib(gfsd))
    counts = [str(procs) for procs in args.procs]
    print_table(f"Clients at once on one gfsd, {args.total} MiB in all; medians of {args.rounds}",
                ["clients", "write MB/s", "of the best", "read MB/s", "of the best", memory],
                ([n, *(figure(value) for op in ("write", "read") for value in (samples.median(op, n), samples.ratio(op, n, counts))),
                  figure(samples.median(memory, n))] for n in counts))


def shared(args: argparse.Namespace) -> None:
    samples, share = Samples(), args.total // MANY
    one, apart = "one file", "a file each"
    for way in alternate([one, apart], args.rounds):
        with Cluster() as cluster:
            cluster.add_server()
            mounts = [cluster.mount("transport=tcp") for _ in range(MANY)]

            def write(n: int, mount: Path, name: str) -> None:
                run("dd", "if=/dev/zero", f"of={mount}/{name}", "bs=1M", f"count={share}", f"seek={n * share}", "conv=notrunc", "status=none")

            names = ["f" if way == one else f"f{n}" for n in range(MANY)]
            started = time.perf_counter()
            with ThreadPoolExecutor(MANY) as writers:
                list(writers.map(write, range(MANY), mounts, names))
            samples.add("write", way, MANY * share * MIB / 1e6 / (time.perf_counter() - started))
    samples.print(f"MB/s of {MANY} mounts at once; medians of {args.rounds}", [apart, one], [(one, apart)])


def stream(args: argparse.Namespace) -> None:
    if shutil.disk_usage(args.disk).free < (max(args.streams) + 2048) * MIB:
        raise Failure(f"{args.disk} lacks room for {max(args.streams)} MiB; name another with --disk")
    samples, names = Samples(), {size: f"{size} MiB" for size in args.streams}
    for size in alternate(args.streams, args.rounds):
        with Cluster(args.disk) as cluster:
            gfsd = cluster.add_server()
            results = cluster.thput("--transport", "tcp", "--size", size * MIB, "--warm=false")
            samples.add("client peak RSS (MiB)", names[size], results[-1]["peak_rss_bytes"] / MIB)
            samples.add("gfsd peak RSS (MiB)", names[size], peak_rss_mib(gfsd))
            samples.add("gfmd peak RSS (MiB)", names[size], peak_rss_mib(cluster.gfmd))
            for result in results:
                samples.add(f"{result['op']} (MB/s)", names[size], result["mb_per_s"])
    first, *others = names.values()
    samples.print(f"One stream on disk; medians of {args.rounds}", [first, *others], [(other, first) for other in others])


def main() -> None:
    rows = {row.__name__: row for row in (servers, clients, shared, stream)}
    parser = options(__doc__, list(rows))
    parser.add_argument("--size", type=positive, default=512, help="servers: MiB in the file")
    parser.add_argument("--rate", default="1gbit", help="servers: each link's rate, as tc reads it")
    parser.add_argument("--chunk", type=numbers, default="4", metavar="MIB,...", help="servers: chunk sizes")
    parser.add_argument("--blocks", type=numbers, default="1024", metavar="KIB,...", help="servers: sizes of the calls")
    parser.add_argument("--procs", type=numbers, default="1,2,4,16,64,256", metavar="N,...", help="clients: how many")
    parser.add_argument("--total", type=positive, default=2048, help="clients, shared: MiB in all their files")
    parser.add_argument("--streams", type=numbers, default="2048,20480", metavar="MIB,...", help="stream: file sizes")
    parser.add_argument("--disk", type=Path, default="/var/tmp", metavar="DIR", help="stream: where the data goes")
    args = parser.parse_args()
    isolate()
    for row in args.rows:
        rows[row](args)


if __name__ == "__main__":
    start(main)
