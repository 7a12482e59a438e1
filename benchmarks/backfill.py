"""A first backfill of full logs, against the least time that the wire allows.

The gateway collects 970 hourly, 50 daily and 200 event records from a simulated meter on a pty, which is
paced in real time, and polls one live point meanwhile. The floor is worked out from the manuals' record
sizes, not from what the gateway sent: the fewest requests that can carry the records, their bytes at the
baud rate, and for each the meter's turnaround and, in RTU, one frame gap.
"""

import asyncio
import math
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from gateway.runtime.event_loop import run_loop
from gateway.wire.framing import Framing
from tests.support.archives import ARCHIVES, collecting, raws
from tests.support.rig import meter

BAUD = 9600
TURNAROUND = 0.02
TARGET = 1.06
COUNTS = {"hourly": 970, "daily": 50, "events": 200}
# For each archive: the bytes of a record, and how many come in a reply.
_TOTALFLOW = {"hourly": (42, 5), "daily": (101, 2), "events": (18, 13)}
_ENRON = {"hourly": (36, 1), "daily": (36, 1), "events": (20, 12)}
CASES = (
    ("totalflow-6400", Framing.RTU, _TOTALFLOW),
    ("totalflow-enron", Framing.ASCII, _ENRON),
    ("totalflow-enron", Framing.RTU, _ENRON),
    ("totalflow-monthly", Framing.RTU, _TOTALFLOW),
    ("totalflow-pge", Framing.RTU, _TOTALFLOW),
    ("hawk-enron", Framing.RTU, _ENRON),
)


def floor(framing, records):
    requests = {name: math.ceil(COUNTS[name] / most) for name, (_, most) in records.items()}
    reads, acknowledgements = sum(requests.values()), requests["events"] if records == _ENRON else 0
    data = sum(COUNTS[name] * size for name, (size, _) in records.items())
    # With the address: a request or an acknowledgement has six bytes, and a reply three before its data.
    payload, frames = data + 9 * reads + 12 * acknowledgements, 2 * (reads + acknowledgements)
    characters = payload + (2 + 3.5 / 2) * frames if framing is Framing.RTU else 2 * payload + 5 * frames
    return characters * 10 / BAUD + (reads + acknowledgements) * TURNAROUND


async def backfill(folder, profile, framing):
    """Seconds from the gateway's start until the last record is on the disk."""
    now = time.time()  # Its clock stands still, so that it logs nothing meanwhile.
    depths = {name: {"depth": count} for name, count in COUNTS.items()}
    simulated = meter(profile, framing=framing, history=24 * 52, clock=lambda: now, dialect=depths)
    loop, done, counts = asyncio.get_running_loop(), asyncio.Event(), dict.fromkeys(ARCHIVES, 0)

    def note(progress):
        counts[progress.archive] += len(progress.entries)
        if counts == COUNTS:
            done.set()

    options = {"link": "pty", "bus": {"baud": BAUD, "turnaround": TURNAROUND}, "line": {"baud": BAUD}}
    began = loop.time()
    async with collecting(
        folder, simulated, device={"acknowledge_events": True, "poll": 5, "dialect": depths}, **options
    ) as rig:
        rig.gateway.state.store.watch(note)
        await asyncio.wait_for(done.wait(), 600)
        seconds = loop.time() - began
    assert all(raws(folder, name) == simulated.held(name) for name in ARCHIVES)
    return seconds


def measure(case):
    profile, framing, records = case
    with tempfile.TemporaryDirectory() as folder:
        seconds, least = run_loop(backfill(Path(folder), profile, framing)), floor(framing, records)
    figures = f"{seconds:.1f} s, floor {least:.1f} s, ratio {seconds / least:.3f} (target {TARGET})"
    return f"backfill, {profile}, {BAUD} baud {framing.upper()}: {figures}"


def main():
    with ProcessPoolExecutor(len(CASES)) as pool:  # Each spends its time waiting for its own line.
        print(*pool.map(measure, CASES), sep="\n")


if __name__ == "__main__":
    main()
