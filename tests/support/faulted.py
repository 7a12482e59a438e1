"""Meters whose every value tells where and when it was read, and a watch on what is shown as good."""

import asyncio
import struct
from collections import Counter
from dataclasses import dataclass, field

from gateway.simulator import FAULT_KINDS, Faults
from gateway.state.live import Quality
from gateway.wire.framing import Framing
from tests.support.archives import ARCHIVES, gaps, raws
from tests.support.rig import meter, running
from tests.support.virtual import true_time

CHANGING = (7003, 7004, 7060, 7061, 7120, 7121)
STEADY = (7090, 7091, 7150, 7151)
"""Both reads of these give the same bytes every time, which is just what a doubled reply looks like."""
LACKING = 7190
POINTS = [*CHANGING, *STEADY, LACKING]
"""Five reads of equal length, and one that the meter refuses."""
_TICKS = 128


def tagged_meter(address, **options):
    """A changing value is 10,000 times the address, plus the register, plus the second as a fraction."""
    simulated = meter("totalflow-6400", address, **options)
    simulated.refused = {LACKING}
    for register in STEADY:
        simulated.set(register, 0.5)
    answer = simulated.answer

    def tag_and_answer(pdu):
        first = int.from_bytes(pdu[1:3])
        for register in (each for each in CHANGING if first <= each < first + int.from_bytes(pdu[3:5])):
            simulated.set(register, 10_000 * address + register + int(true_time()) % _TICKS / _TICKS)
        return answer(pdu)

    simulated.answer = tag_and_answer
    return simulated


@dataclass
class Watch:
    """Subscribe it to a gateway's state."""

    checked: int = 0
    wrong: list = field(default_factory=list)
    oldest: int = 0
    """The most seconds between the meter's reading and its being shown."""

    def __call__(self, state, points):
        for point in points:
            if point not in state.points or point.register not in POINTS:
                continue
            if state.sample(point).quality is Quality.GOOD:
                self.checked += 1
                (value,) = struct.unpack(">f", state.readings[point].raw)
                if not self._is_right(state.device.address, point.register, value):
                    self.wrong.append((state.device.name, point.register, value))
            elif point in state.refused and point.register != LACKING:
                self.wrong.append((state.device.name, point.register, "refused"))

    def _is_right(self, address, register, value):
        if register in STEADY:
            return value == 0.5
        if not 0 <= value - (10_000 * address + register) < 1:
            return False
        self.oldest = max(self.oldest, (int(true_time()) - round(value % 1 * _TICKS)) % _TICKS)
        return True


async def faulted_run(folder, seed, framing, chance, count):
    """Every fault at once, until `count` transactions have had one. Returns a tally, and what was wrong."""
    enron = "hawk-enron" if framing is Framing.RTU else "totalflow-enron"
    options = {"framing": framing, "history": 30, "seed": seed}
    meters = [tagged_meter(1, **options), tagged_meter(2, **options), meter(enron, 3, **options)]
    keys = {"poll": 2, "archives": ARCHIVES, "archive_poll": 120, "acknowledge_events": True}
    devices = [{**keys, "points": points} for points in (POINTS, POINTS, ["static_pressure"])]
    faults = Faults(seed=seed, babble_seconds=1.5, **dict.fromkeys(FAULT_KINDS, chance))
    faults.babble /= 20
    tally = Counter()
    async with running(folder, *meters, device=devices, bus={"faults": faults}) as rig:
        rig.gateway.state.subscribe(watch := Watch())
        receive = rig.line.receive

        def count_and_receive(data):
            before = faults.counts.total()
            receive(data)
            tally.update(transactions=1, faulted=int(faults.counts.total() > before))

        rig.line.receive = count_and_receive
        while tally["faulted"] < count:
            await asyncio.sleep(600)
            for simulated in meters:
                simulated.log_event()
        faults.clear()
        await asyncio.sleep(300)
        await asyncio.sleep(300 if true_time() % 3600 < 300 else 0)  # For a record that has only just closed.
    for number, simulated in enumerate(meters, 1):
        for archive in ARCHIVES:
            stored, logged = raws(folder, archive, f"m{number}"), simulated.logged(archive)
            tally["records"] += len(stored)
            if sorted(stored) != sorted(logged):
                watch.wrong.append(
                    (f"m{number}", archive, len(stored), len(logged), gaps(folder, f"m{number}"))
                )
    tally["values"] = watch.checked
    return tally, watch.wrong
