"""The time that each hourly or daily record covers. No I/O.

A Totalflow record gives its own length. An Enron record has only a stamp, so its neighbours tell.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from itertools import pairwise

from gateway.runtime.clock import DAY
from gateway.store.records import Record

HOUR = 3600
CLOCK_SLACK = 300
"""Seconds by which two records may miss each other, as they do when a clock is corrected."""
FLOW_SLACK = 60
"""Seconds. Some meters count flow time in whole minutes."""
NEIGHBOURS = 5
MEASURED = ("static_pressure", "differential_pressure", "temperature")
TOTALS = ("volume", "energy")


@dataclass(slots=True)
class Period:
    """A record's numbers, and its place in time. `measure` fills in the last five."""

    id: str
    archive: str
    number: int
    """Its place in the meter's order."""
    sequence: int
    time: float
    stamped_at_end: bool
    closed: bool
    flag: str | None
    gas_day: date | None
    meter_id: str | None
    values: Mapping[str, float | None]
    units: Mapping[str, str]
    alarms: Sequence[str]
    start: float = 0
    end: float = 0
    longest: float = 0
    """The most seconds that it can have lasted."""
    slack: float = CLOCK_SLACK
    assumed: bool = False
    """Neither the record nor its neighbour gives its length, so the usual one is taken."""

    @classmethod
    def of(cls, record: Record, number: int, units: Mapping[str, str]) -> "Period":
        alarms = record.fields.get("alarms")
        return cls(
            record.id,
            record.archive,
            number,
            record.sequence,
            record.time or 0,
            record.stamp == "end",
            record.closed,
            record.flag,
            record.gas_day,
            record.meter_id,
            {name: v for name, v in record.fields.items() if not isinstance(v, str | list)},
            units,
            alarms if isinstance(alarms, list) else (),
        )

    @property
    def sound(self) -> bool:
        return self.closed and not self.flag

    @property
    def flow_seconds(self) -> float:
        return self.values.get("flow_seconds") or 0

    @property
    def has_flow(self) -> bool:
        return self.flow_seconds > 0 or (self.values.get("volume") or 0) > 0

    def last_for(self, seconds: float) -> None:
        self.start = self.time - seconds if self.stamped_at_end else self.time
        self.end = self.start + seconds


def measure(periods: Sequence[Period], log_period: float, zone: tzinfo) -> None:
    """Give the records of one archive, in the meter's order, their starts and ends."""
    timed = [period for period in periods if not period.flag]
    steps = [later.time - earlier.time for earlier, later in pairwise(timed)]
    for at, period in enumerate(timed):
        own = at - period.stamped_at_end
        step = steps[own] if 0 <= own < len(steps) else None
        if period.archive == "daily":
            _measure_day(period, step, zone)
        else:
            sides = steps[max(0, own - NEIGHBOURS) : max(0, own)], steps[own + 1 : own + 1 + NEIGHBOURS]
            _measure_hour(period, step, sides, log_period)
    for period in periods:
        if period.flag:
            period.last_for(DAY if period.archive == "daily" else log_period)
        if (stated := period.values.get("period_seconds")) is not None and 0 <= stated <= 2 * DAY:
            period.last_for(stated)
            period.longest, period.assumed = stated, False


def _measure_hour(
    period: Period, step: float | None, sides: Iterable[Sequence[float]], log_period: float
) -> None:
    """The log period may have been changed, so the longer of those before and after it counts."""
    forward = ([each for each in side if each > 0] for side in sides)
    known = [sorted(side)[(len(side) - 1) // 2] for side in forward if len(side) > 1]
    usual = max(known, default=log_period)
    period.longest = usual if len(known) == 2 else max(usual, log_period, HOUR)
    period.slack = min(CLOCK_SLACK, usual / 2)
    flowed = period.flow_seconds if period.flow_seconds <= period.longest + FLOW_SLACK else 0
    if step is not None and 0 < step <= period.longest + period.slack:
        period.last_for(flowed if flowed > step + period.slack else step)
        period.longest = max(period.longest, step)
    elif step is not None and step > 0 and abs(period.flow_seconds - step) <= FLOW_SLACK:
        period.last_for(step)
        period.longest = step
    else:
        period.last_for(max(usual, flowed))
        period.assumed = True


def _measure_day(period: Period, step: float | None, zone: tzinfo) -> None:
    """A change of the contract hour can make a day of up to 47 hours. Two whole days are a missing record."""
    if step is not None and step > 0:
        period.last_for(step)
        first, last = (datetime.fromtimestamp(moment, zone) for moment in (period.start, period.end))
        on_the_wall = (last - first).total_seconds()
        if max(step, on_the_wall) < 2 * DAY - CLOCK_SLACK or abs(period.flow_seconds - step) <= FLOW_SLACK:
            period.longest = step + CLOCK_SLACK
            return
    # One day by the wall's clock, or by standard time if only that agrees with the flow time.
    other = datetime.fromtimestamp(period.time, zone) + (-1 if period.stamped_at_end else 1) * timedelta(1)
    length = abs(other.timestamp() - period.time)
    period.last_for(DAY if abs(period.flow_seconds - DAY) <= FLOW_SLACK else length)
    period.longest, period.assumed = 2 * DAY, True


def seams(periods: Iterable[Period]) -> Iterator[tuple[Period, Period]]:
    """Each record in the order of time, after the one that reaches furthest before it."""
    furthest = None
    for period in sorted(periods, key=lambda each: (each.start, each.number)):
        if furthest:
            yield furthest, period
        if furthest is None or period.end >= furthest.end:
            furthest = period


def uncovered(periods: Iterable[Period], since: float, until: float) -> Iterator[tuple[float, float]]:
    """The stretches of a range that no record covers."""
    slack: float = CLOCK_SLACK
    for period in sorted(periods, key=lambda each: each.start):
        if period.end > since and period.start < until:
            if period.start - since > (slack := period.slack):
                yield since, period.start
            since = period.end
    if until - since > slack:
        yield since, until


def duration(seconds: float) -> str:
    """As in "2 h 30 min"."""
    minutes, rest = divmod(round(seconds), 60)
    parts = zip((*divmod(minutes, 60), rest), ("h", "min", "s"), strict=True)
    return " ".join(f"{count} {unit}" for count, unit in parts if count) or "0 s"


def local(moment: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(moment, zone).strftime("%Y-%m-%d %H:%M")
