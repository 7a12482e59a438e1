"""Is this the meter that the site file describes, addressed the way it is set?

A wrong offset or word order gives sound replies with wrong numbers. So the profile's checks are read
first, and when one fails, the other ways of addressing are tried to see whether one does better.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gateway.config.site import Device
from gateway.field.arbiter import Priority
from gateway.field.blocks import Block
from gateway.field.channel import Channel
from gateway.profiles import values
from gateway.profiles.addressing import RP16_MODES, Addressing
from gateway.profiles.loader import builtin_names, load_profile
from gateway.profiles.points import Point
from gateway.profiles.profile import Check, Profile
from gateway.wire.errors import Code, LineError, Refused, Silence, WrongLength


class Mismatch(LineError):
    def __init__(self, evidence: str, cure: str) -> None:
        self.cure = cure
        super().__init__(f"wrong profile, address offset or rp16: {evidence}")


@dataclass(frozen=True, slots=True)
class Finding:
    check: Check
    passed: bool
    evidence: str
    decisive: bool = False
    """It failed in a way that no rightly addressed meter of this model could."""


def passes(check: Check, point: Point, raw: bytes) -> bool:
    return check.min <= values.number(point, raw) <= check.max


async def examine(
    channel: Channel, profile: Profile, addressing: Addressing, priority: Priority, since: float | None = None
) -> list[Finding]:
    """Read a profile's checks with one way of addressing. Raises NoAnswer."""
    findings = []
    for check in profile.identity.checks:
        point = profile.points[check.point]
        if not addressing.reaches(point.bank, point.register):
            continue
        block, about = Block(addressing, [point]), f"{point.name} ({point.register})"
        try:
            raw = block.cut(await channel.fetch(block, priority, since))[point]
        except WrongLength as error:
            findings.append(Finding(check, False, f"for {about} {error}", decisive=True))
        except Refused as error:
            if error.code > Code.ILLEGAL_VALUE:
                raise
            decisive = check.required or error.code == Code.ILLEGAL_FUNCTION
            findings.append(Finding(check, False, f"{about} is refused with {error}", decisive))
        else:
            passed = passes(check, point, raw)
            wanted = f"{check.min:g}" + (f" to {check.max:g}" if check.max != check.min else "")
            evidence = f"{about} reads {values.number(point, raw):g}" + ("" if passed else f", not {wanted}")
            findings.append(Finding(check, passed, evidence, check.required and not passed))
    return findings


class Verifier:
    def __init__(self, device: Device, channel: Channel) -> None:
        self._device = device
        self._channel = channel
        self._passed: dict[Point, Check] = {}
        self._excused: list[Check] = []

    async def verify(self, priority: Priority, since: float | None = None) -> None:
        """Raises Mismatch, or NoAnswer."""
        device = self._device
        findings = await examine(self._channel, device.profile, device.addressing, priority, since)
        failed = sorted(
            (found for found in findings if not found.passed), key=lambda found: not found.decisive
        )
        checks = [found.check for found in failed]
        if failed and (failed[0].decisive or checks != self._excused):
            cure = await self._other_maker(priority) or await self._other_addressing(findings, priority)
            if cure or failed[0].decisive:
                raise Mismatch(failed[0].evidence, cure or "run `wellgate probe` to find the right settings")
        # With nothing better on offer, a failed check is a flat battery or a clock that was never set.
        self._excused = checks
        self._passed = {
            device.profile.points[found.check.point]: found.check for found in findings if found.passed
        }

    def contradicted(self, raws: Mapping[Point, bytes | None]) -> bool:
        """Whether a check that held has stopped holding. None stands for a refusal."""
        return any(
            (raw := raws[point]) is None or not passes(check, point, raw)
            for point, check in self._passed.items()
            if point in raws
        )

    async def _other_maker(self, priority: Priority) -> str | None:
        device = self._device
        for profile in map(load_profile, builtin_names()):
            has_id = any(check.required for check in profile.identity.checks)
            unrelated = not set(profile.folders) & set(device.profile.folders)
            if has_id and unrelated and await self._score(profile, Addressing(profile.dialect), priority):
                return f'the meter has the maker\'s id of another model; try profile = "{profile.name}"'
        return None

    async def _other_addressing(self, findings: list[Finding], priority: Priority) -> str | None:
        # One lucky check proves nothing when there are several.
        best, cure = max(sum(found.passed for found in findings), min(1, len(findings) - 1)), None
        for addressing, setting in self._alternatives():
            if (score := await self._score(self._device.profile, addressing, priority)) > best:
                best, cure = score, f"the meter answers rightly with {setting}; set that"
            if best == len(findings):
                break
        return cure

    def _alternatives(self) -> Iterator[tuple[Addressing, str]]:
        dialect, rp16 = self._device.dialect, self._device.addressing.rp16
        if dialect.has_rp16:
            yield from ((Addressing(dialect, mode), f"rp16 = {mode}") for mode in RP16_MODES if mode != rp16)
        offset = dialect.address_offset
        for other in dict.fromkeys([self._device.profile.dialect.address_offset, offset + 1, offset - 1]):
            if other != offset:
                shifted = dialect.model_copy(update={"address_offset": other})
                yield Addressing(shifted, rp16), f"address_offset = {other} under [device.dialect]"

    async def _score(self, profile: Profile, addressing: Addressing, priority: Priority) -> int:
        try:
            return sum(found.passed for found in await examine(self._channel, profile, addressing, priority))
        except Silence:
            # Some meters ignore an address that they lack. If this one has gone, the probe says so.
            await self._channel.probe(priority, 0)
            return 0
