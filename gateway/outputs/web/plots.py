"""The geometry of a plot of flow records. Positions are percentages, so it fits any screen."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta, tzinfo

from gateway.store.records import Record

_FIELDS = ("volume", "static_pressure", "differential_pressure")
_HOUR, _DAY = 3600, 86400
_TIME_STEPS = (600, _HOUR, 3 * _HOUR, 6 * _HOUR, 12 * _HOUR, *(days * _DAY for days in (1, 2, 4, 7, 14)))
_MOST_TICKS = 4
_MISSING = 1.6
"""Records this many usual periods apart have one missing between them, and no line joins them."""


@dataclass(frozen=True, slots=True)
class Mark:
    x: float
    y: float
    when: str
    value: float


@dataclass(frozen=True, slots=True)
class Plot:
    field: str
    unit: str
    bars: bool
    path: str
    marks: list[Mark]
    levels: list[tuple[float, str]]
    ticks: list[tuple[float, str]]
    left_out: int
    """Finished records that are doubtful, have no value, or are in another unit."""


@dataclass(frozen=True, slots=True, order=True)
class _Reading:
    moment: float
    when: str
    value: float


def plots_of(records: Sequence[Record], zone: tzinfo) -> list[Plot]:
    """From an archive's records, newest first. One that is still filling would look like a drop in flow."""
    closed = [record for record in records if record.closed]
    return [plot for field in _FIELDS if (plot := _plot(closed, field, zone))]


def _plot(records: list[Record], field: str, zone: tzinfo) -> Plot | None:
    unit = next((record.units[field] for record in records if field in record.units), "")
    alike = (record for record in records if record.units.get(field, "") == unit)
    readings = sorted(filter(None, (_reading(record, field, zone) for record in alike)))
    if not readings:
        return None
    left_out, bars = len(records) - len(readings), field == "volume"
    readings = _summed(readings) if bars else readings
    steps = [b.moment - a.moment for a, b in itertools.pairwise(readings) if b.moment > a.moment]
    period = _DAY if records[0].archive == "daily" else statistics.median_low(steps or [_HOUR])
    start, span = readings[0].moment - period / 2, readings[-1].moment - readings[0].moment + period
    levels = _levels([reading.value for reading in readings] + [0.0] * bars)

    def across(moment: float) -> float:
        return round(100 * (moment - start) / span, 2)

    def down(value: float) -> float:
        return round(100 * (levels[-1] - value) / (levels[-1] - levels[0]), 1)

    marks = [Mark(across(each.moment), down(each.value), each.when, each.value) for each in readings]
    width = 100 * period / span
    return Plot(
        field,
        unit,
        bars,
        _bars(marks, width, down(0)) if bars else _line(marks, width),
        marks,
        [(down(level), f"{level:.6g}") for level in levels],
        [(across(moment), label) for moment, label in _ticks(start, span, period, zone)],
        left_out,
    )


def _reading(record: Record, field: str, zone: tzinfo) -> _Reading | None:
    value = record.fields.get(field)
    if record.flag or record.time is None or not isinstance(value, int | float):
        return None
    if record.gas_day:
        midnight = datetime.combine(record.gas_day, time(), zone)
        return _Reading(midnight.timestamp(), f"gas day {midnight:%b %d}", value)
    side = "to" if record.stamp == "end" else "from"
    return _Reading(record.time, f"{side} {datetime.fromtimestamp(record.time, zone):%b %d %H:%M}", value)


def _summed(readings: list[_Reading]) -> list[_Reading]:
    """A reset splits a gas day into several records."""
    days = itertools.groupby(readings, lambda reading: (reading.moment, reading.when))
    return [_Reading(*day, sum(part.value for part in parts)) for day, parts in days]


def _levels(values: list[float]) -> list[float]:
    """A few round numbers, from below the least value to above the greatest."""
    low, high = min(values), max(values)
    rough = max(high - low, abs(high) / 1000) / _MOST_TICKS or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= rough)
    first = math.floor(low / step)
    return [step * number for number in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _ticks(start: float, span: float, period: float, zone: tzinfo) -> Iterator[tuple[float, str]]:
    """At round times of the meter's zone, and clear of the edges."""
    wanted = max(span / (_MOST_TICKS + 1), period)
    step = next((step for step in _TIME_STEPS if step >= wanted), math.ceil(wanted / _DAY) * _DAY)
    midnight = datetime.combine(datetime.fromtimestamp(start, zone), time())
    for number in itertools.count():
        local = (midnight + timedelta(seconds=step * number)).replace(tzinfo=zone)
        share = (local.timestamp() - start) / span
        if share > 0.95:
            return
        if share > 0.04:
            yield local.timestamp(), f"{local:%b %d}" if local.time() == time() else f"{local:%H:%M}"


def _bars(marks: list[Mark], width: float, zero: float) -> str:
    # Hundreds of bars with spaces between them would shimmer.
    width *= 0.75 if width > 1 else 1.05
    return "".join(f"M{mark.x - width / 2:.2f} {zero}V{mark.y}h{width:.2f}V{zero}z" for mark in marks)


def _line(marks: list[Mark], width: float) -> str:
    parts, last = [], -math.inf
    for mark in marks:
        joined = mark.x - last <= _MISSING * width
        parts.append(f"L{mark.x} {mark.y}" if joined else f"M{mark.x} {mark.y}h0")
        last = mark.x
    return "".join(parts)
