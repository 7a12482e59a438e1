"""Is this the meter that the site file describes, addressed the way it is set?

A wrong offset or word order gives sound replies with wrong numbers. So the profile's checks are read
first, and when one fails, the other ways of addressing are tried to see whether one does better.
"""

import asyncio
import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

from gateway.config.site import Device
from gateway.field.line.arbiter import Priority
from gateway.field.meter.blocks import Block
from gateway.profiles import values
from gateway.profiles.addressing import RP16_MODES, Addressing
from gateway.profiles.loader import builtin_names, load_profile
from gateway.profiles.points import Point, Type
from gateway.profiles.profile import Check, Profile
from gateway.wire.errors import Code, Garbled, LineError, Refused, Silence, WrongLength

_PADDED_TEXT = re.compile(rb"[ -~]*\0*")
_LONGEST_RUN = 100
"""Data bytes, within every dialect's limit."""


class Mismatch(LineError):
    """The meter is not the one that the site file describes."""


class IdentityInDoubt(Garbled):
    """A reply that puts the meter's identity in doubt. It is checked again before anything more is read."""

    cure = "if it lasts, inspect the meter, and check that no two meters share its address"


class Blocks(Protocol):
    """Something that reads a meter's blocks."""

    address: int

    async def fetch(self, block: Block, priority: Priority, since: float | None = None) -> bytes: ...

    async def probe(self, priority: Priority, since: float) -> None: ...


@dataclass(frozen=True, slots=True)
class Finding:
    """The result of one identity check."""

    check: Check
    passed: bool
    evidence: str
    decisive: bool = False
    """It failed in a way that no rightly addressed meter of this model could."""
    raw: bytes | None = None
    error: LineError | None = None

    @property
    def failed(self) -> bool:
        unset = self.check.may_be_unset and self.raw is not None and not any(self.raw)
        return not self.passed and not unset


def _fault(check: Check, point: Point, raw: bytes, address: int) -> str:
    """What is wrong with a reading; empty when nothing is."""
    if point.type.textual:
        return "" if point.type is Type.UCS2 or _PADDED_TEXT.fullmatch(raw) else "is not text"
    value = values.number(point, raw)
    if check.own_address and value != address:
        return f"reads {value:g}, not {address}"
    if not check.min <= value <= check.max:
        return f"reads {value:g}, not {check.min:g}" + (
            f" to {check.max:g}" if check.max != check.min else ""
        )
    return f"reads {value:g}, not a multiple of {check.step}" if check.step and value % check.step else ""


async def examine(
    channel: Blocks,
    profile: Profile,
    addressing: Addressing,
    priority: Priority,
    since: float | None = None,
    *,
    split: bool = False,
) -> list[Finding]:
    """Read a profile's checks with one way of addressing. Raises NoAnswer.

    With `split`, neighbours that are refused together are tried one by one.
    """
    checks = {profile.points[check.point]: check for check in profile.identity.checks}
    findings: list[Finding] = []
    runs = _runs([point for point in checks if addressing.reaches(point.bank, point.register)])
    while runs:
        block = Block(addressing, run := runs.pop(0))
        try:
            raws = block.cut(await channel.fetch(block, priority, since))
        except (WrongLength, Refused) as error:
            code = error.code if isinstance(error, Refused) else None
            if code and code > Code.ILLEGAL_VALUE:
                raise
            if code in (Code.ILLEGAL_ADDRESS, Code.ILLEGAL_VALUE) and len(run) > 1 and split:
                runs[:0] = [[point] for point in run]
                continue
            for point in run:
                decisive = checks[point].required or code in (None, Code.ILLEGAL_FUNCTION)
                evidence = f"for {point.name} ({point.register}), {error}"
                findings.append(Finding(checks[point], False, evidence, decisive, error=error))
            if code == Code.ILLEGAL_FUNCTION:
                break
        else:
            findings += [_judge(checks[point], point, raw, channel.address) for point, raw in raws.items()]
    return findings


def _runs(points: list[Point]) -> list[list[Point]]:
    """Neighbours are read together."""
    runs: list[list[Point]] = []
    for point in points:
        run = runs[-1] if runs else []
        if (
            run
            and run[-1].registers.stop == point.register
            and run[-1].bank is point.bank
            and sum(p.size for p in (*run, point)) <= _LONGEST_RUN
        ):
            run.append(point)
        else:
            runs.append([point])
    return runs


def _judge(check: Check, point: Point, raw: bytes, address: int) -> Finding:
    fault = _fault(check, point, raw, address)
    sound = "is text" if point.type.textual else f"reads {values.number(point, raw):g}"
    evidence = f"{point.name} ({point.register}) {fault or sound}"
    return Finding(check, not fault, evidence, check.required and bool(fault), raw)


def _passes(findings: list[Finding]) -> int:
    return sum(found.passed for found in findings)


def _mismatch(evidence: str, cure: str) -> Mismatch:
    return Mismatch(f"wrong profile, address offset or rp16: {evidence}", cure)


def _all_zero(findings: list[Finding]) -> bool:
    raws = [found.raw for found in findings if found.raw is not None]
    return bool(raws) and not any(map(any, raws))


def _only_lacks_text(findings: list[Finding], profile: Profile) -> bool:
    """Several numbers are right, and all that failed is text which the meter refuses: no shift does that."""
    numbers = [found for found in findings if not profile.points[found.check.point].type.textual]
    refused = all(isinstance(found.error, Refused) for found in findings if found.failed)
    return refused and len(numbers) > 1 and all(found.passed for found in numbers)


def _cure(setting: str) -> str:
    return f"the meter answers rightly with {setting}; set that"


class Verifier:
    """One device's checks, and which of them held."""

    def __init__(self, device: Device, channel: Blocks, values_block: Block) -> None:
        """`values_block` holds measurements, not all of which are zero in a working meter."""
        self.witness: Point | None = None
        """A point whose check held with a value other than zero. A restarting meter fails it."""
        self._device = device
        self._channel = channel
        self._values_block = values_block
        self._passed: dict[Point, Check] = {}
        self._excused: list[Check] = []

    async def verify(self, priority: Priority, since: float | None = None) -> dict[Point, bytes]:
        """Returns the text that it read. Raises Mismatch, or NoAnswer."""
        profile = self._device.profile
        findings = await self._examine(priority, since)
        failed = sorted((found for found in findings if found.failed), key=lambda found: not found.decisive)
        checks = [found.check for found in failed]
        if (
            failed
            and (failed[0].decisive or checks != self._excused)
            and not _only_lacks_text(findings, profile)
        ):
            cure = await self._other_maker(priority) or await self._other_addressing(findings, priority)
            if cure or failed[0].decisive:
                raise _mismatch(failed[0].evidence, cure or "run `wellgate probe` to find the right settings")
        elif not failed and (shift := await self._hidden_shift(findings, priority)):
            raise shift
        # With nothing better on offer, a failed check is a flat battery or a clock that was never set.
        self._excused = checks
        self._passed = {profile.points[found.check.point]: found.check for found in findings if found.passed}
        raws = {profile.points[found.check.point]: found.raw for found in findings}
        self.witness = next((point for point in self._passed if any(raws[point] or b"")), None)
        return {point: raw for point, raw in raws.items() if raw is not None and point.type.textual}

    async def _examine(self, priority: Priority, since: float | None) -> list[Finding]:
        """A meter that is restarting reads zero everywhere, which says nothing of what it is."""
        profile, addressing = self._device.profile, self._device.addressing
        findings = await examine(self._channel, profile, addressing, priority, since, split=True)
        if not _all_zero(findings) or not any(found.failed for found in findings):
            return findings
        values_read = await self._read_what_it_has(self._values_block, priority, since)
        if values_read and not any(values_read):
            raise IdentityInDoubt(
                "every register reads zero, as in a meter that is restarting",
                "if it lasts, inspect the meter, and check the profile with `wellgate probe`",
            )
        return await examine(self._channel, profile, addressing, priority, since, split=True)

    async def _read_what_it_has(self, block: Block, priority: Priority, since: float | None) -> bytes:
        """The data of as much of a block as the meter gives."""
        try:
            return await self._channel.fetch(block, priority, since)
        except WrongLength:
            return b""
        except Refused as error:
            if error.code > Code.ILLEGAL_VALUE:
                raise
            if error.code == Code.ILLEGAL_FUNCTION or len(block.points) == 1:
                return b""
        return b"".join([await self._read_what_it_has(half, priority, since) for half in block.halves()])

    def contradicted(self, raws: Mapping[Point, bytes | None]) -> bool:
        """Whether a check that held has stopped holding. None stands for a refusal."""
        return any(
            (raw := raws[point]) is None or _fault(check, point, raw, self._device.address)
            for point, check in self._passed.items()
            if point in raws
        )

    async def _hidden_shift(self, findings: list[Finding], priority: Priority) -> Mismatch | None:
        """A zero in place of the meter's own address may be unset, or be the register beside it.

        One register off and with the words swapped, longs and floats are nearly right and pass every check.
        """
        device = self._device
        unset = next((found for found in findings if found.check.own_address and not found.passed), None)
        if unset is None:
            return None
        point, ours = device.profile.points[unset.check.point], device.addressing
        for other, setting in self._alternatives(findings):
            if other.offset == ours.offset or other.order is ours.order:
                continue
            block = Block(other, [point])
            with contextlib.suppress(Refused):
                raw = block.cut(await self._channel.fetch(block, priority))[point]
                if _fault(unset.check, point, raw, device.address):
                    continue
                if await self._score(device.profile, other, priority) > _passes(findings):
                    return _mismatch(unset.evidence, _cure(setting))
        return None

    async def _other_maker(self, priority: Priority) -> str | None:
        device = self._device
        for profile in map(load_profile, builtin_names()):
            has_id = any(check.required for check in profile.identity.checks)
            unrelated = not set(profile.folders) & set(device.profile.folders)
            if has_id and unrelated and await self._score(profile, Addressing(profile.dialect), priority):
                return f'the meter has the maker\'s id of another model; try profile = "{profile.name}"'
        return None

    async def _other_addressing(self, findings: list[Finding], priority: Priority) -> str | None:
        errors = [found.error for found in findings]
        if any(isinstance(error, Refused) and error.code == Code.ILLEGAL_FUNCTION for error in errors):
            return None
        # One lucky check proves nothing when there are several.
        best, cure = max(_passes(findings), min(1, len(findings) - 1)), None
        for addressing, setting in self._alternatives(findings):
            if (score := await self._score(self._device.profile, addressing, priority)) > best:
                best, cure = score, _cure(setting)
            if best == len(findings):
                break
        return cure

    def _alternatives(self, findings: list[Finding]) -> Iterator[tuple[Addressing, str]]:
        device = self._device
        dialect, ours = device.dialect, device.addressing
        wide = (found for found in findings if device.profile.points[found.check.point].type.wide)
        width_is_right = any(found.raw is not None for found in wide)
        for mode in RP16_MODES if dialect.has_rp16 else ():
            other = Addressing(dialect, mode)
            if other != ours and (other.pairs == ours.pairs or not width_is_right):
                yield other, f"rp16 = {mode}"
        offset, usual = dialect.address_offset, device.profile.dialect.address_offset
        for shift in dict.fromkeys([usual] if dialect.has_rp16 else [usual, offset + 1, offset - 1]):
            if shift != offset:
                shifted = dialect.model_copy(update={"address_offset": shift})
                yield Addressing(shifted, ours.rp16), f"address_offset = {shift} under [device.dialect]"

    async def _score(self, profile: Profile, addressing: Addressing, priority: Priority) -> int:
        try:
            return _passes(await examine(self._channel, profile, addressing, priority))
        except Silence:
            # Some meters ignore an address that they lack. If this one has gone, the probe says so.
            await self._channel.probe(priority, asyncio.get_running_loop().time())
            return 0
