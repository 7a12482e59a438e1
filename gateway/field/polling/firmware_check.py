"""Is the meter's firmware the one that its profile is for? They give some registers other meanings."""

import asyncio
import functools
import math
from dataclasses import replace

from gateway.field.line.arbiter import Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.firmware import Family, Firmware, find_firmware, looks_like
from gateway.field.meter.meter import Meter
from gateway.inputs.files import read_toml
from gateway.profiles.loader import MAPPINGS, builtin_names, load_unkept
from gateway.profiles.points import Point
from gateway.runtime.backoff import Backoff
from gateway.wire.errors import Code, LineError, Refused, WrongLength

_AFTER = 5.0
"""Seconds in which a meter that has just been identified has more urgent things to give."""


class FirmwareCheck:
    """Once for each meter that is found, and again when the texts that name it and its software change."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._read: dict[int, bytes | None] = {}
        """By register. Kept over failed tries, so that a poor line gets there in the end."""

    def attach(self) -> None:
        self._meter.add_job("firmware check", self._watch)

    async def _watch(self) -> None:
        meter, checked, backoff = self._meter, None, Backoff(1.0, 600.0)
        await meter.ready()
        await asyncio.sleep(_AFTER)  # Loading the other profiles would hold up the first values.
        profile = meter.device.profile
        is_builtin = profile.folders[0].parent == MAPPINGS
        if not is_builtin or profile.name not in (family := _family_of(profile.folders[-1].name)).has:
            return
        while True:
            await meter.ready()
            if (identity := meter.state.identity()) != checked:
                self._read.clear()
                self._tell(None)
                checked = identity
            try:
                if meter.line.has_time or not await looks_like(self._raw, family, profile.name):
                    self._tell(await find_firmware(self._raw, family))
            except LineError:
                await backoff.wait()
            else:
                backoff.reset()
                await meter.rest_until(asyncio.get_running_loop().time() + meter.device.slow_poll)

    async def _raw(self, point: Point) -> bytes | None:
        meter, addressing = self._meter, self._meter.device.addressing
        if point.register not in self._read and addressing.reaches(point.bank, point.register):
            await meter.ready()
            try:
                request = replace(Block(addressing, [point]).request, may_be_refused=True)
                self._read[point.register] = await meter.read_unlisted(
                    request, Priority.BACKGROUND, math.inf, may_be_ignored=True
                )
            except (Refused, WrongLength) as error:
                if isinstance(error, Refused) and error.code > Code.DEVICE_FAILURE:
                    raise
                self._read[point.register] = None
        return self._read.get(point.register)

    def _tell(self, firmware: Firmware | None) -> None:
        problems, device = self._meter.problems, self._meter.device
        if firmware is None or not _contradicts(firmware, device.profile.name):
            problems.clear(device.subject, "firmware")
            return
        best = firmware.best
        text = f"the firmware looks like {best}, not {device.profile.name}: {firmware.evidence}"
        cure = f'some points may be misread; check its software part number, and set profile = "{best}"'
        problems.report(device.subject, "firmware", text, cure)


def _contradicts(firmware: Firmware, name: str) -> bool:
    """Where a meter answers any register, only what it has beyond its profile counts."""
    beyond = any(firmware.found[stretch] for stretch in firmware.misses(name))
    return firmware.best != name and (beyond or not firmware.lenient)


@functools.cache
def _family_of(root: str) -> Family:
    """A built-in profile and those that extend it. Empty if none does."""
    extending = [
        name for name in builtin_names() if read_toml(MAPPINGS / name / "profile.toml").get("extends") == root
    ]
    return Family.of(map(load_unkept, [root, *extending] if extending else []))
