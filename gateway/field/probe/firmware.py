"""Telling apart profiles that extend one another, by where the meter's ranges of registers end.

Between one profile's end of a bank and the next one's lies a stretch that only some of them have.
Firmware may refuse single registers, so each stretch is tried at both ends, and each is one vote.
"""

from collections.abc import Iterator
from dataclasses import replace

from gateway.field.probe.channel import ProbeChannel
from gateway.field.probe.report import MeterReport
from gateway.profiles.addressing import Addressing
from gateway.profiles.points import Bank, Point
from gateway.profiles.profile import Profile

_BANKS = (Bank.FLOATS, Bank.INTEGERS, Bank.LONGS)
_WELL_PAST = 50

Stretch = tuple[Point, Point]


async def find_firmware(
    channel: ProbeChannel, base: Profile, addressing: Addressing, report: MeterReport
) -> Profile:
    family = sorted(
        (p for p in channel.profiles if base.folders[0] in p.folders), key=lambda p: len(p.points)
    )
    stretches = [stretch for bank in _BANKS for stretch in _stretches(family, bank)]
    if not stretches:
        return base
    furthest = max((last for _, last in stretches), key=lambda point: point.register)
    lenient = bool(await channel.raw(addressing, replace(furthest, register=furthest.register + _WELL_PAST)))
    found = {stretch: await _answers(channel, addressing, stretch, lenient) for stretch in stretches}

    def misses(profile: Profile) -> list[Stretch]:
        return [each for each, there in found.items() if there != (each[0].register in profile.by_register)]

    # A register that answers is stronger proof than one that is refused.
    report.profile = best = min(family, key=lambda p: sum(1 + found[stretch] for stretch in misses(p)))
    has, lacks = (_listed([s for s in stretches if found[s] is there]) for there in (True, False))
    report.evidence.append(
        f"firmware {best.name}: of the registers that differ it has {has}, and lacks {lacks}"
    )
    others = " or ".join(profile.name for profile in family if profile is not best)
    if lenient:
        reason = (
            "it answers even registers that no firmware has, so only those that are not zero were counted"
        )
        report.unsure.append(f"{reason}. It could be {others}: check its software part number")
    elif misses(best):
        reason = f"registers {_listed(misses(best))} do not fit {best.name}"
        report.unsure.append(f"{reason}. It could be {others}: check its software part number")
    return best


def _stretches(family: list[Profile], bank: Bank) -> Iterator[Stretch]:
    banks = ([p for p in profile.points.values() if p.bank is bank and p.readable] for profile in family)
    end = None
    for points in sorted(filter(None, banks), key=lambda points: points[-1].register):
        if end and (beyond := [point for point in points if point.register >= end]):
            yield beyond[0], beyond[-1]
        end = points[-1].registers.stop


async def _answers(channel: ProbeChannel, addressing: Addressing, stretch: Stretch, lenient: bool) -> bool:
    for point in stretch:
        raw = await channel.raw(addressing, point)
        if raw and (any(raw) or not lenient):
            return True
    return False


def _listed(stretches: list[Stretch]) -> str:
    return ", ".join(f"{first.register}-{last.registers[-1]}" for first, last in stretches) or "none"
