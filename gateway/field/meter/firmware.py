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
class Firmware:
    """Which of a family's stretches a meter has."""

    family: list[Profile]
    found: dict[Stretch, bool]
    lenient: bool
    """It answers even registers that no firmware has, so only those that are not zero were counted."""

    @property
    def best(self) -> Profile:
        """A register that answers is stronger proof than one that is refused."""
        return min(self.family, key=lambda p: sum(1 + self.found[stretch] for stretch in self.misses(p)))

    def misses(self, profile: Profile) -> list[Stretch]:
        has = profile.by_register
        return [each for each, there in self.found.items() if there != (each[0].register in has)]

    @property
    def evidence(self) -> str:
        has, lacks = (listed(s for s, there in self.found.items() if there is side) for side in (True, False))
        return f"of the registers that differ it has {has}, and lacks {lacks}"


async def find_firmware(read: Read, profiles: Iterable[Profile], member: Profile) -> Firmware | None:
    """Among the profiles of `member`'s family. None when there is nothing to tell apart."""
    family = sorted((p for p in profiles if member.folders[-1] in p.folders), key=lambda p: len(p.points))
    stretches = [stretch for bank in _BANKS for stretch in _stretches(family, bank)]
    if not stretches:
        return None
    furthest = max((last for _, last in stretches), key=lambda point: point.register)
    lenient = bool(await read(replace(furthest, register=furthest.register + _WELL_PAST)))
    return Firmware(family, {s: await _answers(read, s, lenient) for s in stretches}, lenient)


async def looks_like(read: Read, family: list[Profile], member: Profile) -> bool:
    """A first look, for a line with no time to spare: one register for each other profile of the family."""
    firsts = [first for bank in _BANKS for first, _ in _stretches(family, bank)]
    for other in family:
        differing = (
            p for p in firsts if (p.register in member.by_register) != (p.register in other.by_register)
        )
        point = next(differing, None)
        if point and (await read(point) is not None) != (point.register in member.by_register):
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
