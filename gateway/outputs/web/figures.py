"""The few figures that stand for a meter: its main values, and its clock."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from gateway.profiles import clocks, summary
from gateway.profiles.points import Format, Point, Rate
from gateway.state.live import DeviceState, Sample
from gateway.state.summary import us_value

NAMES = (
    "flow_rate",
    "volume_today",
    "volume_yesterday",
    "static_pressure",
    "differential_pressure",
    "temperature",
    "battery_voltage",
)
_QUANTITIES = {quantity.point: quantity for quantity in summary.SUMMARY}


@dataclass(frozen=True, slots=True)
class Figure:
    point: Point
    sample: Sample
    unit: str | None
    refused: bool


def points_at(state: DeviceState, *, live: bool) -> list[Point]:
    """The live points with measurements before switches, or the rest in the manual's order."""
    rates = state.device.points
    points = [point for point in state.published() if (rates.get(point, point.rate) is Rate.LIVE) == live]
    return sorted(points, key=lambda point: point.bank.bits) if live else points


def figures_of(state: DeviceState, *, metric: bool | None) -> list[Figure]:
    """With `metric` None, in the meter's own units. So is a value that cannot be converted."""
    usual = filter(None, map(state.device.profile.points.get, NAMES))
    served = [point for point in usual if point in state.points and point.format is not Format.SECRET]
    return [_figure(state, point, metric) for point in served or points_at(state, live=True)[: len(NAMES)]]


def _figure(state: DeviceState, point: Point, metric: bool | None) -> Figure:
    sample, unit, quantity = state.sample(point), state.unit(point), _QUANTITIES.get(point.name)
    if metric is not None and quantity and sample.value is not None:
        try:
            value = us_value(state, quantity, lambda needed: state.readings[needed].raw)
        except KeyError:  # Its unit, or the barometric pressure, is yet to be read.
            value = math.nan
        if math.isfinite(value):
            sample = sample._replace(value=quantity.to_metric(value) if metric else value)
            unit = quantity.metric_unit if metric else quantity.us_unit
    return Figure(point, sample, unit, point in state.refused)


def mostly_metric(states: Collection[DeviceState]) -> bool:
    """Whether more of the meters count cubic meters than cubic feet."""
    points = ((state, state.device.profile.points.get("flow_rate")) for state in states)
    units = [unit.lower() for state, point in points if point and (unit := state.unit(point))]
    return 2 * sum("m3" in unit for unit in units) > len(units)


def clock_drift(state: DeviceState) -> float | None:
    """Seconds by which the meter's clock was ahead when it was last read."""
    device = state.device
    points = clocks.reading_points(device.profile)
    if not points or not all(point in state.readings for point in points):
        return None
    local = clocks.shown({point: state.readings[point].raw for point in points})
    read_at = state.readings[points[-1]].time
    return clocks.to_utc(device.profile, local, device.zone, read_at) + 0.5 - read_at if local else None
