"""A Hawk takes a new gas composition a minute after its last part is written, if it adds up."""

import re
from collections.abc import Sequence

from gateway.profiles.points import Point
from gateway.simulator.clock import MeterClock
from gateway.simulator.logbook import Logbook
from gateway.simulator.memory import Memory

_DELAY = 60
_TOLERANCE = 0.02
_PENDING, _UPDATED, _FAILED = 1, 0, -1
_FAILURE_EVENT = 0xF007
_WELL = re.compile(r"(well_\d+_)?(.*)")


class Composition:
    def __init__(
        self, components: Sequence[str], memory: Memory, clock: MeterClock, logbook: Logbook
    ) -> None:
        self._components, self._memory, self._clock, self._logbook = components, memory, clock, logbook
        self._due: dict[str, int] = {}
        """By the prefix of a well's point names."""
        memory.on_change.append(self._changed)
        memory.on_cold_start.append(self._due.clear)

    def advance(self, now: int) -> None:
        for well in [well for well, due in self._due.items() if due <= now]:
            due = self._due.pop(well)
            total = sum(self._memory.number(well + name) for name in self._components)
            adds_up = abs(total - 1) <= _TOLERANCE
            self._memory.store(f"{well}gas_update_flag", _UPDATED if adds_up else _FAILED)
            if not adds_up:
                self._logbook.event(_FAILURE_EVENT, 0, total, at=due + self._clock.error)

    def _changed(self, point: Point, old: bytes, new: bytes) -> None:
        match = _WELL.fullmatch(point.name)
        if match and match[2] in self._components:
            well = match[1] or ""
            self._due[well] = self._clock.now + _DELAY
            self._memory.store(f"{well}gas_update_flag", _PENDING)
