#!/usr/bin/env -S python3 -B
"""Measures prefetching on a live cluster of eight gfsd. Needs root.

A node is a network namespace with a gfsd and one client process, behind a veth pair
that tbf limits to --rate each way. Each file has one replica, on a node picked at
random. A trace's jobs are dealt to the nodes in turn; each node runs its jobs one
after another, reads each file whole, and sleeps for the gaps in the trace. The first
third of the jobs only teaches. Response is a job's time in open, read and close, and
traffic is all bytes that reach the nodes, calls and headers included. Each measurement
gets a fresh cluster on tmpfs, the contenders take turns, and the tables give medians.
Each round generates its jobs from another seed. Only random runs mode off. Mode eager
is history with a copy on the second read: it shows how much of a gain is mere caching.

  jobs    the generated workload of furrow bench prefetch --help, over three days
  hungry  the same with no computing between files
  go      a trace that is recorded first, on a mount that holds Go's source: go build
          of eight packages, --builds times each in random order, with a warm build
          cache. The gaps include the time that the mount took. Each package is a
          job type, unless --one-type makes all builds one
  random  generated jobs that read from 2,000 files at random
  memory  the heap of one element over ten million accesses; no cluster
"""

import argparse
import json
import random
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypedDict

from cluster import TMPFS, Cluster, stop
from harness import FURROW, ROOT, Failure, add_subset, isolate, options, positive, run, start
from report import Samples, alternate

NODES = 8
GFMD_ADDRESS = "192.0.2.254"
PACKAGES = "encoding/json net/url text/template compress/gzip go/parser archive/tar regexp log/slog".split()
SEAL_SECONDS = 60


class Event(TypedDict):
    """The fields of a trace's line that matter here."""

    node: str
    job_type: str
    sequence: str
    file: int


def make_network(rate: str) -> None:
    run("ip", "link", "add", "switch", "type", "bridge")
    run("ip", "address", "add", f"{GFMD_ADDRESS}/24", "dev", "switch")
    run("ip", "link", "set", "switch", "up")
    for n in range(NODES):
        name = f"n{n}"
        run("ip", "netns", "add", name)
        run("ip", "link", "add", name, "master", "switch", "type", "veth", "peer", "name", name, "netns", name)
        run("ip", "-n", name, "address", "add", f"192.0.2.{n + 1}/24", "dev", name)
        run("ip", "-n", name, "link", "set", "lo", "up")
        for side in ([], ["-n", name]):
            run("ip", *side, "link", "set", name, "up")
            run("tc", *side, "qdisc", "add", "dev", name, "root", "tbf", "rate", rate, "burst", "32kb", "latency", "100ms")


def delivered() -> int:
    links = json.loads(run("ip", "-json", "-stats", "link", "show", "master", "switch"))
    return sum(link["stats64"]["tx"]["bytes"] for link in links)


class Trace:
    """A trace whose jobs have been dealt to the nodes."""

    def __init__(self, *words: str | int | Path) -> None:
        self.header, *lines = run(FURROW, "bench", "prefetch", "--print-trace", "--nodes", NODES, *words).splitlines()
        events: list[Event] = [json.loads(line) for line in lines]
        jobs = list(dict.fromkeys(event["sequence"] for event in events))
        teachers, holders = set(jobs[:len(jobs) // 3]), random.Random(1)
        self.teaching = [event for event in events if event["sequence"] in teachers]
        self.test = [event for event in events if event["sequence"] not in teachers]
        files = {event["file"]: event for event in events}.values()
        self.files: list[Event] = [{**event, "node": f"n{holders.randrange(NODES)}"} for event in files]
        self.about = f"{len(jobs)} jobs, {len(events)} opens of {len(self.files)} files"

    def replay(self, cluster: Cluster, events: Sequence[Event], *flags: str) -> list[str]:
        """Has all nodes go through their events at once, and returns what each printed."""
        def on_node(n: int) -> str:
            part = cluster.dir / f"n{n}.trace"
            part.write_text("\n".join([self.header, *(json.dumps(event) for event in events if event["node"] == f"n{n}")]))
            return run("ip", "netns", "exec", f"n{n}", FURROW, "--config", cluster.config, "bench", "replay", "--near", f"s{n}", *flags, part)

        with ThreadPoolExecutor(NODES) as nodes:
            return list(nodes.map(on_node, range(NODES)))


def counts(cluster: Cluster) -> Counter[str]:
    servers = json.loads(cluster.furrow("prefetch", "status", "--json"))["servers"]
    return Counter({name: sum(s[name] for s in servers) for name in ("opens", "hits", "late_hits")})


def await_seals(cluster: Cluster, trace: Trace) -> None:
    deadline = time.monotonic() + SEAL_SECONDS
    for event in {event["node"]: event for event in trace.files}.values():
        while not all(chunk["sealed"] for chunk in json.loads(cluster.furrow("where", "--json", f"/replay-{event['file']}"))["chunks"]):
            if time.monotonic() > deadline:
                raise Failure("the files were not sealed")
            time.sleep(0.1)


def compare(args: argparse.Namespace, title: str, from_seed: Callable[[int], Trace], modes: Sequence[str]) -> None:
    samples, traces = Samples(), [from_seed(args.seed + n) for n in range(args.rounds)]
    for turn, mode in enumerate(alternate(modes, args.rounds)):
        trace = traces[turn // len(modes)]
        flags = ["--prefetch", "history", "--prefetch-copy-after", "2"] if mode == "eager" else ["--prefetch", mode]
        with Cluster(address=GFMD_ADDRESS, flags=["--seal-after", "200ms"]) as cluster:
            for n in range(NODES):
                cluster.add_server("auto", f"192.0.2.{n + 1}", f"n{n}", [*flags, "--prefetch-pool", args.pool])
            trace.replay(cluster, trace.files, "--load")
            await_seals(cluster, trace)
            trace.replay(cluster, trace.teaching)
            bytes_before, before = delivered(), counts(cluster)
            jobs = [job for output in trace.replay(cluster, trace.test) for job in json.loads(output)]
            traffic, counted = delivered() - bytes_before, counts(cluster) - before
        samples.add("mean response (ms)", mode, 1e3 * statistics.mean(job["response_seconds"] for job in jobs))
        samples.add("mean run time (ms)", mode, 1e3 * statistics.mean(job["run_seconds"] for job in jobs))
        samples.add("traffic (MB)", mode, traffic / 1e6)
        samples.add("hit ratio (%)", mode, 100 * counted["hits"] / max(counted["opens"], 1))
        samples.add("hits that were still arriving (%)", mode, 100 * counted["late_hits"] / max(counted["hits"], 1))
    samples.print(f"{title}: {traces[0].about}; links of {args.rate}, pools of {args.pool}; medians of {args.rounds}",
                  modes, [(mode, modes[0]) for mode in modes[1:]])


def generated(args: argparse.Namespace, *words: str) -> Callable[[int], Trace]:
    return lambda seed: Trace("--jobs", args.jobs, "--days", 3, "--file-size", args.file_size, "--seed", seed, *words)


def record_builds(builds: int, seed: int, trace: Path) -> None:
    real = Path(run("go", "env", "GOROOT").strip())
    with Cluster() as cluster:
        cluster.add_server()
        cluster.furrow("put", (real / "src").resolve(), "/src")
        root, mount = cluster.dir / "goroot", cluster.mount(f"trace={trace}")
        root.mkdir()
        for entry in real.iterdir():
            (root / entry.name).symlink_to(mount / "src" if entry.name == "src" else entry)
        env = {"CGO_ENABLED": "0", "GOTOOLCHAIN": "local", "GOFLAGS": ""}
        go = ["env", "-C", str(cluster.dir), str(real / "bin/go"), "build"]
        run(*go, *PACKAGES, env=env)
        for package in random.Random(seed).sample(PACKAGES * builds, len(PACKAGES) * builds):
            # Under a shell of its own, each build is a job of its own.
            run("sh", "-c", '"$@"; exit', "sh", *go, package, env={**env, "GOROOT": str(root), "FURROW_JOB_TYPE": package})
        stop(cluster.mounts[mount])


def recorded(args: argparse.Namespace) -> Callable[[int], Trace]:
    with tempfile.TemporaryDirectory(dir=TMPFS) as scratch:
        path = (args.trace or Path(scratch) / "trace").absolute()
        if not path.exists():
            record_builds(args.builds, args.seed, path)
        trace = Trace("--trace", path)
    if args.one_type:
        for event in (*trace.teaching, *trace.test):
            event["job_type"] = "go"
    return lambda _seed: trace


def main() -> None:
    parser = options(__doc__, ["jobs", "hungry", "go", "random", "memory"])
    parser.set_defaults(rounds=1)
    add_subset(parser, "--modes", ["off", "history", "eager", "paper", "extended"])
    parser.add_argument("--rate", default="100mbit", help="each link's rate, as tc reads it")
    parser.add_argument("--pool", default="32MiB", help="each node's pool")
    parser.add_argument("--jobs", type=positive, default=240, help="generated jobs")
    parser.add_argument("--file-size", default="256k", help="their mean file")
    parser.add_argument("--think", default="40ms", help="their mean computing after each file")
    parser.add_argument("--seed", type=positive, default=1, help="what they, and the order of the builds, come from")
    parser.add_argument("--builds", type=positive, default=4, help="go: builds of each package")
    parser.add_argument("--trace", type=Path, metavar="FILE", help="go: replay this trace; if there is none, record it there")
    parser.add_argument("--one-type", action="store_true", help="go: give all builds the same job type")
    args = parser.parse_args()
    isolate()
    make_network(args.rate)
    modes = [mode for mode in args.modes if mode != "off"] or args.modes
    if "jobs" in args.rows:
        compare(args, f"Generated jobs that compute for {args.think} a file", generated(args, "--think", args.think), modes)
    if "hungry" in args.rows:
        compare(args, "Generated jobs that do not compute", generated(args, "--think", "0s"), modes)
    if "go" in args.rows:
        compare(args, "Recorded trace", recorded(args), modes)
    if "random" in args.rows:
        compare(args, "Generated random reads", generated(args, "--think", args.think, "--random"), args.modes)
    if "memory" in args.rows:
        print(run("go", "test", "-C", ROOT, "./internal/prefetch", "-run", "^$", "-bench", "TenMillion", "-benchtime", "1x"))


if __name__ == "__main__":
    start(main)
