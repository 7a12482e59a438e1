"""What a meter logs: a record for each period that closes, and an event for each change."""

from datetime import datetime

from gateway.profiles.dialect import Log
from gateway.profiles.loader import MAPPINGS
from gateway.profiles.points import Point
from gateway.profiles.profile import Profile
from gateway.profiles.records_layout import Layout, layout_masks
from gateway.profiles.values import number
from gateway.simulator import records
from gateway.simulator.archives import ARCHIVE_KINDS, Archive, EventQueue, SequenceLog
from gateway.simulator.clock import MeterClock
from gateway.simulator.event_codes import TOTALFLOW_EVENTS
from gateway.simulator.memory import Memory
from gateway.simulator.periods import Period, Periods
from gateway.simulator.quirks import Quirks
from gateway.simulator.readings import convert
from gateway.simulator.well import HOUR, Span

OPERATOR_ENTRY = 0x0208
_SYSTEM_COMMAND = 0x0280
_INTERNAL_EVENTS = 0xF000
_RECORD_SIZES = {"hourly": 42, "daily": 101, "events": 18}


class Logbook:
    def __init__(
        self,
        profile: Profile,
        memory: Memory,
        clock: MeterClock,
        periods: Periods,
        quirks: Quirks,
        turbine: bool,
    ) -> None:
        logs = profile.dialect.logs
        self.archives: dict[str, Archive] = {
            name: ARCHIVE_KINDS[log.kind](log, memory, quirks) for name, log in logs.items()
        }
        self._profile, self._memory, self._clock, self._periods = profile, memory, clock, periods
        self._quirks, self._turbine = quirks, turbine
        # The Enron records of a Totalflow come in an orifice and a turbine layout. A Hawk's do not.
        self._totalflow = any("orifice" in layout for log in logs.values() for layout in log.layouts)
        table = profile.table("records.csv")
        self._by_layout = table is not None and table.parent.parent != MAPPINGS
        """Records are packed as the user's records.csv says, and not by a manual."""
        self._first_log = self._next("hourly") - (periods.hour_start - periods.day_start) // HOUR
        self._first_event = self._next("events") - 1
        periods.on_hour, periods.on_day = self._close_hour, self._close_day
        memory.on_change.append(self._setting_changed)
        memory.provide("first_hourly_sequence_today", lambda: self._first_log)
        for name, archive in self.archives.items():
            self._connect(name, archive)

    def _connect(self, name: str, archive: Archive) -> None:
        provide = self._memory.provide
        provide(f"{name.removesuffix('s')}_sequence", lambda: archive.newest_sequence)
        provide(archive.log.position_point, lambda: archive.position)
        if isinstance(archive, EventQueue):
            provide(archive.log.logged_point, lambda: archive.newest_sequence)
            provide(archive.log.read_point, lambda: archive.sequence(archive.given - 1))
            provide(archive.log.acknowledged_point, lambda: archive.sequence(archive.acknowledged - 1))
            provide("events_unacknowledged", lambda: archive.position)
        if isinstance(archive, SequenceLog):
            archive.size = self._layout(archive.log).size if self._by_layout else _RECORD_SIZES[name]
            if self._quirks.filling and name != "events":
                so_far = self._periods.hour if name == "hourly" else self._periods.day
                archive.filling = lambda: self._record(name, so_far(self._clock.now), closed=False)

    def event(
        self, code: int, old: float, new: float, flags: int | None = None, at: int | None = None
    ) -> None:
        """`at` is by the meter's clock, and defaults to now."""
        archive = self.archives.get("events")
        if archive is None:
            return
        log = archive.log
        stamp = self._clock.local(self._clock.shown if at is None else at, standard=log.standard_time)
        if self._by_layout:
            mask = OPERATOR_ENTRY if flags is None else flags
            numbers = {"type_mask": mask, "code": code, "register": code, "old": old, "new": new}
            fields = records.by_layout(
                self._layout(log, mask), stamp, numbers | {"sequence": archive.next_sequence}, log
            )
        elif log.kind == "sequence":
            known = self._profile.events.get(code)
            event = records.Event(stamp, code, old, new, flags or 0)
            fields = records.totalflow_event(
                event, archive.next_sequence, known.type if known else "float", log
            )
        else:
            usual = _SYSTEM_COMMAND if code >= _INTERNAL_EVENTS else OPERATOR_ENTRY
            event = records.Event(stamp, code, old, new, usual if flags is None else flags)
            fields = records.enron_event(event, log, date_first=self._totalflow)
        archive.logged.append(records.join(fields, log))

    def change(self, name: str, old: float, new: float, at: int | None = None) -> None:
        """Log the event for a change to this point, if the meter has one."""
        if code := self.event_code(name):
            self.event(code, old, new, at=at)

    def event_code(self, name: str) -> int | None:
        if "events" not in self.archives or name not in self._profile.points:
            return None
        if self._by_layout:
            return self._profile.points[name].register
        code, register = TOTALFLOW_EVENTS.get(name, (None, None))
        if self.archives["events"].log.kind == "sequence":
            return code
        return register if self._totalflow else self._profile.points[name].register

    def clock_set(self, old: int, new: int) -> None:
        events = self.archives.get("events")
        if events and events.log.kind == "sequence":
            self.change("clock", self._clock.seconds(old), self._clock.seconds(new))
        elif events:
            stamps = [self._clock.local(shown) for shown in (old, new)]
            old_date, new_date = (records.date_number(stamp, events.log.year_base) for stamp in stamps)
            old_time, new_time = map(records.time_number, stamps)
            if old_date != new_date and not self._totalflow:
                self.change("clock_date", old_date, new_date)
            self.change("clock" if self._totalflow else "clock_time", old_time, new_time)

    def internal_event(self, code: int) -> None:
        """One of the Hawk's events that have no register."""
        if code in self._profile.events:
            self.event(code, 0, 0)

    def cold_start(self) -> None:
        for archive in self.archives.values():
            archive.cold_start()
        self._first_log, self._first_event = 1, 0

    def _setting_changed(self, point: Point, old: bytes, new: bytes) -> None:
        if not point.type.textual and (old != new or point.action):
            self.change(point.name, number(point, old), number(point, new))

    def _next(self, name: str) -> int:
        return self.archives[name].next_sequence if name in self.archives else 1

    def _close_hour(self, period: Period) -> None:
        if "hourly" in self.archives:
            self.archives["hourly"].logged.append(self._record("hourly", period))

    def _close_day(self, period: Period) -> None:
        if "daily" in self.archives:
            self.archives["daily"].logged.append(self._record("daily", period))
        self._first_log, self._first_event = self._next("hourly"), self._next("events") - 1

    def _record(self, name: str, period: Period, *, closed: bool = True) -> bytes:
        log, sequence = self.archives[name].log, self._next(name)
        stamp = self._clock.local(
            period.start if log.stamp == "start" else period.end, standard=log.standard_time
        )
        flow = self._flow(period.span, stamp, log)
        if self._by_layout:
            numbers = records.flow_numbers(flow, log) | {"sequence": sequence}
            numbers["contract_hour"] = self._memory.number("contract_hour")
            fields = records.by_layout(self._layout(log), stamp, numbers, log)
        elif log.kind != "sequence" and self._totalflow:
            fields = records.enron_flow(flow, log, turbine=self._turbine)
        elif log.kind != "sequence":
            fields = records.hawk_flow(flow, log, short=self._quirks.short_records)
        elif name == "hourly":
            fields = records.totalflow_hour(flow, sequence, turbine=self._turbine)
        else:
            day = self._day(period.span, last_log=self._next("hourly") - closed)
            fields = records.totalflow_day(flow, day, sequence, turbine=self._turbine)
        return records.join(fields, log)

    def _layout(self, log: Log, type_mask: int = 0) -> Layout:
        layouts = [self._profile.layouts[name] for name in log.layouts]
        masks, other = layout_masks(log, layouts), "orifice" if self._turbine else "turbine"
        return max(
            layouts,
            key=lambda each: (
                bool(type_mask & masks.get(each.name, 0)),
                each.name not in masks,
                each.meter != other,
            ),
        )

    def _flow(self, span: Span, stamp: datetime, log: Log) -> records.Flow:
        # The Enron firmware logs gauge pressure, though its registers are absolute.
        gauge = self._totalflow and log.kind != "sequence"
        return records.Flow(
            stamp=stamp,
            static_pressure=convert(span.static_pressure, "psig" if gauge else self._unit("static_pressure")),
            differential_pressure=convert(span.differential_pressure, self._unit("differential_pressure")),
            temperature=convert(span.temperature, self._unit("temperature")),
            volume=convert(span.volume, self._unit("volume_today")),
            energy=convert(span.energy, self._unit("energy_today")),
            flow_seconds=round(span.period_time),
            period_seconds=round(span.period_time),
            extension=span.extension,
            uncorrected_volume=convert(span.uncorrected_volume, self._unit("volume_today")),
            pulse_count=span.pulse_count,
            alarms=int(self._memory.number("alarms_last_calc")),
        )

    def _unit(self, name: str) -> str:
        point = self._profile.points.get(name)
        return self._memory.unit(point) if point else ""

    def _day(self, span: Span, last_log: int) -> records.Day:
        starts = range(int(span.start), int(span.end), HOUR)
        samples = [span, *(Span(span.well, start, min(start + HOUR, span.end)) for start in starts)]

        def spread(quantity: str, over: list[Span]) -> records.Spread:
            values = [getattr(sample, quantity) for sample in over]
            return records.Spread(min(values), max(values))

        pulses = samples[1:] or samples
        return records.Day(
            event_sequence=self._first_event,
            first_log=self._first_log,
            last_log=last_log,
            contract_hour=int(self._memory.number("contract_hour")),
            static_pressure=spread("static_pressure", samples),
            primary=spread("pulse_count", pulses)
            if self._turbine
            else spread("differential_pressure", samples),
            temperature=spread("temperature", samples),
        )
