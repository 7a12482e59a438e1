"""Reading a stretch of one meter's records from the store, in a time that does not depend on its size."""

import bisect
import itertools
import math
from collections.abc import Mapping, Sequence

from gateway.config.site import Device
from gateway.measurement.checks import Records
from gateway.measurement.periods import HOUR, NEIGHBOURS, Period, measure
from gateway.profiles.values import Value
from gateway.runtime.clock import DAY
from gateway.store import Reader
from gateway.store.records import Configuration, Gap

FLOW_ARCHIVES = ("hourly", "daily")
REACH = 2 * DAY
"""The longest gas day. No check looks further from the time of its finding, but across a hole."""


class Stretch:
    """The records from `since` to `until`, with those around them that the checks need."""

    def __init__(self, reader: Reader, device: Device, since: float, until: float) -> None:
        self._reader = reader
        self._device = device
        self._doubtful: dict[str, list[int]] = {}
        self._units: dict[object, Mapping[str, str]] = {}
        self.configurations = self._configurations(since, until)
        """The one in force at its start, and those after; failing all, the first that was ever logged."""
        self.hours, self.days = (self._periods(name, since - REACH, until + REACH) for name in FLOW_ARCHIVES)

    def records(self) -> Records:
        return Records(self.hours, self.days, self._is_explained, self.settings_at)

    def settings_at(self, moment: float) -> Mapping[str, Value]:
        earlier = [entry for entry in self.configurations if entry.time <= moment]
        return next((entry.values for entry in earlier[-1:] or self.configurations), {})

    def _configurations(self, since: float, until: float) -> Sequence[Configuration]:
        reader, where = self._reader, (self._device.name, Configuration.topic)
        rows = [*reader.before(*where, since, 1), *reader.during(*where, since, until)]
        return [row.configuration() for row in rows or reader.during(*where, until, math.inf, 1)]

    def _periods(self, archive: str, since: float, until: float) -> list[Period]:
        reader, where, periods = self._reader, (self._device.name, archive), []
        for row in itertools.chain(
            reader.before(*where, since, NEIGHBOURS + 1),
            reader.during(*where, since, until),
            reader.during(*where, until, math.inf, NEIGHBOURS + 1),
        ):
            record = row.record()
            units = self._units.setdefault(tuple(record.units.items()), record.units)
            periods.append(Period.of(record, row.number, units))
        periods.sort(key=lambda period: period.number)
        measure(periods, self._log_period(until), self._device.zone)
        self._doubtful[archive] = [period.number for period in periods if not period.sound]
        return periods

    def _log_period(self, moment: float) -> float:
        log = self._device.dialect.logs.get("hourly")
        seconds = self.settings_at(moment).get(log.period_point or "") if log else None
        return seconds if isinstance(seconds, int | float) and 60 <= seconds <= DAY else HOUR

    def _is_explained(self, before: Period, after: Period) -> bool:
        reader, name, archive = self._reader, self._device.name, after.archive
        first, last = sorted((before.number, after.number))
        doubtful, pruned = self._doubtful[archive], reader.pruned(name, archive)
        gaps = reader.rows(name, Gap.topic, before.end, after.start)
        return (
            bisect.bisect(doubtful, first) < bisect.bisect(doubtful, last)
            or any(reader.flagged_among(name, archive, first, last))
            or bool(pruned and pruned.last is not None and pruned.last >= before.time)
            or any(row.body["archive"] == archive and not row.body.get("retracted") for row in gaps)
        )
