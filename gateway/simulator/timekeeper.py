"""The registers that show a meter's clock, and each dialect's rule for setting it."""

from collections.abc import Callable
from datetime import date, datetime, timedelta

from gateway.profiles import times
from gateway.profiles.points import Format
from gateway.profiles.values import year_base
from gateway.simulator.clock import MeterClock
from gateway.simulator.logbook import Logbook
from gateway.simulator.memory import Changes, Memory
from gateway.simulator.periods import Periods
from gateway.simulator.records import date_number, time_number
from gateway.wire.errors import Code, Refused

PARTS = ("second", "minute", "hour", "day", "month", "year")
_DATE_WAITS = 60
_CENTURY_TURNS = 70


class Timekeeper:
    def __init__(
        self, memory: Memory, clock: MeterClock, periods: Periods, logbook: Logbook, back_limit: int | None
    ) -> None:
        self._memory, self._clock, self._periods, self._logbook = memory, clock, periods, logbook
        self._back_limit = back_limit
        self._waiting_date: tuple[date, int] | None = None
        self._show_seconds("clock", lambda: clock.shown)
        self._show_seconds("last_sample_time", lambda: clock.shown)
        self._show_seconds("log_period_start_time", lambda: periods.hour_stamp)
        self._show_seconds("day_start_time", lambda: periods.day_stamp)
        self._show_seconds("cold_start_time", lambda: periods.started)
        memory.provide("log_period_counter", lambda: clock.now - periods.hour_start)
        memory.provide("clock_date", lambda: date_number(self._local, year_base(memory.points["clock_date"])))
        memory.provide("clock_time", lambda: time_number(self._local))
        memory.provide("clock_weekday", lambda: self._local.isoweekday() % 7 + 1)
        for part in PARTS:
            self._show_part(part)
        memory.handle(self._write_seconds, "clock")
        memory.handle(self._write_date_and_time, "clock_date", "clock_time")
        memory.handle(self._write_parts, *(f"clock_{part}" for part in PARTS))

    @property
    def _local(self) -> datetime:
        return self._clock.local(self._clock.shown)

    def set(self, shown: int) -> None:
        """Set the clock to this UTC time. That ends the log period, and is an event."""
        old = self._clock.shown
        self._periods.restart(shown - self._clock.now)
        self._logbook.clock_set(old, shown)

    def _show_seconds(self, name: str, shown: Callable[[], int]) -> None:
        standard, epoch = self._counting(name)
        self._memory.provide(name, lambda: self._clock.seconds(shown(), standard=standard, epoch=epoch))

    def _show_part(self, part: str) -> None:
        self._memory.provide(f"clock_{part}", lambda: getattr(self._local, part) % 100)

    def _counting(self, name: str) -> tuple[bool, datetime]:
        point = self._memory.points.get(name)
        standard = point is not None and point.format is Format.TIME_1990
        return standard, times.EPOCH_1990 if standard else times.EPOCH_1970

    def _write_seconds(self, changes: Changes) -> None:
        standard, epoch = self._counting("clock")
        self._set_local(epoch + timedelta(seconds=float(changes["clock"])), standard=standard)

    def _write_date_and_time(self, changes: Changes) -> None:
        day, time = self._local.date(), self._local.time()
        if self._waiting_date and self._clock.now <= self._waiting_date[1]:
            day = self._waiting_date[0]
        self._waiting_date = None
        try:
            if "clock_date" in changes:
                day = times.unpack_date(
                    float(changes["clock_date"]), year_base(self._memory.points["clock_date"])
                )
            if "clock_time" in changes:
                time = times.unpack_time(float(changes["clock_time"]))
        except ValueError:
            raise Refused(Code.ILLEGAL_VALUE) from None
        if "clock_time" not in changes and self._back_limit is not None:
            # A meter that limits going back cannot judge a date alone: it waits a minute for the time.
            self._waiting_date = day, self._clock.now + _DATE_WAITS
        else:
            self._set_local(datetime.combine(day, time))

    def _write_parts(self, changes: Changes) -> None:
        second, minute, hour, day, month, year = (
            int(changes.get(f"clock_{part}", getattr(self._local, part))) % 100 for part in PARTS
        )
        try:
            local = datetime(
                year + (2000 if year < _CENTURY_TURNS else 1900), month, day, hour, minute, second
            )
        except ValueError:
            raise Refused(Code.ILLEGAL_VALUE) from None
        self._set_local(local)

    def _set_local(self, local: datetime, *, standard: bool = False) -> None:
        standard = standard or not self._clock.follows_saving()
        shown = int(times.to_utc_near(local, self._clock.zone, self._clock.shown, standard=standard))
        if self._back_limit is not None and self._clock.shown - shown > self._back_limit:
            raise Refused(Code.ILLEGAL_VALUE)
        self.set(shown)
