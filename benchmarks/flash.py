"""Bytes written to the disk in a day: ten meters, with the broker up, on virtual time.

The kernel counts what the process makes it write (`write_bytes` in /proc/self/io), in whole pages and without
the file system's own journal. The backfill is left out. Live values never reach the disk while the broker is
up, so they are polled only every five minutes.
"""

import asyncio
import logging
import re
import tempfile
from pathlib import Path

from gateway.simulator import Quirks
from tests.support.archives import ARCHIVES
from tests.support.memory_broker import URL, MemoryBroker
from tests.support.rig import meter, running
from tests.support.virtual import run_virtual


def written():
    return int(re.search(r"^write_bytes: (\d+)", Path("/proc/self/io").read_text(), re.M)[1])


async def day(folder, filling):
    meters = [meter(address=n, history=48, quirks=Quirks(filling=filling)) for n in range(1, 11)]
    device = {"archives": ARCHIVES, "poll": 300}
    with MemoryBroker() as broker:
        async with running(folder, *meters, device=device, bus={"baud": None}, mqtt={"url": URL}):
            await asyncio.sleep(3600)
            before, records = written(), len(broker.on("/hourly"))
            await asyncio.sleep(86400)
            assert len(broker.on("/hourly")) >= records + 240
            assert written() > before, "this folder is in memory; set TMPDIR to one on a disk"
            return written() - before


def main():
    logging.disable(logging.WARNING)
    for filling, meters in ((False, "give closed records"), (True, "also show the record that is filling")):
        with tempfile.TemporaryDirectory() as folder:
            size = run_virtual(day(Path(folder), filling))
        print(f"flash, meters that {meters}: {size / 1e6:.1f} MB a day (target 50)")


if __name__ == "__main__":
    main()
