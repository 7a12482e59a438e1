"""Telling apart profiles that extend one another, by where the meter's ranges of registers end.

Between one profile's end of a bank and the next one's lies a stretch that only some of them have.
Firmware may refuse single registers, so each stretch is tried at both ends, and each is one vote.
"""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from gateway.profiles.points import Bank, Point
from gateway.profiles.profile import Profile

_BANKS = (Bank.FLOATS, Bank.INTEGERS, Bank.LONGS)
_WELL_PAST = 50

Stretch = tuple[Point, Point]
Read = Callable[[Point], Awaitable[bytes | None]]
"""Gives None for a point that the meter lacks."""


@dataclass(frozen=True, slots=True)
class Family:
    """Profiles that extend one another, reduced to what tells them apart."""

    stretches: list[Stretch]
    has: dict[str, set[Stretch]]
    """By profile's name, the smallest profile first."""

    @classmethod
    def of(cls, profiles: Iterable[Profile]) -> "Family":
        members = sorted(profiles, key=lambda profile: len(profile.points))
        stretches = [stretch for bank in _BANKS for stretch in _stretches(members, bank)]
        has = {p.name: {each for each in stretches if each[0].register in p.by_register} for p in members}
        return cls(stretches, has)


@dataclass(frozen=True, slots=True)
class Firmware:
    """Which of a family's stretches a meter has."""

    family: Family
    found: dict[Stretch, bool]
    lenient: bool
    """It answers even registers that no firmware has, so only those that are not zero were counted."""

    @property
    def best(self) -> str:
        """A register that answers is stronger proof than one that is refused."""
        return min(self.family.has, key=lambda name: sum(1 + self.found[s] for s in self.misses(name)))

    def misses(self, name: str) -> list[Stretch]:
        return [each for each, there in self.found.items() if there != (each in self.family.has[name])]

    @property
    def evidence(self) -> str:
        has, lacks = (listed(s for s, there in self.found.items() if there is side) for side in (True, False))
        return f"of the registers that differ it has {has}, and lacks {lacks}"


async def find_firmware(read: Read, family: Family) -> Firmware | None:
    """None when there is nothing to tell apart."""
    if not family.stretches:
        return None
    furthest = max((last for _, last in family.stretches), key=lambda point: point.register)
    lenient = bool(await read(replace(furthest, register=furthest.register + _WELL_PAST)))
    return Firmware(family, {s: await _answers(read, s, lenient) for s in family.stretches}, lenient)


async def looks_like(read: Read, family: Family, name: str) -> bool:
    """A first look, for a line with no time to spare: one register for each other profile of the family."""
    ours = family.has[name]
    for theirs in family.has.values():
        stretch = next((each for each in family.stretches if (each in ours) != (each in theirs)), None)
        if stretch and (await read(stretch[0]) is not None) != (stretch in ours):
            return False
    return True


def _stretches(family: list[Profile], bank: Bank) -> Iterator[Stretch]:
    banks = ([p for p in profile.points.values() if p.bank is bank and p.readable] for profile in family)
    end = None
    for points in sorted(filter(None, banks), key=lambda points: points[-1].register):
        if end and (beyond := [point for point in points if point.register >= end]):
            yield beyond[0], beyond[-1]
        end = points[-1].registers.stop


async def _answers(read: Read, stretch: Stretch, lenient: bool) -> bool:
    for point in stretch:
        raw = await read(point)
        if raw and (any(raw) or not lenient):
            return True
    return False


def listed(stretches: Iterable[Stretch]) -> str:
    return ", ".join(f"{first.register}-{last.registers[-1]}" for first, last in stretches) or "none"
