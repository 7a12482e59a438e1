"""A week of polling on virtual time, against its first hour.

A Totalflow and a Hawk with full logs are polled at the default rates, on a line with a fault in about one
request of a hundred, and a PLC reads once a minute. The simulator is in the same process, so its own growth
counts too.
"""

import asyncio
import contextlib
import gc
import logging
import os
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import memory_mib
from gateway.simulator import Faults
from gateway.wire.errors import Refused
from tests.support.archives import ARCHIVES
from tests.support.rig import meter, running
from tests.support.virtual import run_virtual

HOURS = 7 * 24


async def week(folder):
    meters = [meter(history=1200), meter("hawk-enron", 2, history=1200)]
    faults = Faults(seed=1, late=0.002, drop_reply=0.002, flip=0.002, double=0.002, busy=0.002)
    options = {
        "device": {"archives": ARCHIVES, "acknowledge_events": True},
        "bus": {"faults": faults, "baud": None},
    }
    marks = {}
    async with running(folder, *meters, **options) as rig:
        for minute in range(1, 60 * HOURS + 1):
            await asyncio.sleep(60)
            with contextlib.suppress(Refused):
                rig.registers(7001 + minute % 100, 50)
            if minute in (60, 60 * 24, 60 * HOURS):
                gc.collect()
                marks[minute // 60] = (
                    memory_mib(os.getpid(), "VmRSS"),
                    sys.getallocatedblocks(),
                    rig.line.requests,
                )
    return marks


def main():
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        marks = run_virtual(week(Path(folder)))
    for hour, (memory, blocks, requests) in marks.items():
        print(f"week, hour {hour}: {memory:.1f} MiB, {blocks} Python allocations, {requests} requests so far")
    print(f"week: memory ratio {marks[HOURS][0] / marks[1][0]:.3f} (target: flat)")


if __name__ == "__main__":
    main()
