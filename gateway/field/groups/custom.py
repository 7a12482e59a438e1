"""A Totalflow's own integer and float groups: programmed as the site file says, or adopted as they are."""

import asyncio
import itertools
import math
import struct
import time
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gateway.field.groups.on_meter import GroupOnMeter, Unusable, words
from gateway.field.groups.sources import Sources
from gateway.field.meter.tables import Table, Tables
from gateway.field.writes.sender import Sender, Step
from gateway.profiles import groups, values
from gateway.profiles.groups import Definition
from gateway.profiles.points import Point
from gateway.runtime.backoff import Backoff
from gateway.state.groups import Served, served_floats, served_integers
from gateway.store.records import Write
from gateway.wire.errors import Refused

FLOAT_BASE_AT = 10
"""From the configuration's own base: register 110 unless that has been moved."""
_WHO = "gateway (on_device)"
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 3600.0


class _Custom(GroupOnMeter):
    def __init__(
        self,
        sender: Sender,
        tables: Tables,
        name: str,
        entries: tuple[Point, ...],
        served: Served,
        by_site: Served,
    ) -> None:
        super().__init__(sender.meter, tables, name, entries)
        self._sender = sender
        self._served = served
        self._wanted = _as_held(by_site.definition, len(entries)) if by_site.known else None
        """None when the meter's own group is adopted."""
        self._loop = asyncio.get_running_loop()
        self._programmed_at = -math.inf
        self._backoff = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE)
        self._pause = 0.0
        self._trouble = ""

    async def _accept(self, found: Definition, since: float) -> Definition:
        if self._wanted is None:
            if not found.base or not found.used:
                raise Unusable("the meter holds none", "define it at the meter, or list its points")
            self._adopt(replace(found, base=self._served.definition.base))
        elif found != self._wanted:
            await self._program(found, self._wanted)
            if await self._read_definition(since) != self._wanted:
                self._trouble = "the meter does not keep what is written to it"
                raise self._not_programmed()
        return self._wanted or found

    async def _program(self, found: Definition, wanted: Definition) -> None:
        """Ever more rarely while it does not last, so as not to wear the meter out in a fight with a host."""
        since = self._loop.time() - self._programmed_at
        if since < self._pause:
            raise self._not_programmed()
        if since > 2 * _LONGEST_PAUSE:
            self._backoff.reset()
        self._pause = self._backoff.next()
        self._programmed_at, self._trouble = self._loop.time(), "it was changed again after it was programmed"
        try:
            await self._sender.send(await self._steps(found, wanted))
        except Refused as error:
            self._trouble = str(error)
            raise self._not_programmed() from None

    def _not_programmed(self) -> Unusable:
        cure = "it is tried again; with on_device = false the gateway holds the group instead"
        return Unusable(f"it is not as the site file defines it ({self._trouble})", cure)

    def _differences(self, table: Table, old: Sequence[float], new: Sequence[float]) -> Iterator[Step]:
        """A request for each run of values that differ."""
        pack, longest = (
            struct.Struct(">f" if table.size == 4 else ">H").pack,
            self._tables.longest_write(table),
        )
        for differs, group in itertools.groupby(range(len(new)), lambda at: old[at] != new[at]):
            run = list(group) if differs else []
            for some in (run[start : start + longest] for start in range(0, len(run), longest)):
                request = self._tables.write_request(table, some[0], [pack(new[at]) for at in some])
                yield Step(request, [self._entry(table, at, old[at], new[at]) for at in some])

    def _entry(self, table: Table, at: int, old: float, new: float) -> Write:
        place = f"register {table.first + at * table.step}"
        return Write(self._meter.device.name, time.time(), _WHO, place, old, new)

    def _withdraw(self) -> None:
        self._served.known = self._wanted is not None
        super()._withdraw()

    @abstractmethod
    def _adopt(self, definition: Definition) -> None: ...

    @abstractmethod
    async def _steps(self, found: Definition, wanted: Definition) -> list[Step]:
        """The base comes last, since it is what turns the group on."""


class MeterFloats(_Custom):
    """The meter's own float group."""

    def __init__(self, sender: Sender, tables: Tables) -> None:
        served, by_site = sender.meter.state.float_group, served_floats(sender.meter.device)
        super().__init__(sender, tables, "float group", groups.FLOAT_ENTRIES, served, by_site)
        self._first = sender.meter.device.dialect.configuration_base + FLOAT_BASE_AT

    async def _read_definition(self, since: float) -> Definition:
        base, *sources = words(await self._tables.read(Table(self._first), 1 + len(self._entries), since))
        return Definition(base, tuple(sources))

    def _values_at(self, held: Definition) -> tuple[Table, int]:
        device = self._meter.device
        return Table.of_floats(held.base, device.dialect.group_width, device.addressing), held.used

    def _adopt(self, definition: Definition) -> None:
        self._served.definition, self._served.known = definition, True

    async def _steps(self, found: Definition, wanted: Definition) -> list[Step]:
        return [
            *self._differences(Table(self._first + 1), found.sources, wanted.sources),
            *self._differences(Table(self._first), [found.base], [wanted.base]),
        ]


class MeterIntegers(_Custom):
    """The meter's own scaled integer group."""

    def __init__(self, sender: Sender, tables: Tables, sources: Sources) -> None:
        served, by_site = sender.meter.state.integer_group, served_integers(sender.meter.device)
        super().__init__(sender, tables, "integer group", groups.INTEGER_ENTRIES, served, by_site)
        self._sources = sources
        self._scales_at = 0

    async def _read_definition(self, since: float) -> Definition:
        pointer = Table(groups.BASE.register - 1)
        self._scales_at, base, *sources = words(
            await self._tables.read(pointer, 2 + len(self._entries), since)
        )
        found = Definition(base, tuple(sources))
        if not self._scales_at:
            return replace(found, scales=(math.nan,) * found.used)
        return replace(found, scales=await self._read_scales(found.used, since))

    async def _read_scales(self, count: int, since: float | None) -> tuple[float, ...]:
        raws = await self._tables.read(self._scales(self._scales_at), count, since)
        return tuple(values.shortest(struct.unpack(">f", raw)[0]) for raw in raws)

    def _scales(self, first: int) -> Table:
        device = self._meter.device
        return Table.of_floats(first, device.dialect.scale_width, device.addressing)

    def _values_at(self, held: Definition) -> tuple[Table, int]:
        return Table(held.base), held.used

    def _adopt(self, definition: Definition) -> None:
        if not all(map(math.isfinite, definition.scales)):
            raise Unusable("it has no usable scales", "check the meter's register 201, and scale_width")
        self._sources.serve(definition.padded(len(self._entries)))

    async def _steps(self, found: Definition, wanted: Definition) -> list[Step]:
        base, count = groups.BASE.register, len(wanted.scales)
        scales_at = self._scales_at or groups.GROUP_SCALES.start
        scales = await self._read_scales(count, None) if self._scales_at else (math.nan,) * count
        return [
            *self._differences(Table(base - 1), [self._scales_at], [scales_at]),
            *self._differences(Table(base + 1), found.sources, wanted.sources),
            *self._differences(self._scales(scales_at), scales, wanted.scales),
            *self._differences(Table(base), [found.base], [wanted.base]),
        ]


def _as_held(definition: Definition, size: int) -> Definition:
    """As it will read back: with every source register, and the scales that are in use, as 32-bit floats."""
    scales = tuple(map(values.shortest, definition.scales[: definition.used]))
    return Definition(definition.base, definition.padded(size).sources, scales)
