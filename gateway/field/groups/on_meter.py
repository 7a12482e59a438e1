"""Polling a group that the meter holds.

A cold start, or another host, can redefine a group at any moment, and its values then come as soundly
as before. So values count only between two equal readings of the definition.
"""

import math
from abc import ABC, abstractmethod

from gateway.field.meter.meter import Meter
from gateway.field.meter.tables import Table, Tables
from gateway.profiles.groups import Definition
from gateway.profiles.points import Point
from gateway.wire.errors import LineError, NoAnswer, Refused

_MOST_UNANSWERED = 5
_REST = 60.0
"""A group that goes unanswered poll after poll is left alone this long, so that it does not hold the line."""


class Unusable(LineError):
    """The meter does not hold a group that can be served."""


class GroupOnMeter(ABC):
    """A group that the meter holds. A subclass says where its definition and its values are."""

    def __init__(self, meter: Meter, tables: Tables, name: str, entries: tuple[Point, ...]) -> None:
        """`entries` are what its values are filed under."""
        self._meter = meter
        self._tables = tables
        self._name = name
        self._entries = entries
        self._held: Definition | None = None
        self._identification = meter.identification
        self._unanswered = 0
        self._rests_until = -math.inf

    async def poll(self, since: float) -> bool:
        """False when the meter did not answer. A failure does not keep its other points from being read."""
        meter = self._meter
        if since < self._rests_until and meter.identification is self._identification:
            return True
        if meter.identification is not self._identification:
            self._identification, self._unanswered, self._rests_until = meter.identification, 0, -math.inf
        try:
            await self._poll(since)
        except NoAnswer as error:
            self._held = None  # Some meters ignore an address that they lack: start with the definition.
            self._unanswered += 1
            if self._unanswered >= _MOST_UNANSWERED:
                self._rests_until = since + _REST
                self._report(error)
            return False
        except LineError as error:
            self._withdraw()
            self._report(error)
        else:
            meter.problems.clear(meter.device.subject, self._name)
        self._unanswered = 0
        return True

    def _report(self, error: LineError) -> None:
        cure = error.cure if isinstance(error, Unusable) else "check that the meter's firmware has the group"
        text = f"the {self._name} cannot be read: {error}"
        self._meter.problems.report(self._meter.device.subject, self._name, text, cure)

    async def _poll(self, since: float) -> None:
        for _ in range(3):
            held, failure = self._held, None
            try:
                replies = await self._read_values(held, since) if held else []
            except Refused as error:
                failure = error
            found = await self._read_definition(since)
            if found == held:
                if failure:
                    raise failure
                self._meter.require_identity({})
                return self._keep(found, replies)
            self._withdraw()
            self._held = await self._accept(found, since)
        raise Unusable("its definition keeps changing", "find what else writes to the meter")

    async def _read_values(self, held: Definition, since: float) -> list[list[bytes]]:
        table, count = self._values_at(held)
        return [reply async for reply in self._tables.replies(table, count, since)]

    def _keep(self, held: Definition, replies: list[list[bytes]]) -> None:
        raws = zip(self._entries, (raw for reply in replies for raw in reply), strict=False)
        self._meter.state.update(dict(raws), self._meter.device.poll)

    def _withdraw(self) -> None:
        """Not even `on_stale = "hold"` may show values of a definition that has gone."""
        self._held, state = None, self._meter.state
        for point in self._entries:
            state.readings.pop(point, None)
        state.touch()

    @abstractmethod
    async def _read_definition(self, since: float) -> Definition: ...

    @abstractmethod
    async def _accept(self, found: Definition, since: float) -> Definition:
        """The definition to poll by, once the meter holds one that will do. Raises Unusable."""

    @abstractmethod
    def _values_at(self, held: Definition) -> tuple[Table, int]:
        """Where its values are, and how many."""


def words(raws: list[bytes]) -> tuple[int, ...]:
    return tuple(map(int.from_bytes, raws))
