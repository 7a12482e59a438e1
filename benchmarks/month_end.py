"""What the record checks add to a backfill, and what a month's report takes as the store grows.

The backfill takes a meter's full logs on virtual time, with the checks off and on in turns, and runs until
the checks are done too. That gives its time on a 9600 baud line, and the CPU time of the gateway and the
simulated meter together. The report is a real `wellgate report`, from its launch to its exit, on stores of
three meters with one year and with ten. Each figure is a median. Linux only.
"""

import asyncio
import itertools
import re
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from unittest import mock

from benchmarks.measure import compile_gateway
from gateway.measurement.review import Review
from gateway.store import open_writer
from tests.support.archives import collecting
from tests.support.months import ZONE, History, chicago_meter
from tests.support.programs import to_toml
from tests.support.rig import meter, site_document
from tests.support.virtual import START, run_virtual

TURNS = 5
METERS = 3
_FULL_LOGS = 970 + 50 + 200
_WITH_PEAK_MEMORY = """
import atexit, pathlib
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
from gateway.__main__ import main
main()
"""


async def backfill(folder, simulated, checks):
    """Seconds until the last record is stored; CPU seconds of all, and of the checks alone."""
    loop, done, ids, spent = asyncio.get_running_loop(), asyncio.Event(), set(), []
    step = Review.step

    def timed(review, reader):
        began = time.process_time()
        verdict = step(review, reader)
        spent.append(time.process_time() - began)
        return verdict

    def note(progress):
        ids.update(entry.id for entry in progress.entries)
        if len(ids) == _FULL_LOGS:
            done.set()

    began = time.process_time()
    with mock.patch.object(Review, "step", timed):
        async with collecting(
            folder, simulated, device={"checks": checks, "acknowledge_events": True}
        ) as rig:
            rig.gateway.state.store.watch(note)
            await asyncio.wait_for(done.wait(), 600)
            seconds = loop.time()
            await asyncio.sleep(5)
            assert bool(await rig.gateway.state.store.value("checked/m1")) == checks
    return seconds, time.process_time() - began, sum(spent)


def measure_checks(root, profile):
    runs = {False: [], True: []}
    for turn, checks in itertools.product(range(TURNS), runs):
        simulated = meter(profile, history=24 * 52, clock=lambda: START)
        runs[checks].append(run_virtual(backfill(root / f"{profile}-{turn}-{checks}", simulated, checks)))
    off, on = (list(map(statistics.median, zip(*each, strict=True))) for each in runs.values())
    print(
        f"checks, {profile}: backfill {off[0]:.1f} s without and {on[0]:.1f} s with; "
        f"then {on[2] * 1000:.0f} ms of checking, in all {(on[0] + on[2]) / off[0] - 1:+.2%} (target 5%); "
        f"CPU {off[1]:.2f} s and {on[1]:.2f} s"
    )


def fill(folder, year, years):
    """Earlier years are copies of the one that was simulated."""
    with open_writer(folder / "data") as writer:
        for back, number in itertools.product(reversed(range(years)), range(1, METERS + 1)):
            shift = timedelta(366 * back)
            writer.add(
                replace(
                    record,
                    device=f"m{number}",
                    id=f"{record.id}/{number}/{back}",
                    time=record.time - shift.total_seconds(),
                    gas_day=record.gas_day and record.gas_day - shift,
                )
                for record in (*year.hourly, *year.daily, *year.events)
            )
    (folder / "site.toml").write_text(to_toml(site_document([year.meter], "none", timezone=ZONE)))


def report_once(folder):
    arguments = [
        "report",
        folder / "site.toml",
        "--device",
        "m1",
        "--month",
        "2024-11",
        "-o",
        folder / "m.zip",
    ]
    began = time.monotonic()
    output = subprocess.check_output([sys.executable, "-c", _WITH_PEAK_MEMORY, *arguments], text=True)
    assert ": Complete;" in output, output
    return time.monotonic() - began, int(re.search(r"VmHWM:\s+(\d+)", output)[1]) / 1024


def measure_report(root):
    year = History(root, simulated=chicago_meter("totalflow-6400", 365))
    folders = {years: root / f"{years}-years" for years in (1, 10)}
    for years, folder in folders.items():
        fill(folder, year, years)
    turns = [[report_once(folder) for folder in folders.values()] for _ in range(TURNS)]
    for years, runs in zip(folders, zip(*turns, strict=True), strict=True):
        seconds, memory = map(statistics.median, zip(*runs, strict=True))
        held = years * METERS * (len(year.hourly) + len(year.daily) + len(year.events))
        print(
            f"report, {years} year(s) ({held:,} records): {seconds:.2f} s (target 2), "
            f"peak memory {memory:.1f} MiB"
        )


def main():
    compile_gateway()
    with tempfile.TemporaryDirectory() as name:
        for profile in ("totalflow-6400", "totalflow-enron"):
            measure_checks(Path(name), profile)
        measure_report(Path(name))


if __name__ == "__main__":
    main()
