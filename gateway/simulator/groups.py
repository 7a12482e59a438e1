"""A Totalflow's configuration registers: the bases of its banks, and the groups that a user defines."""

import math
from collections.abc import Mapping, Sequence

from gateway.profiles.points import Point
from gateway.profiles.profile import Profile
from gateway.profiles.values import number
from gateway.simulator.areas import WORD, Area, Scratch, Stored, Table, Width
from gateway.simulator.memory import Memory, pack, pack_float, unpack_float
from gateway.simulator.registers import Registers
from gateway.wire.errors import Code, Refused

FLOAT_ENTRIES = 62
_INTEGER_ENTRIES = 47
_FLOAT_CONFIGURATION, _INTEGER_CONFIGURATION, _SCALES = 100, 200, 300


class Group(Table):
    """Registers that stand for others. They are disabled until they are given a base."""

    def __init__(
        self, profile: Profile, memory: Memory, width: Width, sources: Sequence[int], base: int = 0
    ) -> None:
        super().__init__(base, range(len(sources)), width)
        self.sources = list(sources)
        """By the manual's numbers, whatever the bases and rp16. 0 is a null."""
        self._profile, self._memory = profile, memory
        self._factory = base, sources

    def numbers(self, register: int, quantity: int) -> Sequence[int]:
        return [self.base + index for index in super().numbers(register, quantity)]

    def reset(self) -> None:
        self.base, self.sources[:] = self._factory

    def _source(self, index: int) -> Point | None:
        register = self.sources[index]
        if register == 0 or register in self._profile.spares:
            return None
        if register not in self._profile.by_register:
            raise Refused(Code.ILLEGAL_ADDRESS)
        return self._profile.by_register[register]

    def _value(self, index: int) -> float:
        point = self._source(index)
        if point is None:
            return 0
        raw = self._memory.raw(point)
        if point.type.textual:
            at = 2 * (self.sources[index] - point.register)
            return int.from_bytes(raw[at : at + 2])
        return number(point, raw)


class FloatGroup(Group):
    def get(self, indexes: range) -> list[bytes]:
        return [pack_float(self._value(index)) for index in indexes]

    def put(self, values: Mapping[int, bytes]) -> Stored:
        changes = {}
        for index, value in values.items():
            if point := self._source(index):
                if not point.writable or point.type.textual:
                    raise Refused(Code.ILLEGAL_ADDRESS)
                changes[point] = self._convert(point, value)
        return changes

    def _convert(self, point: Point, value: bytes) -> bytes:
        return pack(point, unpack_float(value))


class IntegerGroup(Group):
    def __init__(self, profile: Profile, memory: Memory, wide: Width) -> None:
        super().__init__(profile, memory, WORD, [0] * _INTEGER_ENTRIES)
        addresses = {"rp16": wide.addresses, "register": 1, "pair": 2}[profile.dialect.scale_width]
        self.scales = Scratch(_SCALES, [pack_float(1)] * _INTEGER_ENTRIES, Width(4, addresses, wide.order))

    def get(self, indexes: range) -> list[bytes]:
        signed = self._profile.dialect.group_signed
        least, most = (-0x8000, 0x7FFF) if signed else (0, 0xFFFF)
        products = (self._value(index) * unpack_float(self.scales[index]) for index in indexes)
        held = (0 if math.isnan(product) else round(min(max(product, least), most)) for product in products)
        return [value.to_bytes(2, signed=signed) for value in held]

    def reset(self) -> None:
        super().reset()
        self.scales.reset()
        self.scales.base = _SCALES


class Configuration(Table):
    """The bases of some areas, the last of them a group, and then that group's sources."""

    def __init__(self, first: int, areas: Sequence[Area | None], group: Group, *, movable: bool) -> None:
        """The first register holds this table's own base. None stands for a missing register."""
        self._areas = [self, *areas, group]
        super().__init__(first, range(first, first + len(self._areas) + len(group.sources)))
        self._group, self._movable = group, movable
        self._factory = {area: area.base for area in self._areas if area}

    def get(self, indexes: range) -> list[bytes]:
        count, sources = len(self._areas), self._group.sources
        words = (self._area(index).base if index < count else sources[index - count] for index in indexes)
        return [word.to_bytes(2) for word in words]

    def put(self, values: Mapping[int, bytes]) -> Stored:
        count = len(self._areas)
        moved = {index: self._area(index) for index in values if index < count}
        if 0 in moved and not self._movable:
            raise Refused(Code.ILLEGAL_ADDRESS)
        for index, value in values.items():
            if index in moved:
                moved[index].base = int.from_bytes(value)
            else:
                self._group.sources[index - count] = int.from_bytes(value)
        return {}

    def reset(self) -> None:
        self._group.reset()
        for area, base in self._factory.items():
            area.base = base

    def _area(self, index: int) -> Area:
        area = self._areas[index]
        if area is None:
            raise Refused(Code.ILLEGAL_ADDRESS)
        return area


def add_float_group(group: Group, registers: Registers, memory: Memory, logs: Mapping[str, Area]) -> None:
    """With registers 100 onward, which also move the banks and the logs."""
    banks = [registers.booleans, *registers.banks]
    bases = [*banks, logs.get("daily"), logs.get("hourly"), logs.get("events"), None, None]
    configuration = Configuration(_FLOAT_CONFIGURATION, bases, group, movable=True)
    registers.areas += [configuration, group]
    memory.on_cold_start.append(configuration.reset)


class CustomGroups:
    """The `define` methods set a group up as a technician would have, with no request on the line."""

    def __init__(
        self, profile: Profile, memory: Memory, registers: Registers, logs: Mapping[str, Area]
    ) -> None:
        self.floats = FloatGroup(profile, memory, registers.wide, [0] * FLOAT_ENTRIES)
        self.integers = IntegerGroup(profile, memory, registers.wide)
        add_float_group(self.floats, registers, memory, logs)
        configuration = Configuration(
            _INTEGER_CONFIGURATION, [self.integers.scales], self.integers, movable=False
        )
        registers.areas += [configuration, self.integers.scales, self.integers]
        memory.on_cold_start.append(configuration.reset)

    def define_floats(self, base: int, sources: Sequence[int]) -> None:
        self.floats.base = base
        self.floats.sources[:] = [*sources, *[0] * FLOAT_ENTRIES][:FLOAT_ENTRIES]

    def define_integers(self, base: int, entries: Sequence[tuple[int, float]]) -> None:
        """Each entry is a source register and its scale."""
        self.integers.reset()
        self.integers.base = base
        for index, (source, scale) in enumerate(entries):
            self.integers.sources[index] = source
            self.integers.scales.put({index: pack_float(scale)})
