"""Report by exception: which of a meter's points differ from what an output last said of them."""

import asyncio
import math
from collections.abc import Iterable
from itertools import chain

from gateway.config.brokers import Selection
from gateway.outputs.mqtt.selection import is_selected
from gateway.profiles.points import Point
from gateway.profiles.values import unit_points
from gateway.state.life import Status
from gateway.state.live import DeviceState, Quality, Sample

Samples = dict[Point, Sample]

_FIRST_POLL = 10.0
"""Seconds after which a meter that answers counts as polled, though no poll of it has been whole."""


class Changes:
    def __init__(self, state: DeviceState, selection: Selection = "all") -> None:
        self.state = state
        self._selection = selection
        self._loop = asyncio.get_running_loop()
        self._said: Samples = {}
        self._good_raw: dict[Point, bytes] = {}
        """The bytes behind each point that was good when last looked at. Most polls bring the same again."""
        profile = state.device.profile
        names = chain(profile.identity.points, *map(unit_points, profile.points.values()))
        self._describing = [profile.points[name] for name in dict.fromkeys(names)]
        self._online_at = math.inf
        self._polls_before = 0
        self._sources: tuple[object, ...] = ()
        self._description: tuple[object, ...] = ()
        self.note_presence()

    @property
    def polled(self) -> bool:
        """Online, and past the first replies, which tell only its identity and units."""
        late = self._loop.time() > self._online_at + _FIRST_POLL
        return self.state.status is Status.ONLINE and (self.state.polls > self._polls_before or late)

    def note_presence(self) -> None:
        """Call it at each announcement."""
        if self.state.status is Status.ONLINE:
            self._online_at = min(self._online_at, self._loop.time())
        else:
            self._online_at, self._polls_before = math.inf, self.state.polls

    def published(self) -> list[Point]:
        return [
            point for point in self.state.points if is_selected(self._selection, self.state.device, point)
        ]

    def shown_among(self, points: Iterable[Point]) -> list[Point]:
        """Those that may have something new to say, and any that the meter has since refused."""
        state, now = self.state, self._loop.time()

        def same(point: Point) -> bool:
            if reading := state.readings.get(point):
                sound = now < state.fresh_until(reading) and point not in state.alarms.uncertain
                return sound and self._good_raw.get(point) == reading.raw
            return point in state.refused and point in self._said and self._said[point].quality is Quality.BAD

        return [point for point in chain(points, state.refused) if not same(point) and self._shown(point)]

    def never_said(self, point: Point) -> bool:
        return point not in self._said

    def spoilt(self, point: Point) -> bool:
        """Whether it was said to be good, and no longer is."""
        said = self._said.get(point)
        return (
            said is not None
            and said.quality is Quality.GOOD
            and self.state.sample(point).quality != said.quality
        )

    def description(self) -> tuple[object, ...]:
        """Cheap, and different whenever the served points, their units or the meter's identity are."""
        state, readings = self.state, map(self.state.readings.get, self._describing)
        sources = len(state.points), *(reading and reading.raw for reading in readings)
        if sources != self._sources:
            self._sources = sources
            self._description = state.identity(), *map(state.unit, self.published())
        return self._description

    def among(self, points: Iterable[Point]) -> Samples:
        """Those that changed in quality, or in value by more than their deadband. They count as said."""
        changed = {}
        for point in self.shown_among(points):
            if self._differs(point, sample := self._look(point)):
                changed[point] = self._said[point] = sample
        return changed

    def current(self, points: Iterable[Point]) -> Samples:
        """Changed or not. They count as said."""
        samples = {point: self._look(point) for point in points if self._shown(point)}
        self._said.update(samples)
        return samples

    def _shown(self, point: Point) -> bool:
        """Nothing is said of a point before its first read."""
        state = self.state
        known = point in state.readings or point in state.refused or point in self._said
        return known and point in state.points and is_selected(self._selection, state.device, point)

    def _look(self, point: Point) -> Sample:
        sample = self.state.sample(point)
        if sample.quality is Quality.GOOD:
            self._good_raw[point] = self.state.readings[point].raw
        else:
            self._good_raw.pop(point, None)
        return sample

    def _differs(self, point: Point, new: Sample) -> bool:
        old = self._said.get(point)
        if old is None or old.quality is not new.quality:
            return True
        deadband = self.state.device.deadbands.get(point)
        if deadband and isinstance(old.value, int | float) and isinstance(new.value, int | float):
            return abs(new.value - old.value) > deadband
        return old.value != new.value
