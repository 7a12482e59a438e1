"""What the benchmarks share: meters on ptys, and what the kernel says of another process."""

import asyncio
import compileall
import contextlib
import re
import tempfile
from pathlib import Path

import gateway
from gateway.runtime.event_loop import run_loop
from gateway.simulator import PtyServer, SimulatedLine
from tests.support.programs import WELLGATE, started, to_toml
from tests.support.rig import meter


def compile_gateway():
    """As installing a wheel does, so that a start is not timed with compiling in it."""
    compileall.compile_dir(Path(gateway.__file__).parent, quiet=1)


def in_a_folder(benchmark, *arguments):
    """Run an async benchmark, handing it a temporary folder first."""
    compile_gateway()
    with tempfile.TemporaryDirectory() as folder:
        return run_loop(benchmark(Path(folder), *arguments))


def meters_on_a_pty(link, count, baud=9600, **options):
    """A paced line of Totalflow 6400s that answer in 20 ms, at addresses from 1."""
    meters = [meter(address=address, **options) for address in range(1, count + 1)]
    return PtyServer(SimulatedLine(meters, baud=baud, turnaround=0.02), link)


@contextlib.contextmanager
def gateway_process(folder, document, command=WELLGATE):
    (folder / "site.toml").write_text(to_toml(document))
    with started(folder / "gateway.log", *command, "run", folder / "site.toml") as running:
        yield running.process
        assert running.process.poll() is None, running.output


def cpu_seconds(process):
    """Of all its threads, to the nanosecond."""
    threads = Path(f"/proc/{process.pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def memory_mib(pid, kind="VmHWM"):
    """Its peak resident memory; with "VmRSS", the present."""
    return int(re.search(rf"{kind}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


async def core_shares(processes, seconds):
    """The share of one core that each uses over the coming seconds."""
    before = list(map(cpu_seconds, processes))
    await asyncio.sleep(seconds)
    return [(cpu_seconds(process) - used) / seconds for process, used in zip(processes, before, strict=True)]
