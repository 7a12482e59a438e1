"""One meter's month: its gas days, their totals, and whatever keeps it from being complete."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta

from gateway.config.site import Device
from gateway.inputs.errors import quote
from gateway.measurement.checks import find_faults
from gateway.measurement.periods import CLOCK_SLACK, Period, duration, local, uncovered
from gateway.measurement.stored import FLOW_ARCHIVES, REACH, Stretch
from gateway.profiles import clocks, times
from gateway.runtime.clock import DAY
from gateway.store import Reader
from gateway.store.records import Configuration, Finding

_MONTH = re.compile(r"(\d{4})-(\d\d?)", re.ASCII)
_LISTED = 4


def parse_month(text: str) -> date:
    """Its first day. Raises ValueError."""
    match = _MONTH.fullmatch(text.strip())
    if not (match and 1980 <= int(match[1]) <= 2200 and 1 <= int(match[2]) <= 12):
        raise ValueError(f"{quote(text)} is not a month from 1980 to 2200; write it as 2026-11")
    return date(int(match[1]), int(match[2]), 1)


@dataclass(slots=True)
class GasDay:
    date: date
    start: float
    end: float
    records: Sequence[Period]
    """Mostly one. A reset or a clock that is set can split a day."""
    hours: list[Period] = field(default_factory=list)
    holes: list[tuple[float, float]] = field(default_factory=list)
    """The time that has passed, and that no hourly record covers."""


class Month:
    def __init__(self, reader: Reader, device: Device, first: date, now: float) -> None:
        self.device, self.first, self.made_at = device, first, now
        after = (first + timedelta(31)).replace(day=1)
        dates = [first + timedelta(n) for n in range((after - first).days + 1)]
        midnights = [times.to_utc(datetime.combine(each, time()), device.zone) for each in (first, after)]
        self._reader = reader
        self._stretch = stretch = Stretch(reader, device, midnights[0] - DAY, midnights[1] + REACH)
        self.now = max([now, *(period.end for period in (*stretch.hours, *stretch.days) if period.sound)])
        """Time that the meter has logged is past, whatever the box's clock says."""
        by_date: dict[date | None, list[Period]] = {}
        for period in stretch.days:
            by_date.setdefault(period.gas_day, []).append(period)
        edges = [self._start_of(day, by_date) for day in dates]
        spans = zip(dates, itertools.pairwise(edges), strict=False)
        self.days = [GasDay(day, *span, by_date.get(day, [])) for day, span in spans]
        self.since, self.until = edges[0], edges[-1]
        self._place_hours()
        self._faults = find_faults(stretch.records(), device)
        self.findings = self._findings()

    @property
    def records(self) -> list[Period]:
        return [record for day in self.days for record in day.records]

    @property
    def hours(self) -> list[Period]:
        return [hour for day in self.days for hour in day.hours]

    @property
    def configurations(self) -> Sequence[Configuration]:
        """The one in force at its start, and each change; or the first ever, if that came later."""
        known = self._stretch.configurations
        earlier = [entry for entry in known if entry.time < self.since]
        return [*earlier[-1:], *(e for e in known if self.since <= e.time < self.until)] or known[:1]

    def totals(self, name: str) -> dict[str, float]:
        """By unit, from the daily records that are closed and not flagged."""
        by_unit: dict[str, list[float]] = {}
        for record in self.records:
            if record.sound and (value := record.values.get(name)) is not None:
                by_unit.setdefault(record.units.get(name, ""), []).append(value)
        return {unit: math.fsum(values) for unit, values in by_unit.items()}

    def checks_failed(self, day: GasDay) -> list[str]:
        """Also on each further day that a fault lasted."""
        lasting = (
            f for f in self._faults if f.start < day.end - CLOCK_SLACK and f.end > day.start + CLOCK_SLACK
        )
        begun = (finding for finding in self.findings if day.start <= finding.time < day.end)
        return list(dict.fromkeys([*(each.check for each in begun), *(each.check for each in lasting)]))

    def strays(self, archive: str) -> list[str]:
        """The ids of flagged records that were logged among the month's, but whose stamps lie elsewhere."""
        own = self.hours if archive == "hourly" else self.records
        numbers, ids = [period.number for period in own if period.sound], {period.id for period in own}
        rows = self._reader.flagged_among(
            self.device.name, archive, min(numbers, default=0), max(numbers, default=0)
        )
        return [row.body["id"] for row in rows if row.body["id"] not in ids]

    def shortcomings(self) -> list[str]:
        """Why it is incomplete. Empty when it is not."""
        zone, reasons = self.device.zone, []
        if self.until > self.now and not any(record.sound for record in self.days[-1].records):
            reasons.append(f"The month is still open: it ends at {local(self.until, zone)}.")
        if missing := [day.date for day in self.days if not day.records and day.end <= self.now]:
            reasons.append(f"No daily record for {_listed(_date_ranges(missing))}.")
        if short := [day.date for day in self.days if self._is_short(day)]:
            reasons.append(f"The daily records cover only a part of {_listed(_date_ranges(short))}.")
        if holes := _joined(hole for day in self.days for hole in day.holes):
            spans = [f"{local(start, zone)} to {local(end, zone)}" for start, end in holes]
            lacking = duration(sum(end - start for start, end in holes))
            reasons.append(f"Hourly records are missing for {lacking}: {_listed(spans)}.")
        for archive, periods in zip(FLOW_ARCHIVES, (self.hours, self.records), strict=True):
            for what, chosen in (
                ("are flagged", [p for p in periods if p.flag]),
                ("are still open", [p for p in periods if not p.closed]),
                ("have no number for the volume", [p for p in periods if p.values.get("volume", 0) is None]),
            ):
                if chosen:
                    starts = _listed([local(period.start, zone) for period in chosen])
                    reasons.append(f"These {archive} records {what}: {starts}.")
            reasons += self._lost(archive)
        return reasons

    def _lost(self, archive: str) -> Iterator[str]:
        name, periods = self.device.name, self.hours if archive == "hourly" else self.records
        if strays := self.strays(archive):
            yield f"Flagged {archive} records with a doubtful time were logged in the month: {len(strays)}."
        elif not periods and (count := self._reader.count_flagged(name, archive, self.since, self.until)):
            yield f"Flagged {archive} records with a doubtful time may belong to the month: {count}."
        pruned = self._reader.pruned(name, archive)
        if pruned and pruned.first and pruned.last and pruned.first < self.until and pruned.last > self.since:
            last = local(pruned.last, self.device.zone)
            yield f"The {archive} records up to {last} were pruned, by keep_days or max_store_mb."

    def _is_short(self, day: GasDay) -> bool:
        whole = day.records and all(record.sound for record in day.records)
        return bool(whole) and any(uncovered(day.records, day.start, min(day.end, self.now)))

    def _start_of(self, day: date, by_date: dict[date | None, list[Period]]) -> float:
        """Where the meter turned the day, if its records show that. Else at the contract hour."""
        before, own = ([p for p in by_date.get(d, ()) if not p.flag] for d in (day - timedelta(1), day))
        if before and own and abs(own[0].start - before[-1].end) <= CLOCK_SLACK:
            return own[0].start
        if before and before[-1].stamped_at_end:
            return before[-1].end
        if own and not own[0].stamped_at_end and "contract_hour" not in own[0].values:
            return own[0].start
        standard = clocks.is_standard(clocks.reading_points(self.device.profile))
        hour = self._contract_hour(day, standard)
        return times.to_utc(datetime.combine(day, time(hour)), self.device.zone, standard=standard)

    def _contract_hour(self, day: date, standard: bool) -> int:
        """As the nearest daily records show it; with none, as the configuration log does."""
        zone = self.device.zone
        noon = times.to_utc(datetime.combine(day, time(12)), zone)
        near = sorted((p for p in self._stretch.days if not p.flag), key=lambda p: abs(p.start - noon))[:3]
        stamped = Counter(times.to_local(period.time, zone, standard=standard).hour for period in near)
        candidates = (
            *(period.values.get("contract_hour") for period in near[:1]),
            *(hour for hour, _ in stamped.most_common(1)),
            self._stretch.settings_at(noon).get("contract_hour"),
        )
        return next((int(h) for h in candidates if isinstance(h, int | float) and 0 <= h < 24), 0)

    def _place_hours(self) -> None:
        hours = self._stretch.hours
        for day in self.days:
            near = [hour for hour in hours if hour.end >= day.start and hour.start < day.end]
            day.hours = [hour for hour in near if day.start <= (hour.start + hour.end) / 2 < day.end]
            if "hourly" in self.device.dialect.logs and day.start < self.now:
                holes = uncovered(near, day.start, day.end)
                # The hours of the day under way are not missing; the month is open.
                day.holes = [hole for hole in holes if hole[1] <= self.now]

    def _findings(self) -> list[Finding]:
        """Those that are stored, and any that the gateway has not come to yet or that began earlier."""
        name, start = self.device.name, self.since - CLOCK_SLACK
        found = {}
        for fault in self._faults:
            if fault.start < self.until - CLOCK_SLACK and (fault.start >= start or fault.end > self.since):
                finding = fault.finding(name)
                found[finding.id] = finding
        rows = self._reader.during(name, Finding.topic, start, self.until - CLOCK_SLACK)
        found |= {finding.id: finding for finding in (row.finding() for row in rows)}
        return sorted(found.values(), key=lambda finding: finding.time)


def _joined(holes: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    joined: list[tuple[float, float]] = []
    for start, end in holes:
        joined.append((joined.pop()[0] if joined and joined[-1][1] >= start else start, end))
    return joined


def _date_ranges(dates: Sequence[date]) -> list[str]:
    runs = itertools.groupby(enumerate(dates), lambda pair: pair[1].toordinal() - pair[0])
    ends = ([day for _, day in run] for _, run in runs)
    return [f"{days[0]} to {days[-1]}" if days[1:] else str(days[0]) for days in ends]


def _listed(items: Sequence[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more
