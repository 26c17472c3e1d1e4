"""What every benchmark script needs: options, commands, and a place to run."""

import argparse
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
FURROW = Path(os.environ.get("FURROW_BINARY", ROOT / "bin/furrow")).absolute()
IN_VM = "FURROW_TEST_VM" in os.environ
MIB = 1 << 20

Word = str | int | Path


class Failure(Exception):
    """Ends a benchmark with a message in place of a traceback."""


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def numbers(text: str) -> list[int]:
    return [positive(field) for field in text.split(",")]


def add_subset(parser: argparse.ArgumentParser, flag: str, names: Sequence[str]) -> None:
    def subset(text: str) -> list[str]:
        if not set(text.split(",")) <= set(names):
            raise argparse.ArgumentTypeError(f"choose from {','.join(names)}")
        return [name for name in names if name in text.split(",")]

    parser.add_argument(flag, type=subset, default=list(names), metavar="A,B", help=f"some of {','.join(names)}")


class Help(argparse.RawDescriptionHelpFormatter, argparse.ArgumentDefaultsHelpFormatter):
    """Shows a script's header as it is, and each option's default."""


def options(header: str, rows: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=header, formatter_class=Help)
    add_subset(parser, "--rows", rows)
    parser.add_argument("--rounds", type=positive, default=5, help="measurements that each median is taken of")
    return parser


def run(*words: Word, stdin: str = "", env: Mapping[str, str] | None = None) -> str:
    """Returns the output of a command that must succeed."""
    command = [str(word) for word in words]
    with subprocess.Popen(command, env={**os.environ, **(env or {})}, text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            out, errors = process.communicate(stdin)
        except KeyboardInterrupt:
            process.terminate()  # not kill: it may have files to remove
            process.communicate()
            raise
    if process.returncode != 0:
        raise Failure(f"{shlex.join(command)} ended with status {process.returncode}:\n{out[-2000:]}{errors[-4000:]}")
    return out


def need_root() -> None:
    if os.geteuid() != 0:
        raise Failure("this benchmark makes namespaces, so it needs root")


def isolate() -> None:
    """Restarts the script in private namespaces, so that no mount, link or process outlives it."""
    need_root()
    if os.getpid() != 1:
        flags = ["--net", "--mount", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"]
        os.execvp("unshare", ["unshare", *flags, sys.executable, "-B", *sys.argv])
    run("ip", "link", "set", "lo", "up")
    run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "/run")


def rdma_device() -> str | None:
    """Returns the first device that has an active port."""
    for state in sorted(Path("/sys/class/infiniband").glob("*/ports/*/state")):
        if "ACTIVE" in state.read_text() and any(Path("/dev/infiniband").glob("uverbs*")):
            return state.parents[2].name
    return None


def enter_vm() -> None:
    """Restarts the script in the soft-RoCE VM, which sees only the source tree."""
    if not FURROW.is_relative_to(ROOT):
        raise Failure(f"the VM cannot see {FURROW}; put it under {ROOT}")
    script = Path(sys.argv[0]).resolve().relative_to(ROOT)
    os.chdir(ROOT)
    os.execv("scripts/rxe-vm", ["scripts/rxe-vm", "env", f"FURROW_BINARY={FURROW.relative_to(ROOT)}", str(script), *sys.argv[1:]])


def add_address(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--address", default="192.0.2.1" if IN_VM else "127.0.0.1",
                        help="where the servers listen; for RoCE, this host's address on the device")


def start(main: Callable[[], None]) -> None:
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (Failure, OSError) as failure:
        sys.exit(f"{Path(sys.argv[0]).name}: {failure}")
    except KeyboardInterrupt:
        sys.exit(f"{Path(sys.argv[0]).name}: interrupted")
