"""What a write must pass before any of it is sent. Each guard raises Refused, with the reason."""

import time
from collections.abc import Collection

from gateway.config.site import Device, Limits
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.profiles import clocks, composition, limits, values
from gateway.profiles.points import Point
from gateway.profiles.writing import Changes, check_writable, plan_writes
from gateway.wire.errors import Code, Refused


def check_permitted(device: Device, points: Collection[Point]) -> None:
    for point in points:
        if point in device.writable:
            continue
        try:
            check_writable(point, device.profile, device.addressing)
        except ValueError as error:
            raise Refused(Code.ILLEGAL_ADDRESS, str(error)) from None
        raise Refused(Code.ILLEGAL_ADDRESS, f"{point.name} is not in the device's writable")


def check_values(device: Device, changes: Changes) -> None:
    """All that can be judged without asking the meter."""
    for point, raw in changes.items():
        try:
            values.decode(point, raw, device.zone, time.time())
        except ValueError as error:
            raise Refused(Code.ILLEGAL_VALUE, f"not a value for {point.name}: {error}") from None
        if not point.type.textual:
            _check_limits(point, values.number(point, raw), device.writable.get(point, Limits()))
    for gas in composition.touched(changes, device.profile, device.dialect):
        _check_together(device, changes, gas.parts, "a gas composition is written whole")
        shares = _shares(changes, gas)
        if min(shares) < 0:
            raise Refused(Code.ILLEGAL_VALUE, "a gas composition has no negative part")
        if composition.whole_of(shares) is None:
            text = f"the gas composition adds up to {sum(shares):.5g}, which is not within 2% of a whole"
            raise Refused(Code.ILLEGAL_VALUE, text)
    if device.dialect.clock_write == "date_time":
        # A date on its own would wait in the meter, and take effect with somebody else's time.
        pair = [p for name in (clocks.DATE, clocks.TIME) if (p := device.profile.points.get(name))]
        if not changes.keys().isdisjoint(pair):
            _check_together(device, changes, pair, "the date and the time are written together")


async def check_against_meter(meter: Meter, changes: Changes) -> None:
    """What depends on the meter's present values. Raises NoAnswer too."""
    device = meter.device
    for gas in composition.touched(changes, device.profile, device.dialect):
        whole, shares = await whole_in_use(meter, gas), _shares(changes, gas)
        if composition.whole_of(shares) != whole:
            kept = f"the meter keeps {composition.UNITS[whole]}, which add up to {whole}"
            raise Refused(Code.ILLEGAL_VALUE, f"the gas composition adds up to {sum(shares):.5g}, but {kept}")
    limit = device.dialect.clock_back_limit
    setting = {p: raw for p, raw in changes.items() if p.name in (clocks.CLOCK, clocks.DATE, clocks.TIME)}
    if limit is not None and (wanted := clocks.unpack_clock(setting)):
        try:
            shown = clocks.unpack_clock(await meter.read(setting, Priority.WRITE))
        except ValueError:
            return  # A clock that shows no time can only get better.
        if shown and (back := (shown - wanted).total_seconds()) > limit:
            text = f"that sets the clock back by {back:.0f} s, and the meter allows {limit} s at most"
            raise Refused(Code.ILLEGAL_VALUE, text)


async def whole_in_use(meter: Meter, gas: composition.Composition) -> int:
    """Whether the meter keeps fractions or percent. Its guide speaks of both, so what it holds decides."""
    if declared := meter.device.dialect.composition_total:
        return declared
    held = await meter.read(gas.parts, Priority.WRITE)
    return composition.whole_of(values.number(p, raw) for p, raw in held.items()) or composition.FRACTIONS


def _check_limits(point: Point, number: float, site: Limits) -> None:
    """The site file can narrow the profile's limits, and never widen them."""
    try:
        limits.check_site_limits(point, number, site.min, site.max)
        limits.check_value(point, number)
    except ValueError as error:
        raise Refused(Code.ILLEGAL_VALUE, str(error)) from None


def _check_together(device: Device, changes: Changes, points: Collection[Point], rule: str) -> None:
    if missing := [point.name for point in points if point not in changes]:
        raise Refused(Code.ILLEGAL_VALUE, f"{rule}, and this lacks {missing[0]}")
    requests = plan_writes(
        {point: changes[point] for point in points}, device.addressing, device.line.framing
    )
    if len(list(requests)) > 1:
        raise Refused(Code.ILLEGAL_VALUE, f"{rule}, which this dialect cannot do in one request")


def _shares(changes: Changes, gas: composition.Composition) -> list[float]:
    return [values.number(point, changes[point]) for point in gas.parts]
