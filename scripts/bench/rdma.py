#!/usr/bin/env -S python3 -B
"""Compares the client API over RDMA with the bare device, as perftest measures it.

It uses a local device if one is active, and otherwise boots the soft-RoCE VM once,
whose figures show pipelining and say nothing about hardware. gfmd, one gfsd (data
on tmpfs) and one client are separate processes on one host. All move the same
number of bytes in 1 MiB messages or calls, and take turns; the table gives medians.

The server moves the data, so a read is held against ib_write_bw and a write
against ib_read_bw. perftest's average is converted from its MB of 2^20 bytes to
10^6. Each row of --rows is a kind of registration, and a run fails unless most of
its bytes really took that route (for auto, any by RDMA). While it runs, perftest's server listens on all
of the host's addresses.
"""

import socket
import subprocess
import time
from pathlib import Path

from cluster import Cluster, stop
from harness import IN_VM, MIB, Failure, add_address, enter_vm, options, positive, rdma_device, run, start
from report import Samples, alternate

BASELINES = {"read": "ib_write_bw", "write": "ib_read_bw"}
FEWEST_ITERATIONS = 5
TCP_LISTEN = "0A"


def listening(port: int) -> bool:
    sockets = (line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines())
    return any(fields[1].endswith(f":{port:04X}") and fields[3] == TCP_LISTEN for fields in sockets)


def perftest(tool: str, device: str, address: str, messages: int) -> float:
    with socket.create_server((address, 0)) as probe:
        port = probe.getsockname()[1]
    command = [tool, f"--ib-dev={device}", f"--port={port}", f"--size={MIB}", "--CPU-freq",
               f"--iters={max(messages, FEWEST_ITERATIONS)}", "--qp-timeout=18"]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, text=True)
    try:
        while not listening(port):
            if server.poll() is not None:
                raise Failure(f"{tool}'s server did not start")
            time.sleep(0.1)
        out = run(*command, address)
    finally:
        stop(server)
    for fields in map(str.split, out.splitlines()):
        if fields[:1] == [str(MIB)]:  # bytes, iterations, peak, average, message rate
            return float(fields[3]) * MIB / 1e6
    raise Failure(f"{tool} printed no result:\n{out}")


def main() -> None:
    parser = options(__doc__, ["auto", "static", "dynamic", "registered"])
    parser.add_argument("--size", type=positive, help="MiB in each measurement; without it, 128 in the VM and 4096 on a device")
    add_address(parser)
    args = parser.parse_args()
    device = rdma_device()
    if not device:
        if not IN_VM:
            enter_vm()
        raise Failure("the VM has no active RDMA device")
    size, samples = args.size or (128 if IN_VM else 4096), Samples()
    with Cluster(address=args.address) as cluster:
        cluster.add_server("rdma")
        for contender in alternate(["perftest", *args.rows], args.rounds):
            if contender == "perftest":
                speeds = {op: perftest(tool, device, args.address, size) for op, tool in BASELINES.items()}
            else:
                results = cluster.thput("--transport", "rdma", "--registration", contender, "--block", MIB, "--size", size * MIB)
                if any(r["transport"] != "rdma" or contender not in ("auto", r["registration"]) for r in results):
                    raise Failure(f"asked for {contender} registration, and got {results}")
                speeds = {result["op"]: result["mb_per_s"] for result in results}
            for op, tool in BASELINES.items():
                samples.add(f"{op} ({tool})", contender, speeds[op])
    where = "soft-RoCE in a VM" if IN_VM else device
    samples.print(f"MB/s on {where}; {size} MiB in 1 MiB blocks, medians of {args.rounds}",
                  ["perftest", *args.rows], [(row, "perftest") for row in args.rows])


if __name__ == "__main__":
    start(main)
