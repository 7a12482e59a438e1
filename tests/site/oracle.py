"""The promises about values, records and silence. Nothing here knows how the gateway keeps them."""

import asyncio
import contextlib
import struct
from collections import Counter

from gateway.state.live import Quality
from gateway.store import StoreError, open_reader
from tests.site.world import Feature

_LOOK_EVERY = 5
_PATIENCE = {"live": 60, "slow": 200, "records": 200}
"""Seconds for which work may be undone with no problem shown, while the gateway runs."""


class Values(Feature):
    """A value that is good is its own meter's, its own point's, and recent."""

    def __init__(self, world):
        super().__init__(world)
        self.checked = 0
        self._wrong = []
        self._wells = {well.name: well for well in world.wells}
        world.on_start.append(lambda gateway: gateway.state.subscribe(lambda state, _: self._check(state)))

    async def run(self):
        while True:
            await asyncio.sleep(7)
            for well in self.world.wells:
                if state := self.world.state(well):
                    self._check(state)
                well.move()

    def _check(self, state):
        well, device = self._wells.get(state.device.name), state.device
        for name in well.watched if well else ():
            point = device.profile.points[name]
            if state.sample(point).quality is Quality.GOOD:
                self.checked += 1
                value = struct.unpack(">f", state.readings[point].raw)[0]
                age = device.period(device.points[point]) + 1.5 * device.stale_after
                if not well.could_show(name, value, age):
                    self._wrong.append(f"wrong value: {well.name} {name} is {value} at {self.world.now:.1f}")

    async def lacking(self):
        return [
            f"{well.name} has no {name}" for well in self.world.wells for name in not_good(self.world, well)
        ]

    def findings(self):
        return self._wrong[:3]


def not_good(world, well):
    state = world.state(well)
    points = (state.device.profile.points[name] for name in well.watched if name not in well.lost_points)
    return [point.name for point in points if state.sample(point).quality is not Quality.GOOD]


def uncollected(reader, well, archive):
    """The records that the meter has logged, and that are neither stored nor covered by a gap."""
    if any(gap.archive == archive for gap in reader.gaps(well.name, 1000)):
        return Counter()
    stored = Counter(record.raw for record in reader.newest(well.name, archive, 10_000) if record.closed)
    return Counter(well.meter.logged(archive)) - stored


class Records(Feature):
    """The store holds what each well's own meter logged, once. A gap needs a reason."""

    def __init__(self, world):
        super().__init__(world)
        self.checked = 0
        self._logs = [(well, archive) for well in world.wells for archive in well.device["archives"]]

    async def lacking(self):
        def look(reader):
            return [
                f"{w.name} lacks {archive} records"
                for w, archive in self._logs
                if uncollected(reader, w, archive)
            ]

        return await self.world.gateway.state.store.read(look)

    def findings(self):
        with open_reader(self.world.folder / "data") as reader:
            for well, archive in self._logs:
                records = [r for r in reader.newest(well.name, archive, 10_000) if r.closed and not r.flag]
                self.checked += len(records)
                if extra := Counter(r.raw for r in records) - Counter(well.meter.logged(archive)):
                    yield f"wrong record: {well.name} has {extra.total()} {archive} that were never logged"
                for gap in reader.gaps(well.name, 1000):
                    # Nothing is overwritten or erased here. Only a queue can leave a lost reply in doubt.
                    if gap.archive == archive and gap.reason != "reply_lost" and archive not in well.may_lose:
                        yield f"false gap: {well.name} {archive}: {gap.detail}"


class Silence(Feature):
    """Work is done, or a problem names its device or its line."""

    def __init__(self, world):
        super().__init__(world)
        self._undone = Counter()
        self._found = {}

    async def run(self):
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            for well in self.world.wells:
                undone = await self._undone_work(well) if self.world.state(well) else set()
                if self.world.state(well) is None:
                    continue
                subjects = {problem.subject for problem in self.world.gateway.state.problems}
                told = not subjects.isdisjoint({f"device {well.name}", f"line {well.wire.name}", "store"})
                for work, patience in _PATIENCE.items():
                    self._undone[well, work] = (self._undone[well, work] + _LOOK_EVERY) * (
                        work in undone and not told
                    )
                    if self._undone[well, work] > patience:
                        self._found.setdefault(
                            (well, work), f"silent failure: {well.name} {work}, at {self.world.now:.0f}"
                        )

    async def _undone_work(self, well):
        device = self.world.state(well).device
        undone = {str(device.points[device.profile.points[name]]) for name in not_good(self.world, well)}
        if self._undone[well, "records"] or int(self.world.now) % 30 < _LOOK_EVERY:
            with contextlib.suppress(StoreError):
                store = self.world.gateway.state.store
                if await store.read(
                    lambda reader: any(uncollected(reader, well, a) for a in device.archives)
                ):
                    undone.add("records")
        return undone

    def findings(self):
        return self._found.values()
