"""Which profile a meter has, and how it is addressed: rp16, offset and word order.

Each way is a guess, weighed by the profile's own checks. Those alone can mislead: a pair read one word off,
in the other word order, has the right high word. So settings with known values are weighed as well.
"""

import struct
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, replace
from typing import Any

from gateway.field.line.arbiter import Priority
from gateway.field.meter.identity import Finding, examine
from gateway.field.probe.channel import ProbeChannel
from gateway.field.probe.clock import read_clock
from gateway.field.probe.report import MeterReport
from gateway.profiles.addressing import RP16_MODES, Addressing
from gateway.profiles.dialect import Dialect, overlay
from gateway.profiles.points import Bank
from gateway.profiles.profile import Profile
from gateway.wire import requests
from gateway.wire.word_order import WordOrder

_DAY = 86400
_ENOUGH_SUPPORT = 2
_BASES = ("boolean_base", "integer_base", "long_base", "float_base", "daily", "hourly", "events")
"""What a Totalflow's configuration registers hold, after their own base."""


@dataclass(frozen=True, slots=True)
class Guess:
    """A profile and a way of addressing, to be tried on the meter."""

    profile: Profile
    rp16: int
    overrides: dict[str, Any]
    findings: tuple[Finding, ...] = ()
    signs: tuple[str | None, ...] = ()
    """Each further sign that was looked for: in words when it was there."""

    @property
    def addressing(self) -> Addressing:
        settings = overlay(self.profile.dialect.model_dump(), self.overrides)
        return Addressing(Dialect.model_validate(settings), self.rp16)

    @property
    def support(self) -> list[str]:
        """All that speaks for it, in words. Zeros do not: any device can give those."""
        held = [found.evidence for found in self.findings if found.passed and any(found.raw or b"")]
        return list(dict.fromkeys([*held, *filter(None, self.signs)]))

    @property
    def weight(self) -> int:
        return len(self.support) - sum(finding.failed for finding in self.findings)

    @property
    def certain(self) -> bool:
        return all(self.signs) and not any(finding.failed for finding in self.findings)

    @property
    def credible(self) -> bool:
        return self.certain or len(self.support) >= _ENOUGH_SUPPORT

    def __str__(self) -> str:
        settings = {"rp16": self.rp16} if self.profile.dialect.has_rp16 else {}
        return ", ".join([self.profile.name, *(f"{k} = {v}" for k, v in (settings | self.overrides).items())])


async def find_model(channel: ProbeChannel, report: MeterReport) -> Guess | None:
    """Of profiles that extend one another, this finds the one that the others extend."""
    weighed = []
    async for guess in _with_moved_bases(channel, _guesses(channel.profiles)):
        findings = tuple(await examine(channel, guess.profile, guess.addressing, Priority.LIVE))
        if any(finding.decisive for finding in findings) or not any(finding.passed for finding in findings):
            continue
        signs = () if _has_id(guess.profile) else tuple(await _signs(channel, guess))
        weighed.append(replace(guess, findings=findings, signs=signs))
        if weighed[-1].certain:
            weighed = weighed[-1:]
            break
    ranked = sorted((guess for guess in weighed if guess.credible), key=lambda guess: -guess.weight)
    if not ranked:
        report.unsure.append(
            "it answers, but fits no built-in profile; another model needs a profile of its own"
        )
        return None
    _note(ranked[0], ranked[1:], report)
    return ranked[0]


def _note(best: Guess, others: list[Guess], report: MeterReport) -> None:
    report.profile, report.rp16 = best.profile, best.rp16
    report.dialect |= best.overrides
    report.evidence.append(f"addressed as {best}: {'; '.join(best.support)}")
    if failed := [finding.evidence for finding in best.findings if finding.failed]:
        report.unsure.append(f"{'; '.join(failed)}. No other addressing does better, so check the meter")
    if equals := [str(other) for other in others if other.weight == best.weight and not _same(other, best)]:
        report.unsure.append(
            f"these fit as well: {'; '.join(equals)}. Compare `wellgate read` with the meter"
        )


def _same(one: Guess, other: Guess) -> bool:
    """Whether they differ at most in moved bases, which the meter itself has stated."""
    ways = ((g.profile, g.addressing.pairs, g.addressing.order, g.addressing.offset) for g in (one, other))
    return len(set(ways)) == 1


def _has_id(profile: Profile) -> bool:
    return any(check.required for check in profile.identity.checks)


def _guesses(profiles: list[Profile]) -> Iterator[Guess]:
    """A maker's id settles the matter. A meter with two tables gets the one that has the id, and the logs."""
    bases = [profile for profile in profiles if len(profile.folders) == 1]
    for profile in sorted(bases, key=lambda each: (not _has_id(each), not each.dialect.logs)):
        dialect = profile.dialect
        if dialect.has_rp16:
            yield from (Guess(profile, mode, {}) for mode in RP16_MODES)
            # The bias might as well go the other way.
            yield from (Guess(profile, m, {"zero_bias": -dialect.zero_bias}) for m in RP16_MODES if m >= 64)
            continue
        # Wire addresses are the manual's numbers, or one lower.
        for offset in dict.fromkeys((dialect.address_offset, 0, -1)):
            for order in dict.fromkeys((dialect.word_order, *WordOrder)):
                settings = {"address_offset": offset, "word_order": order}
                yield Guess(profile, 0, {k: v for k, v in settings.items() if v != getattr(dialect, k)})


async def _with_moved_bases(channel: ProbeChannel, guesses: Iterator[Guess]) -> AsyncIterator[Guess]:
    """What a meter says of where it keeps its registers is tried before the usual places."""
    for guess in guesses:
        dialect = guess.profile.dialect
        if dialect.custom_groups:
            address, count = dialect.configuration_base + guess.addressing.offset, 1 + len(_BASES)
            data = await channel.data(requests.read(dialect.read_function, address, count, [2 * count]))
            own, *bases = struct.unpack(f">{count}H", data or bytes(2 * count))
            logs = dialect.logs
            moved = {
                key: {"base": base} if key in logs else base
                for key, base in zip(_BASES, bases, strict=True)
                if base != (logs[key].base if key in logs else getattr(dialect, key))
            }
            if own == dialect.configuration_base and moved:
                yield replace(guess, overrides=guess.overrides | moved)
        yield guess


async def _signs(channel: ProbeChannel, guess: Guess) -> list[str | None]:
    points, addressing = guess.profile.points, guess.addressing
    logs = guess.profile.dialect.logs.values()
    expected: dict[str | None, set[int]] = {log.depth_point: {log.depth} for log in logs}
    expected |= {log.period_point: {n for n in range(60, _DAY + 1, 60) if _DAY % n == 0} for log in logs}
    clock = await read_clock(channel, guess.profile, addressing)
    signs = ["its clock has today's date" if clock and clock.in_some_zone else None]
    for name, usual in expected.items():
        if point := points.get(name or ""):
            number = await channel.number(addressing, point)
            held = number is not None and number in usual
            signs.append(f"{point.name} ({point.register}) reads {number:g}" if held else None)
    first = next(point for point in points.values() if point.bank in (Bank.INTEGERS, Bank.WORDS))
    before = replace(first, register=first.register - 1)
    begins = await channel.raw(addressing, first) and not await channel.raw(addressing, before)
    wire = addressing.address(first.bank, first.register)
    return [*signs, f"its registers begin at wire address {wire}" if begins else None]
