"""A first backfill of full logs, against the least time that the wire allows.

The gateway collects 970 hourly, 50 daily and 200 event records from a simulated meter on a pty, which is
paced in real time, and polls one live point meanwhile. The floor is worked out from the manuals' record
sizes, not from what the gateway sent: the fewest requests that can carry the records, their bytes at the
baud rate, and the meter's turnaround for each.
"""

import asyncio
import math
import tempfile
from pathlib import Path

from tests.support.archives import ARCHIVES, collecting, raws
from tests.support.rig import meter

BAUD = 9600
TURNAROUND = 0.02
TARGET = 1.15
COUNTS = {"hourly": 970, "daily": 50, "events": 200}
_REQUEST, _REPLY_FRAME, _ACKNOWLEDGEMENT = 8, 5, 16
# For each archive: the bytes of a record, and how many come in a reply.
_RECORDS = {
    "totalflow-6400": {"hourly": (42, 5), "daily": (101, 2), "events": (18, 13)},
    "totalflow-enron": {"hourly": (36, 1), "daily": (36, 1), "events": (20, 12)},
}


def floor(profile, acknowledged):
    requests = {name: math.ceil(COUNTS[name] / most) for name, (_, most) in _RECORDS[profile].items()}
    data = sum(COUNTS[name] * size for name, (size, _) in _RECORDS[profile].items())
    acknowledgements = requests["events"] * acknowledged
    frames = sum(requests.values()) * (_REQUEST + _REPLY_FRAME) + acknowledgements * _ACKNOWLEDGEMENT
    return (data + frames) * 10 / BAUD + (sum(requests.values()) + acknowledgements) * TURNAROUND


async def backfill(folder, profile):
    """Seconds from the gateway's start until the last record is on the disk."""
    simulated, loop = meter(profile, history=24 * 52, clock=lambda: 1_709_647_653), asyncio.get_running_loop()
    done = asyncio.Event()
    counts = dict.fromkeys(ARCHIVES, 0)

    def note(progress):
        counts[progress.archive] += len(progress.entries)
        if counts == COUNTS:
            done.set()

    began = loop.time()
    options = {"link": "pty", "bus": {"baud": BAUD, "turnaround": TURNAROUND}, "line": {"baud": BAUD}}
    async with collecting(
        folder, simulated, device={"acknowledge_events": True, "poll": 5}, **options
    ) as rig:
        rig.gateway.state.store.watch(note)
        await asyncio.wait_for(done.wait(), 600)
        seconds = loop.time() - began
    assert all(raws(folder, name) == simulated.held(name) for name in ARCHIVES)
    return seconds


def main():
    for profile in _RECORDS:
        with tempfile.TemporaryDirectory() as folder:
            seconds = asyncio.run(backfill(Path(folder), profile))
        least = floor(profile, acknowledged=profile == "totalflow-enron")
        figures = f"{seconds:.1f} s, floor {least:.1f} s, ratio {seconds / least:.3f} (target {TARGET})"
        print(f"backfill, {profile}, {BAUD} baud RTU: {figures}")


if __name__ == "__main__":
    main()
