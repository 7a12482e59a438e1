"""The record checks. No I/O.

One fault makes one finding: what an hour's finding already explains is not found again in its day.
"""

import bisect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from gateway.config.site import Device
from gateway.measurement.limits import impossible_fields
from gateway.measurement.periods import (
    CLOCK_SLACK,
    FLOW_SLACK,
    HOUR,
    MEASURED,
    TOTALS,
    Period,
    duration,
    local,
    seams,
    uncovered,
)
from gateway.profiles.values import Value
from gateway.runtime.clock import DAY
from gateway.store.records import Finding

_SHARE = 0.001
_LEAST_DIFFERENCE = 0.01
"""A day may differ from its hours by the larger of these: a share of it, and an amount in its own unit."""
_LEAST_VOLUME = 0.001
_FROZEN_SECONDS = 4 * HOUR
_FROZEN_RECORDS = 3
_FROZEN_PAUSE = 12 * HOUR
"""A shut-in that is longer ends a run of equal values."""


@dataclass(frozen=True, slots=True)
class Records:
    """A stretch of one meter's records, each archive in the meter's order."""

    hours: Sequence[Period]
    days: Sequence[Period]
    is_explained: Callable[[Period, Period], bool]
    """Whether a gap, pruning, or a flagged or unfinished record accounts for the time between two."""
    settings_at: Callable[[float], Mapping[str, Value]]


@dataclass(slots=True)
class Fault:
    check: str
    start: float
    end: float
    periods: Sequence[Period]
    """The first gives the finding its id."""
    detail: str
    fields: Sequence[str] = ()

    def finding(self, device: str) -> Finding:
        ids = [period.id for period in self.periods]
        return Finding(device, f"{ids[0]}/{self.check}", self.start, self.check, ids, self.detail)


def find_faults(records: Records, device: Device) -> list[Fault]:
    return sorted(_Checks(records, device).faults(), key=lambda fault: fault.start)


class _Checks:
    def __init__(self, records: Records, device: Device) -> None:
        self._records = records
        self._wanted = device.checks
        self._zone = device.zone
        self._hours = [period for period in records.hours if period.sound]
        self._days = [period for period in records.days if period.sound]
        self._by_time = sorted(self._hours, key=lambda period: period.start)
        self._starts = [period.start for period in self._by_time]
        self._impossible = {p.id: list(impossible_fields(p)) for p in (*self._hours, *self._days)}

    def faults(self) -> Iterator[Fault]:
        of_hours = [fault for fault in self._of_any_archive(self._hours) if fault.check in self._wanted]
        yield from of_hours
        if "frozen" in self._wanted:
            yield from self._frozen()
        of_days = [fault for fault in self._of_any_archive(self._days) if fault.check in self._wanted]
        yield from (fault for fault in of_days if not _follows_from(fault, of_hours))
        if "daily_total" in self._wanted:
            zeroed = {
                f.periods[0].id for f in (*of_hours, *of_days) if f.fields == ("volume", "flow_seconds")
            }
            yield from filter(None, (self._daily_total(day, zeroed) for day in self._days))

    def _of_any_archive(self, periods: Sequence[Period]) -> Iterator[Fault]:
        yield from self._missing(periods)
        yield from self._overlaps(periods)
        for period in periods:
            if names := self._impossible[period.id]:
                shown = ", ".join(f"{name} {_shown(period, name)}" for name in names)
                detail = f"{self._named(period)} has {shown}, which no meter can measure"
                yield Fault("impossible", period.start, period.end, [period], detail, names)
            yield from self._flow_time(period)

    def _value(self, period: Period, name: str) -> float | None:
        """None for one that is impossible, which has its own finding."""
        return None if name in self._impossible[period.id] else period.values.get(name)

    def _named(self, period: Period) -> str:
        return f"the {period.archive} record from {local(period.start, self._zone)}"

    def _stretch(self, start: float, end: float) -> str:
        return f"the {duration(end - start)} from {local(start, self._zone)}"

    def _missing(self, periods: Sequence[Period]) -> Iterator[Fault]:
        for before, after in seams(periods):
            hole = after.start - before.end
            if hole > max(before.slack, after.slack) and not self._records.is_explained(before, after):
                detail = f"no {after.archive} record covers {self._stretch(before.end, after.start)}"
                cause = "the meter may have been off, or its clock set ahead"
                yield Fault("missing_period", before.end, after.start, [before, after], f"{detail}; {cause}")

    def _overlaps(self, periods: Sequence[Period]) -> Iterator[Fault]:
        """A clock that is set back by hours doubles several records in a row. That is one fault."""
        runs: list[tuple[float, float, list[Period]]] = []
        for before, after in seams(periods):
            start, end = after.start, min(before.end, after.end)
            if runs and start < end and start <= runs[-1][1] + after.slack:
                first, last, doubled = runs.pop()
                runs.append((first, max(last, end), [*doubled, *[before] * (before not in doubled), after]))
            elif end - start > max(before.slack, after.slack):
                runs.append((start, end, [before, after]))
        for start, end, doubled in runs:
            detail = f"{doubled[0].archive} records cover {self._stretch(start, end)} twice"
            # Named after the record that came second, which no other overlap begins with.
            named = [doubled[1], doubled[0], *doubled[2:]]
            yield Fault("overlap", start, end, named, f"{detail}; the meter's clock may have been set back")

    def _flow_time(self, period: Period) -> Iterator[Fault]:
        volume, seconds = self._value(period, "volume"), self._value(period, "flow_seconds")
        fields: tuple[str, ...] = ("flow_seconds",)
        if seconds is None:
            return
        if seconds > period.longest + FLOW_SLACK:
            what = f"{duration(seconds)} of flow time in a period of {duration(period.end - period.start)}"
        elif seconds == 0 and (volume or 0) > _LEAST_VOLUME:
            what = f"a volume of {_shown(period, 'volume')} and no flow time"
        elif volume == 0 and seconds > FLOW_SLACK:
            what, fields = f"{duration(seconds)} of flow time and no volume", ("volume", "flow_seconds")
        else:
            return
        yield Fault(
            "flow_time", period.start, period.end, [period], f"{self._named(period)} has {what}", fields
        )

    def _frozen(self) -> Iterator[Fault]:
        """A finding names the records that first showed it, so it stays the same as the run goes on."""
        flowing = [period for period in self._hours if period.has_flow]
        found: dict[str, tuple[list[Period], float, list[str]]] = {}
        for name in MEASURED:
            for run in self._equal_runs(flowing, name):
                if (proof := _enough_of(run)) and not self._is_meant_to_be_fixed(run[0], name):
                    _, end, names = found.get(run[0].id, (proof, run[-1].end, []))
                    found[run[0].id] = proof, max(end, run[-1].end), [*names, name]
        for proof, end, names in found.values():
            first = proof[0]
            stuck = " and ".join(f"{name} stayed at exactly {_shown(first, name)}" for name in names)
            lasted = f"{duration(_FROZEN_SECONDS)} of flow or more from {local(first.start, self._zone)}"
            yield Fault("frozen", first.start, end, proof, f"{stuck} for {lasted}; check the transmitter")

    def _equal_runs(self, flowing: Sequence[Period], name: str) -> Iterator[list[Period]]:
        run: list[Period] = []
        for period in flowing:
            value = self._value(period, name)
            if run and (value != run[0].values[name] or period.start - run[-1].end > _FROZEN_PAUSE):
                yield run
                run = []
            if value is not None:
                run.append(period)
        yield run

    def _is_meant_to_be_fixed(self, period: Period, name: str) -> bool:
        """A meter may be set to a fixed value, and one with a turbine logs a differential of 0."""
        if name == "differential_pressure":
            return period.values[name] == 0
        return self._records.settings_at(period.end).get(f"use_measured_{name}") is False

    def _daily_total(self, day: Period, zeroed: set[str]) -> Fault | None:
        """`zeroed` are the records whose lack of volume has a finding already."""
        hours, parts = self._hours_of(day), []
        if not hours or any(period.id in zeroed for period in (day, *hours)):
            return None
        for name in TOTALS:
            total, values = self._value(day, name), [self._value(hour, name) for hour in hours]
            if (
                total is None
                or None in values
                or any(h.units.get(name) != day.units.get(name) for h in hours)
            ):
                continue
            added = math.fsum(filter(None, values))
            if abs(total - added) > max(_LEAST_DIFFERENCE, _SHARE * abs(total)):
                parts.append(f"{name} {_shown(day, name)}, and its hours add up to {added:.7g}")
        detail = f"{self._named(day)} has {'; '.join(parts)}"
        return Fault("daily_total", day.start, day.end, [day, *hours], detail) if parts else None

    def _hours_of(self, day: Period) -> Sequence[Period]:
        """None at all, unless all of them are there, each once."""
        if "first_log" in day.values and "last_log" in day.values:
            hours = _by_sequence(day, self._starting_in(day.start - DAY, day.end + DAY))
            covered = sum(hour.end - hour.start for hour in hours)
            return hours if abs(covered - (day.end - day.start)) <= CLOCK_SLACK else []
        near = self._starting_in(day.start - CLOCK_SLACK, day.end)
        hours = [hour for hour in near if day.start <= (hour.start + hour.end) / 2 < day.end]
        if not hours or any(uncovered(hours, day.start, day.end)):
            return []
        # With a clock set back, or a record across the day's edge, the stamps do not say whose it is.
        doubled = any(before.end - after.start > after.slack for before, after in seams(hours))
        astride = max(day.start - hours[0].start, hours[-1].end - day.end) > CLOCK_SLACK
        flow_differs = abs(sum(hour.flow_seconds for hour in hours) - day.flow_seconds) > CLOCK_SLACK
        guessed = day.assumed or any(hour.assumed for hour in hours)
        return [] if doubled or astride or (guessed and flow_differs) else hours

    def _starting_in(self, since: float, until: float) -> list[Period]:
        return self._by_time[
            bisect.bisect_left(self._starts, since) : bisect.bisect_left(self._starts, until)
        ]


def _by_sequence(day: Period, near: Sequence[Period]) -> Sequence[Period]:
    hours = sorted(near, key=lambda period: period.number)
    sequences = [hour.sequence for hour in hours]
    first, last = day.values["first_log"], day.values["last_log"]
    if first is None or last is None or sequences.count(int(first)) != 1 or sequences.count(int(last)) != 1:
        return []
    hours = hours[sequences.index(int(first)) : sequences.index(int(last)) + 1]
    steps = ((a.sequence, b.sequence) for a, b in pairwise(hours))
    return hours if all((b - a) % 65536 == 1 or (a, b) == (65535, 1) for a, b in steps) else []


def _enough_of(run: Sequence[Period]) -> list[Period]:
    """The first records of a run that make it a finding; none if it is too short."""
    seconds = 0.0
    for count, period in enumerate(run, 1):
        seconds += period.end - period.start
        if count >= _FROZEN_RECORDS and seconds >= _FROZEN_SECONDS - FLOW_SLACK:
            return list(run[:count])
    return []


def _follows_from(fault: Fault, of_hours: Sequence[Fault]) -> bool:
    """Whether a fault of the daily records only repeats those of their hours."""
    since, until = min(p.start for p in fault.periods), max(p.end for p in fault.periods)
    inside = [each for each in of_hours if each.start < until and each.end > since]
    alike = [each for each in inside if each.check == fault.check]
    if fault.check == "impossible":
        return set(fault.fields) <= {name for each in alike for name in each.fields}
    if fault.check == "flow_time":
        return bool(alike) or any(each.check == "overlap" for each in inside)
    return sum(each.end - each.start for each in alike) >= fault.end - fault.start - CLOCK_SLACK


def _shown(period: Period, name: str) -> str:
    value = period.values[name]
    return "NaN or infinity" if value is None else f"{value:.7g} {period.units.get(name, '')}".strip()
