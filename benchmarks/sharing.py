"""A host's exchange through the gateway, as its own process, with both ptys paced at 9600 baud.

The limit is the two wires' own time: the request and the reply on each, and the meter's turnaround.
Every frame gap, and every delay in the simulator, counts against it.
"""

import asyncio
import logging
import os
import random
import statistics
import tempfile
import tty
from collections import Counter
from pathlib import Path

from benchmarks.measure import gateway_process, in_a_folder, meters_on_a_pty
from gateway.wire.framing import Framing
from tests.support.faulted_hosts import faulted_run_with_hosts
from tests.support.hosts import framed, read
from tests.support.rig import site_document, until
from tests.support.virtual import run_virtual

CHARACTER, TURNAROUND, EXCHANGES = 10 / 9600, 0.02, 100
_REQUEST, _REPLY_FRAME, _GAP, _LONGEST_REPLY = 8, 5, 3.5, 255


def wires(floats):
    return (2 * (_REQUEST + _REPLY_FRAME + 4 * floats)) * CHARACTER + TURNAROUND


async def exchange(port, heard, floats):
    """Seconds from the request's first bit to the reply's last. A pty takes no time, so that is added."""
    loop, size = asyncio.get_running_loop(), _REPLY_FRAME + 4 * floats
    began, reply = loop.time(), b""
    os.write(port, framed(1, read(7003, floats)))
    while len(reply) < size:
        reply += await asyncio.wait_for(heard.get(), 5)
    seconds = loop.time() - began + (_REQUEST + size) * CHARACTER
    assert reply == framed(1, reply[1:-2])
    return seconds


async def measure(folder, device):
    """By the floats read: each exchange's seconds, and how many other requests began before it."""
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    loop, heard, chance = asyncio.get_running_loop(), asyncio.Queue(), random.Random(1)
    loop.add_reader(ours, lambda: heard.put_nowait(os.read(ours, 4096)))
    async with meters_on_a_pty(folder / "tty", 3) as server:
        line, frames, receive = server.line, [], server.line.receive
        line.receive = lambda data: (frames.append(data), receive(data))
        host = {"name": "scada", "port": os.ttyname(theirs)}
        with gateway_process(folder, site_document(line.meters, server.port, device=device, host=[host])):
            await until(lambda: line.requests)
            await asyncio.sleep(15)
            results = {3: [], 30: []}
            for floats, found in results.items():
                for _ in range(EXCHANGES):
                    await asyncio.sleep(chance.uniform(0.1, 0.3))
                    frames.clear()
                    seconds = await exchange(ours, heard, floats)
                    found.append((seconds, frames.index(framed(1, read(7003, floats)))))
    loop.remove_reader(ours)
    os.close(ours)
    os.close(theirs)
    return results


def faults(runs=6, each_run=3000):
    """Two hosts and the gateway on a line with every fault, on virtual time."""
    logging.disable(logging.WARNING)
    tally = Counter()
    for seed in range(runs):
        framing, chance = (Framing.RTU, Framing.ASCII)[seed % 2], (0.02, 0.05, 0.1)[seed % 3]
        with tempfile.TemporaryDirectory() as folder:
            counted, wrong = run_virtual(
                faulted_run_with_hosts(Path(folder), seed, framing, chance, each_run)
            )
        tally += counted + Counter(wrong=len(wrong))
        for each in wrong:
            print(f"sharing, seed {seed}: WRONG {each}")
    logging.disable(logging.NOTSET)
    print(
        f"sharing, {tally['faults']} faults: {tally['answered']} replies and {tally['events']} events at the "
        f"hosts, and {tally['values']} values checked; {tally['wrong']} wrong (target 0)"
    )


def delays():
    for floats, found in in_a_folder(measure, {"poll": 3600, "slow_poll": 3600}).items():
        median, limit = statistics.median(seconds for seconds, _ in found), wires(floats)
        print(
            f"sharing, idle line, {floats} floats: median {median * 1000:.1f} ms, "
            f"the wires {limit * 1000:.1f} ms, ratio {median / limit:.3f} (target 1.1)"
        )
    longest = (_REQUEST + _LONGEST_REPLY + _GAP) * CHARACTER + TURNAROUND
    for floats, found in in_a_folder(measure, {"poll": 0}).items():
        waits = [seconds - wires(floats) for seconds, _ in found]
        print(
            f"sharing, saturated line, {floats} floats: "
            f"waits {statistics.median(waits) * 1000:.0f} ms (median) and {max(waits) * 1000:.0f} ms at most "
            f"(target: one transaction, up to {longest * 1000:.0f} ms); "
            f"at most {max(before for _, before in found)} other request(s) began ahead of it"
        )


def main():
    delays()
    faults()


if __name__ == "__main__":
    main()
