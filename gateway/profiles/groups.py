"""Custom groups: their definitions, the registers that hold a definition, and an entry's arithmetic."""

import functools
import math
from dataclasses import dataclass

from gateway.profiles import values
from gateway.profiles.points import Access, Bank, Point, Type
from gateway.profiles.profile import Profile
from gateway.profiles.writing import Changes

GROUP_DEFINITION = range(200, 250)
INTEGER_GROUP_SIZE = 47
FLOAT_GROUP_SIZE = 62
GROUP_SCALES = range(300, 300 + 2 * INTEGER_GROUP_SIZE)
POLL_GROUP_SIZE = 62


@dataclass(frozen=True, slots=True)
class Definition:
    """A group as a Totalflow holds it."""

    base: int
    """0: the group is disabled."""
    sources: tuple[int, ...]
    """By the manual's register numbers; 0 is a null."""
    scales: tuple[float, ...] = ()
    """Of an integer group."""

    @property
    def used(self) -> int:
        """How many entries there are up to the last that is not null."""
        return max((at for at, source in enumerate(self.sources, 1) if source), default=0)

    def padded(self, size: int) -> "Definition":
        spare = size - len(self.sources)
        return Definition(self.base, self.sources + (0,) * spare, (self.scales + (1.0,) * size)[:size])

    def registers(self) -> dict[Point, bytes]:
        """An integer group's definition, as the values of 202 onward and of its scales."""
        pairs = [(BASE, self.base), *zip(SOURCES, self.sources, strict=False)]
        scales = zip(SCALES, self.scales, strict=False)
        return {point: values.encode(point, number) for point, number in (*pairs, *scales)}

    def changed(self, changes: Changes) -> "Definition":
        held = self.padded(len(SOURCES)).registers() | dict(changes)
        return Definition(
            int.from_bytes(held[BASE]),
            tuple(int.from_bytes(held[point]) for point in SOURCES),
            tuple(values.shortest(values.number(point, held[point])) for point in SCALES),
        )


def _register(address: int, name: str, type_: Type) -> Point:
    span = 2 if type_.wide else 1
    return Point(address, f"integer_group_{name}", type_, Bank.WORDS, span, Access.READ_WRITE)


def _entries(name: str, type_: Type, count: int) -> tuple[Point, ...]:
    return tuple(Point(0, f"{name}_{number}", type_, Bank.DERIVED) for number in range(1, count + 1))


BASE = _register(GROUP_DEFINITION[2], "base", Type.U16)
SOURCES = tuple(_register(at, f"source_{n}", Type.U16) for n, at in enumerate(GROUP_DEFINITION[3:], 1))
SCALES = tuple(_register(at, f"scale_{n}", Type.FLOAT) for n, at in enumerate(GROUP_SCALES[::2], 1))
DEFINITION = {address: point for point in (BASE, *SOURCES, *SCALES) for address in point.registers}
"""By Modbus TCP address."""

INTEGER_ENTRIES = _entries("integer_group_entry", Type.U16, INTEGER_GROUP_SIZE)
FLOAT_ENTRIES = _entries("float_group_entry", Type.FLOAT, FLOAT_GROUP_SIZE)
"""What the values of a group on the meter are filed under."""


def scaled(number: float, scale: float, *, signed: bool) -> tuple[int, bool]:
    """The nearest 16-bit integer, with halves away from zero, and whether it is held at the limit."""
    least, most = (-0x8000, 0x7FFF) if signed else (0, 0xFFFF)
    product = number * scale
    nearest = int(math.copysign(math.floor(abs(product) + 0.5), product))
    return min(max(nearest, least), most), not least <= nearest <= most


def numeric_source(register: int, profile: Profile) -> Point | None:
    """The point behind an entry. None for a null, and for whatever else a meter's own group may name."""
    point = profile.by_register.get(register) if register else None
    return point if point and point.readable and not point.type.textual else None


@functools.cache
def poll_registers(group: int) -> tuple[Point, ...]:
    """What the values of a PG&E poll group, numbered from 1, are filed under."""
    return _entries(f"poll_group_{group}_register", Type.U32, POLL_GROUP_SIZE)
