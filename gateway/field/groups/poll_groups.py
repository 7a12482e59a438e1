"""A PG&E poll group, read by the meter's own table and filed under its standard registers."""

import contextlib
import struct
from collections.abc import Iterator

from gateway.field.groups.custom import FLOAT_BASE_AT
from gateway.field.groups.on_meter import GroupOnMeter, Unusable, words
from gateway.field.meter.meter import Meter
from gateway.field.meter.tables import Table, Tables
from gateway.profiles import groups, values
from gateway.profiles.groups import POLL_GROUP_SIZE, Definition
from gateway.profiles.points import Bank, Format, Label, Point, Rate, Type
from gateway.state.live import Reading

_ALARM_WORDS = (5027, 5028)
_PIN_WORDS = (5029, 5030)
_BIT_WORDS = 4
_UNUSED_ALARM_BITS = 2


class PollGroup(GroupOnMeter):
    def __init__(self, meter: Meter, tables: Tables, number: int) -> None:
        super().__init__(meter, tables, f"poll group {number}", groups.poll_registers(number))
        self._number = number
        self._skipped = POLL_GROUP_SIZE * (number - 1)
        self._state = meter.state
        self._alarms_name = f"poll_group_{number}_alarms"
        self._alarms = next((p for p in meter.state.points if p.name == self._alarms_name), None)
        self._sources: dict[int, Point] = {}
        """By place in the group: the points whose values it carries exactly."""
        self._before: dict[Point, Reading | None] = {}

    async def _read_definition(self, since: float) -> Definition:
        first, read = self._meter.device.dialect.configuration_base + FLOAT_BASE_AT, self._tables.read
        if self._skipped:
            raws = await read(Table(first), 1, since)
            raws += await read(Table(first + 1 + self._skipped), POLL_GROUP_SIZE, since)
        else:
            raws = await read(Table(first), 1 + POLL_GROUP_SIZE, since)
        return Definition(int.from_bytes(raws[0]), words(raws[1:]))

    def _values_at(self, held: Definition) -> tuple[Table, int]:
        device = self._meter.device
        table = Table.of_floats(held.base, device.dialect.group_width, device.addressing)
        return Table(table.first + table.step * self._skipped, table.size, table.step), POLL_GROUP_SIZE

    async def _accept(self, found: Definition, since: float) -> Definition:
        if not found.base:
            raise Unusable("the meter has its poll groups disabled", "enable them, or remove poll_groups")
        self._sources = dict(self._carried(found))
        alarms = self._alarm_point(found)
        if self._alarms is None or alarms.labels != self._alarms.labels:
            if self._alarms:
                del self._state.points[self._alarms]
                self._state.readings.pop(self._alarms, None)
            self._alarms = alarms
        self._state.serve([*self._sources.values(), self._alarms])
        return found

    def _carried(self, found: Definition) -> Iterator[tuple[int, Point]]:
        """A long that comes as a float has lost digits, so it is left to be read by its own address."""
        for at, register in enumerate(found.sources):
            point = groups.numeric_source(register, self._meter.device.profile)
            if point and (register in _PIN_WORDS if at < _BIT_WORDS else point.bank is not Bank.LONGS):
                yield at, point

    def _alarm_point(self, found: Definition) -> Point:
        labels = []
        for at, register in list(enumerate(found.sources))[_BIT_WORDS:]:
            point, bit = self._meter.device.profile.by_register.get(register), _alarm_bit(at)
            labels.append(Label(bit, bit, point.name if point else f"register_{register}", ""))
        return Point(
            register=0,
            name=self._alarms_name,
            type=Type.U32,
            bank=Bank.DERIVED,
            rate=Rate.LIVE,
            format=Format.BITS,
            labels=tuple(labels),
            description=f"The values of poll group {self._number} that are in alarm",
        )

    async def _read_values(self, held: Definition, since: float) -> list[list[bytes]]:
        self._before = {point: self._state.readings.get(point) for point in self._sources.values()}
        return await super()._read_values(held, since)

    def _keep(self, held: Definition, replies: list[list[bytes]]) -> None:
        meter, state = self._meter, self._state
        found = dict(self._values([raw for reply in replies for raw in reply]))
        meter.require_identity(found)
        super()._keep(held, replies)
        meter.polled.cover(found)
        # A write may have been read back while the table was being checked. That reading is the newer.
        raws = {
            point: raw for point, raw in found.items() if state.readings.get(point) is self._before[point]
        }
        if (
            self._alarms
            and held.sources[: len(_ALARM_WORDS)] == _ALARM_WORDS
            and len(replies[0]) > _BIT_WORDS
        ):
            raws[self._alarms] = _alarms(replies[0])
        slow = {p: raw for p, raw in raws.items() if p in meter.polled.slow and p.bank is not Bank.LONGS}
        state.update(slow, meter.device.slow_poll)
        state.update({point: raw for point, raw in raws.items() if point not in slow}, meter.device.poll)
        state.announce(raws)

    def _values(self, raws: list[bytes]) -> Iterator[tuple[Point, bytes]]:
        for at, point in self._sources.items():
            if point.type.wide:
                yield point, raws[at]
                continue
            with contextlib.suppress(ValueError):
                number = struct.unpack(">f", raws[at])[0]
                # The firmware takes a 16-bit word for a signed one: 0x9085 comes as -28539.0.
                wrapped = point.type is Type.U16 and -0x8000 <= number < 0
                yield point, values.encode(point, number + 0x10000 * wrapped)

    def _withdraw(self) -> None:
        super()._withdraw()
        self._state.expire(filter(None, [self._alarms]))


def _alarm_bit(at: int) -> int:
    """The two words make one run of bits, the first word's lowest."""
    return 1 << at - _BIT_WORDS + _UNUSED_ALARM_BITS


def _alarms(reply: list[bytes]) -> bytes:
    """A bit means something only when its value came in the same reply."""
    meant = sum(map(_alarm_bit, range(_BIT_WORDS, len(reply))))
    return (int.from_bytes(reply[1] + reply[0]) & meant).to_bytes(8)
