"""Suggesting a time zone, from how far a meter's clock is from this computer's."""

import contextlib
import os
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone

from gateway.field.probe.channel import ProbeChannel
from gateway.field.probe.report import MeterReport
from gateway.inputs.zones import parse_zone
from gateway.profiles import clocks, times
from gateway.profiles.addressing import Addressing
from gateway.profiles.points import Format
from gateway.profiles.profile import Profile

_HALF_HOUR = 1800
_WIDEST = 14 * 3600 + _HALF_HOUR // 2
_USUAL_DRIFT = 300
_GAS_FIELDS = (
    "America/Chicago",
    "America/Denver",
    "America/New_York",
    "America/Los_Angeles",
    "America/Anchorage",
    "America/Halifax",
    "America/St_Johns",
    "Europe/Berlin",
    "Australia/Adelaide",
    "Australia/Sydney",
)


@dataclass(frozen=True, slots=True)
class Clock:
    """A reading of a meter's clock, beside this computer's."""

    local: datetime
    now: float
    standard: bool
    """It ignores daylight saving."""

    @property
    def ahead(self) -> float:
        return self.local.replace(tzinfo=UTC).timestamp() - self.now

    @property
    def offset(self) -> int:
        return round(self.ahead / _HALF_HOUR) * _HALF_HOUR

    @property
    def in_some_zone(self) -> bool:
        return abs(self.ahead) < _WIDEST


async def read_clock(channel: ProbeChannel, profile: Profile, addressing: Addressing) -> Clock | None:
    point = profile.points.get(clocks.CLOCK)
    raw = await channel.raw(addressing, point)
    local = clocks.unpack_clock({point: raw}) if point and raw else None
    return Clock(local, time.time(), point.format is Format.TIME_1990) if point and local else None


async def suggest_zone(
    channel: ProbeChannel, profile: Profile, addressing: Addressing, report: MeterReport
) -> datetime:
    """Returns the time that the meter would stamp a record with now, or UTC if it has no clock."""
    channel.forget()
    clock = await read_clock(channel, profile, addressing)
    if clock is None:
        report.unsure.append("its clock cannot be read; set timezone to the zone that the meter keeps")
        return times.to_local(time.time(), UTC)
    report.clock = clock.local
    reads = f"its clock reads {clock.local} when this computer has {times.iso_utc(int(clock.now))}"
    if not clock.in_some_zone:
        report.unsure.append(f"{reads}, which no zone explains; set the clock that is wrong, and timezone")
        return clock.local
    fixed = report.zone = timezone(timedelta(seconds=clock.offset)).tzname(None).removeprefix("UTC") or "UTC"
    drift = round(clock.ahead - clock.offset)
    report.evidence.append(f"{reads}: {fixed}, {drift:+} s")
    if abs(drift) > _USUAL_DRIFT:
        report.unsure.append(f"its clock is {abs(drift) // 60} minutes off {fixed}; check the zone")
    if await channel.number(addressing, profile.points.get(addressing.dialect.saving_point or "")):
        saving = await _saving(channel, profile, addressing, clock)
        named = _zone_for(clock, saving)
        report.zone = named or fixed
        cure = f"{named} fits, but check the name" if named else "if its zone has that, name the zone"
        report.unsure.append(f"it is set to follow daylight saving; {cure}")
        return clock.local + timedelta(hours=bool(saving))
    report.saving_zone = None if clock.standard else _zone_for(clock, None)
    return clock.local


async def _saving(
    channel: ProbeChannel, profile: Profile, addressing: Addressing, clock: Clock
) -> bool | None:
    """Whether the meter's time of day is an hour ahead of its standard time."""
    number = await channel.number(addressing, profile.points.get(clocks.TIME))
    if number is not None:
        with contextlib.suppress(ValueError):
            shown = datetime.combine(clock.local, times.unpack_time(number))
            return round((shown - clock.local).total_seconds() / 3600) % 24 == 1
    return None


def _zone_for(clock: Clock, saving: bool | None) -> str | None:
    """A zone with daylight saving that fits the clock now; this computer's own for choice."""
    own = os.environ.get("TZ") or os.path.realpath("/etc/localtime").partition("zoneinfo/")[2]
    for name in (own, *_GAS_FIELDS):
        try:
            zone = parse_zone(name)
        except ValueError:
            continue
        savings = [
            bool(datetime.fromtimestamp(clock.now + days * 86400, zone).dst()) for days in (0, 120, 240)
        ]
        ahead = times.to_local(clock.now, zone, standard=clock.standard) - times.to_local(clock.now, UTC)
        if any(savings) and saving in (None, savings[0]) and round(ahead.total_seconds()) == clock.offset:
            return name
    return None
