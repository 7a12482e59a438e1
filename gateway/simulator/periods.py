"""A meter's log periods, gas days and months, closed as its clock passes their ends."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

from gateway.profiles.points import Format
from gateway.simulator.clock import MeterClock
from gateway.simulator.memory import Memory
from gateway.simulator.well import DAY, HOUR, Span, Well

_SHORTEST_PERIOD = 60
_IN_SERVICE = 90 * DAY


@dataclass(frozen=True, slots=True)
class Period:
    span: Span
    start: int
    """Like `end`, by the meter's own clock, in UTC seconds."""
    end: int


class Periods:
    def __init__(self, well: Well, clock: MeterClock, memory: Memory, begin: int) -> None:
        """The meter has been in service for months. It starts to log with the period that holds `begin`."""
        self.on_hour: Callable[[Period], None] = lambda period: None
        self.on_day: Callable[[Period], None] = lambda period: None
        self._well, self._clock, self._memory = well, clock, memory
        # A meter whose clock counts standard time keeps its contract hour in standard time too.
        self._standard = any(point.format is Format.TIME_1990 for point in memory.points.values())
        self.hour_start = self.hour_stamp = begin - self._since_contract_hour(begin) % HOUR
        self.day_start = self.day_stamp = begin - self._since_contract_hour(begin) % DAY
        self.started = self.total_start = self.day_start - _IN_SERVICE
        self._gas_day = self._gas_day_at(begin)
        self._month_start = self.day_start - (self._gas_day.day - 1) * DAY
        days_last_month = (self._gas_day - timedelta(self._gas_day.day)).day
        self._past = {
            "last_hour": Span(well, self.hour_start - HOUR, self.hour_start),
            "yesterday": Span(well, self.day_start - DAY, self.day_start),
            "last_month": Span(well, self._month_start - days_last_month * DAY, self._month_start),
        }
        self.due = self._next_end()

    def window(self, name: str) -> Span:
        now = self._clock.now
        if name == "now":
            return Span(self._well, now - 1, now)
        if name == "last_calc":
            return Span(self._well, now - now % 60 - 60, now - now % 60)
        if name in self._past:
            return self._past[name]
        starts = {"today": self.day_start, "this_month": self._month_start, "total": self.total_start}
        return Span(self._well, starts[name], now)

    def hour(self, end: int) -> Period:
        """The open log period, up to this moment."""
        return Period(Span(self._well, self.hour_start, end), self.hour_stamp, end + self._clock.error)

    def day(self, end: int) -> Period:
        return Period(Span(self._well, self.day_start, end), self.day_stamp, end + self._clock.error)

    def advance(self, now: int) -> None:
        while now >= self.due:
            self._turn(self.due, self._clock.error)

    def restart(self, error: int | None = None) -> None:
        """End the log period early, and with `error` set the clock that far from the true time."""
        self._turn(self._clock.now, self._clock.error if error is None else error)

    def cold_start(self) -> None:
        now = self._clock.now
        self.started = self.hour_stamp = self.day_stamp = self._clock.shown
        self.hour_start = self.day_start = self._month_start = self.total_start = now
        self._past = dict.fromkeys(self._past, Span(self._well, now, now))
        self.due = self._next_end()

    def _turn(self, moment: int, error: int) -> None:
        if moment > self.hour_start:
            hour = self.hour(moment)
            self._past["last_hour"] = hour.span
            self.on_hour(hour)
        gas_day = self._gas_day_at(moment + error)
        # Autumn's repeated hour can fall back across the contract hour. That ends no day.
        if gas_day > self._gas_day or (gas_day < self._gas_day and error != self._clock.error):
            self._turn_day(moment, gas_day)
            self.day_stamp = moment + error
        self._clock.error = error
        self.hour_start, self.hour_stamp = moment, moment + error
        self.due = self._next_end()

    def _turn_day(self, moment: int, gas_day: date) -> None:
        if moment > self.day_start:
            day = self.day(moment)
            self._past["yesterday"] = day.span
            self.on_day(day)
        if gas_day.month != self._gas_day.month:
            self._past["last_month"] = Span(self._well, self._month_start, moment)
            self._month_start = moment
        self.day_start, self._gas_day = moment, gas_day

    def _next_end(self) -> int:
        length = max(int(self._memory.number("log_period", HOUR)), _SHORTEST_PERIOD)
        into_hour = self._since_contract_hour(self.hour_stamp) % HOUR
        return self.hour_start + min(length - into_hour % length, HOUR - into_hour)

    def _since_contract_hour(self, shown: int) -> int:
        contract_hour = int(self._memory.number("contract_hour")) % 24
        return self._clock.seconds(shown, standard=self._standard) - contract_hour * HOUR

    def _gas_day_at(self, shown: int) -> date:
        return date(1970, 1, 1) + timedelta(self._since_contract_hour(shown) // DAY)
