"""Start-up time and memory with one year of records in the store, and with ten.

Ten meters each have 24 hourly records, a daily one and four events for every day, all still in the outbox,
and none yet checked.
A real `wellgate run` is timed from its launch until a PLC can read the last meter's newest hourly slot. Its
peak resident memory is taken a second later. Each figure is the median of several starts. Linux only.
"""

import itertools
import re
import socket
import statistics
import struct
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.measure import compile_gateway
from gateway.field.archives.cursor import Cursor
from gateway.store import Progress, open_writer
from tests.support.archives import ARCHIVES, collect, stored
from tests.support.programs import WELLGATE, started, to_toml
from tests.support.rig import free_port, meter, site_document
from tests.support.virtual import START, run_virtual

METERS = 10
STARTS = 7
YEAR = 365 * 86400
A_YEAR = {"hourly": 24 * 365, "daily": 365, "events": 4 * 365}


def sample_records(folder):
    """One record of each archive, as the gateway itself stores them."""
    run_virtual(collect(folder, meter(history=48, clock=lambda: START)))
    return {archive: stored(folder, archive)[-1] for archive in ARCHIVES}


def add_year(folder, samples, year):
    with open_writer(folder / "data") as writer:
        for number, (archive, count) in itertools.product(range(1, METERS + 1), A_YEAR.items()):
            device, sample = f"m{number}", samples[archive]
            records = [
                replace(
                    sample,
                    device=device,
                    id=f"pad/{device}/{archive}/{n}/{n * 3600:08x}",
                    sequence=n % 65536 or 1,
                    time=sample.time - 10 * YEAR + n * YEAR // count,
                )
                for n in range(year * count, (year + 1) * count)
            ]
            writer.commit(
                Progress(device, archive, records, Cursor().dump(), writer.cursor(device, archive), True)
            )


def has_slot(port):
    try:
        with socket.create_connection(("127.0.0.1", port)) as plc:
            plc.sendall(struct.pack(">3HBB2H", 1, 0, 6, METERS, 3, 20003, 2))
            reply = plc.recv(64)
    except ConnectionError:
        return False
    return reply[7:8] == b"\x03" and any(reply[9:])


def start_once(folder):
    port, meters = free_port(), [meter(address=n) for n in range(1, METERS + 1)]
    listener = [{"listen": f"127.0.0.1:{port}"}]
    document = site_document(meters, str(folder / "no-port"), device={"archives": ARCHIVES}, modbus=listener)
    (folder / "site.toml").write_text(to_toml(document))
    began = time.monotonic()
    with started(folder / "log", *WELLGATE, "run", folder / "site.toml") as gateway:
        while not has_slot(port):
            assert gateway.process.poll() is None, gateway.output
            time.sleep(0.01)
        seconds = time.monotonic() - began
        time.sleep(1)
        status = Path(f"/proc/{gateway.process.pid}/status").read_text()
    return seconds, int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024


def main():
    compile_gateway()
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        samples, folders = sample_records(root), {years: root / f"{years}-years" for years in (1, 10)}
        for years, folder in folders.items():
            for year in range(years):
                add_year(folder, samples, year)
        # In turns, so that a change in the machine's load falls on both.
        turns = [[start_once(folder) for folder in folders.values()] for _ in range(STARTS)]
        for (years, folder), starts in zip(folders.items(), zip(*turns, strict=True), strict=True):
            seconds, memory = map(statistics.median, zip(*starts, strict=True))
            size = sum(path.stat().st_size for path in (folder / "data").iterdir()) / 2**20
            held = f"{years * METERS * sum(A_YEAR.values()):,} records, {size:.0f} MiB on disk"
            print(
                f"history, {years} year(s) ({held}): ready in {seconds:.2f} s, peak memory {memory:.1f} MiB"
            )


if __name__ == "__main__":
    main()
