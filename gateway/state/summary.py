"""A device's summary values, from its readings as they are now."""

import math
from collections.abc import Callable

from gateway.profiles import summary, values
from gateway.profiles.points import Point
from gateway.profiles.summary import Quantity
from gateway.state.live import DeviceState

Read = Callable[[Point], bytes]
"""Gives a point's reading, and raises if that will not do."""


def us_value(state: DeviceState, quantity: Quantity, read: Read) -> float:
    """NaN for what the model lacks, what is not polled, and what cannot be converted."""
    point = state.device.profile.points.get(quantity.point)
    if point not in state.points or point is None or _is_other_kinds(state, point):
        return math.nan
    number, unit = _reading(state, point, read)
    value = quantity.to_us(number, unit)
    if quantity is summary.STATIC_PRESSURE and summary.is_gauge(unit):
        barometer = state.device.profile.points.get(summary.BAROMETER)
        value += summary.atmosphere(*_reading(state, barometer, read)) if barometer else math.nan
    return value


def _reading(state: DeviceState, point: Point, read: Read) -> tuple[float, str]:
    device = state.device
    needed = [point, *(device.profile.points[name] for name in values.unit_points(point))]
    usable = (
        p not in state.refused and p.readable and device.addressing.reaches(p.bank, p.register)
        for p in needed
    )
    if point.type.textual or not all(usable):
        return math.nan, ""
    raw, *_ = (read(each) for each in needed)
    return values.number(point, raw), state.unit(point) or ""


def _is_other_kinds(state: DeviceState, point: Point) -> bool:
    """A turbine meter has a register for differential pressure, with nothing in it."""
    setting = state.device.profile.points.get("meter_type")
    kind = state.sample(setting).value if point.meter and setting else None
    return kind in ("orifice", "turbine") and kind != point.meter
