"""The configuration log: the settings that decide a volume, at first contact and after each change."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace

from gateway.field.line.arbiter import Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.meter import Meter
from gateway.field.meter.reader import Reader
from gateway.profiles import clocks
from gateway.profiles.points import Point
from gateway.runtime.clock import DAY
from gateway.state.live import Quality
from gateway.store import Store, StoreError
from gateway.store.records import Configuration
from gateway.wire.errors import LineError, NotSent

_SETTLE = 2.0
"""Seconds between looks while a poll is under way, so that what was changed together makes one entry."""
_PATIENCE = 120.0
"""Seconds for which points that have not been read yet are waited for."""
_LOOK_AGAIN = 300.0
_RETRY = 60.0
_PROMPT_ANALYSES = 3
"""So many changes of the gas analysis alone, in a week, are logged at once. More are an analyser's."""
_STEADY = 2 * 3600.0


class ConfigurationLog:
    """It takes what the polls bring. Where records are collected, it reads the rest for itself."""

    def __init__(self, meter: Meter, store: Store, site: str) -> None:
        self._meter = meter
        self._store = store
        self._device = device = meter.device
        self._prefix = f"{site}/{device.name}/{Configuration.topic}"
        marked = [p for p in device.profile.configuration if device.addressing.reaches(p.bank, p.register)]
        polled = meter.polled.live | meter.polled.slow
        self._unpolled = frozenset(marked if device.archives else ()) - polled
        self._points = [point for point in marked if point in polled or device.archives]
        self._analysis = {point.name for point in device.profile.analysis}
        self._raws: dict[Point, bytes | None] = dict.fromkeys(self._points)
        self._moved = asyncio.Event()
        self._moved_at = time.monotonic()

    async def run(self) -> None:
        self._meter.state.on_update[Configuration.topic] = self._note
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._read_unpolled())
                group.create_task(self._keep_log())
        finally:
            del self._meter.state.on_update[Configuration.topic]

    def _note(self, raws: Mapping[Point, bytes], period: float) -> None:
        for point, raw in raws.items():
            if self._raws.get(point, raw) != raw:
                self._raws[point], self._moved_at = raw, time.monotonic()
                self._moved.set()

    async def _read_unpolled(self) -> None:
        """With a reader of its own: the site file does not ask for these, so a refusal is no problem."""
        meter, identification = self._meter, None
        reader = Reader(self._device, self._fetch, meter.state.refuse)
        while self._unpolled:
            await meter.ready()
            if meter.identification is not identification:
                identification = meter.identification
                reader.forget()
            failed = False
            for block in reader.plan(self._unpolled):
                try:
                    await reader.read(block, Priority.BACKGROUND, time.monotonic(), self._keep)
                except LineError:
                    failed = True
            await meter.tick(min(_RETRY, self._device.slow_poll) if failed else self._device.slow_poll)

    async def _fetch(self, block: Block, priority: Priority, since: float | None) -> bytes:
        if not self._meter.is_ready:
            raise NotSent("the meter is not answering")
        return await self._meter.read_unlisted(block.request, priority, since, may_be_ignored=True)

    def _keep(self, raws: dict[Point, bytes]) -> None:
        self._meter.require_identity(raws)
        self._meter.state.update(raws, self._device.slow_poll)

    async def _keep_log(self) -> None:
        while True:
            await self._moved.wait()
            await self._settled()
            self._moved.clear()
            try:
                done = await self._log()
            except StoreError:  # The store has a problem of its own.
                done = False
            if not done:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_AGAIN):
                        await self._moved.wait()
                self._moved.set()

    async def _settled(self) -> None:
        """It waits for the meter's clock too, which may show that the box's is wrong."""
        state, given_up = self._meter.state, time.monotonic() + _PATIENCE
        clock = set(clocks.reading_points(self._device.profile))
        while True:
            await self._meter.ready()
            await asyncio.sleep(_SETTLE)
            unread = any(state.sample(point).quality is Quality.STALE for point in self._points)
            unread |= not clock <= state.readings.keys() | state.refused
            if not unread or time.monotonic() > given_up:
                return

    async def _log(self) -> bool:
        """False when a change still waits to be logged."""
        name = self._device.name
        earlier = await self._store.read(lambda reader: reader.configurations(name, _PROMPT_ANALYSES))
        if not self._meter.is_identified:
            return False
        entry = self._present(earlier[0] if earlier else None)
        if entry.changed and self._is_held_back(entry, earlier):
            return False
        if entry.changed or entry.values.keys() - (earlier[0].values if earlier else ()):
            await self._store.add([entry])
        return not any(self._is_unsure(point) for point in self._points)

    def _is_unsure(self, point: Point) -> bool:
        state = self._meter.state
        return point in state.readings and state.sample(point).quality is Quality.STALE

    def _present(self, last: Configuration | None) -> Configuration:
        """A point that cannot be read now keeps its last value, since that is no change."""
        state = self._meter.state
        values, units = (dict(last.values), dict(last.units)) if last else ({}, {})
        for point in self._points:
            if point in state.readings and not self._is_unsure(point):
                values[point.name] = state.sample(point).value
                if unit := state.unit(point):
                    units[point.name] = unit
        id_ = f"{self._prefix}/{uuid.uuid4().hex}"
        entry = Configuration(self._device.name, id_, int(time.time()), values, units, [])
        if last is None:
            return entry
        before = {name: (value, last.units.get(name)) for name, value in last.values.items()}
        # A point that is read for the first time is logged, but is no change.
        changed = [n for n in values if n in before and before[n] != (values[n], units.get(n))]
        return replace(entry, changed=changed)

    def _is_held_back(self, entry: Configuration, earlier: Sequence[Configuration]) -> bool:
        """An analysis that keeps moving is logged once a day, and when it comes to rest."""
        recent = [each for each in earlier if abs(entry.time - each.time) < 7 * DAY and each.changed]
        analyses = [each for each in recent if self._analysis.intersection(each.changed)]
        if len(analyses) < _PROMPT_ANALYSES or not self._analysis.issuperset(entry.changed):
            return False
        return abs(entry.time - earlier[0].time) < DAY and time.monotonic() - self._moved_at < _STEADY
