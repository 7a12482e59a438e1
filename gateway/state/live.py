"""One meter's live values, each with its time and quality. The field writes; the outputs read.

Ages run on the event loop's monotonic clock, so a step of the system clock makes nothing fresh or stale.
"""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from enum import IntFlag, StrEnum
from typing import NamedTuple

from gateway.config.site import Device
from gateway.profiles import values
from gateway.profiles.points import Format, Point
from gateway.profiles.records_layout import Field
from gateway.state.alarms import Alarms
from gateway.state.groups import served_floats, served_integers
from gateway.state.life import Event, Life, Stage, Status
from gateway.state.traffic import Traffic

NOT_YET_HEARD = "not yet heard"


class Flag(IntFlag):
    """The flags word of the status block."""

    GROUP_OVERFLOW = 1
    WRONG_IDENTITY = 2
    ALARM = 4


class Quality(StrEnum):
    GOOD = "good"
    UNCERTAIN = "uncertain"
    """Fresh, but the meter says that its sensor is in error."""
    STALE = "stale"
    BAD = "bad"


class Reading(NamedTuple):
    """A point's bytes as last read."""

    raw: bytes
    """Big-endian, whatever the meter's word order."""
    time: float
    due: float
    """When the next read is expected, on the monotonic clock."""


class Sample(NamedTuple):
    """A point's meaning, as MQTT and the page show it. A stale sample keeps its last value."""

    value: values.Value
    quality: Quality
    time: float | None


Listener = Callable[["DeviceState", Collection[Point]], None]


class DeviceState:
    """All that is known of one meter now."""

    def __init__(self, device: Device, listeners: Collection[Listener] = ()) -> None:
        self.device = device
        self.points: dict[Point, None] = dict.fromkeys(device.points)
        """What is served, in order. `readings` also holds what is read only for the gateway's own use."""
        self.readings: dict[Point, Reading] = {}
        self.refused: set[Point] = set()
        self.life = Life()
        self.on_stage: Callable[[], None] = lambda: None
        """Called after each change of stage."""
        self.reason = NOT_YET_HEARD
        """Why the meter is not online, or why its latest poll failed."""
        self.since = time.time()
        """When `status` last changed."""
        self.heard_at = -math.inf
        self.polls = 0
        self.flags = Flag(0)
        reaches = device.addressing.reaches
        self.alarms = Alarms(a for a in device.profile.alarms if reaches(a.source.bank, a.source.register))
        self.traffic = Traffic()
        self.slots: dict[str, bytes] = {}
        """Each archive's newest records as registers, high word first, once they are read from the store."""
        self.integer_group = served_integers(device)
        self.float_group = served_floats(device)
        self.on_update: dict[str, Callable[[Mapping[Point, bytes], float], None]] = {}
        """By what they work out: each is told of every update, with its period."""
        self.version = 0
        """Rises with every change, so an output can keep what it built from an unchanged state."""
        self._listeners = listeners
        self._loop = asyncio.get_running_loop()
        self._watch: asyncio.TimerHandle | None = None
        self._stale: set[Point] = set()
        self._newly_uncertain: set[Point] = set()
        """They go with the next announcement."""
        self._updated = False
        """Whether it holds values that are not yet too old."""
        self._answered_at = self._missed_at = -math.inf

    # For the outputs

    @property
    def status(self) -> Status:
        return self.life.status

    @property
    def silent_for(self) -> float:
        """Seconds since the last good reply; infinite when there was none."""
        return self._loop.time() - self.heard_at

    def fresh_until(self, reading: Reading) -> float:
        return min(self.heard_at, reading.due) + self.device.stale_after

    def published(self) -> list[Point]:
        """The served points that may be shown by name."""
        return [point for point in self.points if point.format is not Format.SECRET]

    def sample(self, point: Point) -> Sample:
        reading = self.readings.get(point)
        if reading is None:
            return Sample(None, Quality.BAD if point in self.refused else Quality.STALE, None)
        try:
            value = values.decode(point, reading.raw, self.device.zone, reading.time)
        except ValueError:
            return Sample(None, Quality.BAD, reading.time)
        if self._loop.time() >= self.fresh_until(reading):
            return Sample(value, Quality.STALE, reading.time)
        return Sample(
            value, Quality.UNCERTAIN if point in self.alarms.uncertain else Quality.GOOD, reading.time
        )

    def unit(self, point: Point | Field) -> str | None:
        """None while it depends on a unit register that has not been read."""
        return values.unit_of(point, self._named)

    def identity(self) -> dict[str, values.Value]:
        profile = self.device.profile
        points = (profile.points[name] for name in profile.identity.points)
        return {point.name: self.sample(point).value for point in points if point in self.readings}

    def _named(self, name: str) -> tuple[Point, bytes] | None:
        point = self.device.profile.points[name]
        return (point, self.readings[point].raw) if point in self.readings else None

    # For the field

    def update(self, raws: Mapping[Point, bytes], period: float) -> None:
        """Keep what one good reply brought. The next read of it is due in `period` seconds."""
        self.heard_at, now = self._loop.time(), time.time()
        due = self.heard_at + period
        for point, raw in raws.items():
            self.readings[point] = Reading(raw, now, due)
        self.refused.difference_update(raws)
        self._stale.difference_update(raws)
        self._newly_uncertain |= self.alarms.take(raws)
        if bool(self.alarms.faults) != (Flag.ALARM in self.flags):
            self.flags ^= Flag.ALARM
        self.touch()
        self._updated = True
        if self._watch is None:
            self._watch = self._loop.call_at(self.heard_at + self.device.stale_after, self._check_ages)
        for derive in self.on_update.values():
            derive(raws, period)

    def expire(self, points: Iterable[Point]) -> None:
        """These may have changed since they were read, so they are stale until they are read again."""
        if known := [point for point in points if point in self.readings]:
            self.readings.update({point: self.readings[point]._replace(due=-math.inf) for point in known})
            self._stale.update(known)
            self.touch()
            self.announce(known)

    def serve(self, points: Iterable[Point]) -> None:
        """Serve more than the site file lists, such as a value that the gateway works out."""
        self.points.update(dict.fromkeys(points))
        self.touch()

    def refuse(self, points: Collection[Point]) -> None:
        """The meter does not have these."""
        for point in points:
            self.readings.pop(point, None)
        self.refused.update(points)
        self.touch()

    def fail(self, reason: str) -> None:
        """Say why a poll failed. The meter is offline only once it has been silent for `stale_after`."""
        if reason != self.reason:
            self.reason = reason
            if self.status is not Status.ONLINE:
                self.announce(())

    def note_request(self, *, answered: bool) -> None:
        if answered:
            self._answered_at = self._loop.time()
        else:
            self._missed_at = self._loop.time()

    def advance(self, event: Event) -> None:
        """Move the meter's life on. The caller announces a change of status."""
        status = self.status
        if self.life.advance(event):
            self.since = self.since if self.status is status else time.time()
            self.set_flag(Flag.WRONG_IDENTITY, self.life.stage is Stage.WRONG_METER)
            self.on_stage()

    def discard_readings(self, reason: str) -> None:
        """The meter is not what the site file says, so nothing read from it may be shown, even as old."""
        before, self.reason = (self.status, self.reason), reason
        self.readings.clear()
        self.refused.clear()
        self.alarms.forget()
        self.flags &= ~Flag.ALARM
        self.advance(Event.MISMATCHED)
        self.touch()
        if before != (Status.OFFLINE, reason):
            self.announce(self.points)

    def set_flag(self, flag: Flag, on: bool) -> None:
        self.flags = self.flags | flag if on else self.flags & ~flag
        self.touch()

    def complete_poll(self) -> None:
        self.polls += 1
        self.reason = ""
        self.touch()

    def touch(self) -> None:
        self.version += 1

    def announce(self, points: Collection[Point]) -> None:
        """Tell the listeners that these points, or the meter's status, may have changed."""
        if self._updated and self.life.stage is Stage.IDENTIFIED:
            self.reason = ""
            self.advance(Event.VALUES_CAME)
            self.announce(())
        if self._newly_uncertain:
            points, self._newly_uncertain = {*points, *self._newly_uncertain}, set()
        for listener in list(self._listeners):
            try:
                listener(self, points)
            except Exception as error:  # An output's fault must not stop polling.
                self._loop.call_exception_handler({"message": "error in an output", "exception": error})

    def close(self) -> None:
        if self._watch:
            self._watch.cancel()

    def _check_ages(self) -> None:
        """Runs when something could first turn stale, so listeners hear of it with no poll to prompt them."""
        self._watch, limit = None, self.device.stale_after
        if self.life.stage is Stage.WRONG_METER:
            return
        overdue = self._loop.time() - limit
        if self.heard_at <= overdue:
            # What comes back may be another meter, or one with new settings: old readings stay stale.
            self.readings = {p: r._replace(due=-math.inf) for p, r in self.readings.items()}
            self._stale, self._updated = set(self.readings), False
            self.reason = self.reason or f"no reply for {limit:g} s"
            silent = self._answered_at <= overdue and self._missed_at > self._answered_at
            self.advance(Event.SILENT if silent else Event.AGED)
            self.touch()
            self.announce(self.points)
            return
        fresh = {point: r.due for point, r in self.readings.items() if point not in self._stale}
        if lapsed := [point for point, due in fresh.items() if due <= overdue]:
            self._stale.update(lapsed)
            self.announce(lapsed)
        first = min([self.heard_at, *(due for due in fresh.values() if due > overdue)])
        self._watch = self._loop.call_at(first + limit + 0.001, self._check_ages)
