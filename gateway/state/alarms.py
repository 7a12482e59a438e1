"""A meter's own alarms as last read, and the values that they put in doubt."""

import contextlib
import time
from collections.abc import Iterable, Mapping

from gateway.profiles.alarms import Alarm
from gateway.profiles.points import Point


class Alarms:
    """An alarm stands until a reading shows it gone, also while the meter is silent."""

    def __init__(self, defined: Iterable[Alarm]) -> None:
        self._defined = tuple(defined)
        self.sources = dict.fromkeys(alarm.source for alarm in self._defined).keys()
        """The points that hold them."""
        self.faults: tuple[Alarm, ...] = ()
        self.states: tuple[Alarm, ...] = ()
        self.since: float | None = None
        """When `faults` last changed, or were first read. None while nothing is known."""
        self.uncertain: set[Point] = set()
        """What a fault taints, and what was read under a fault that has since gone."""
        self._tainted: set[Point] = set()
        self._set: dict[Alarm, bool] = {}

    @property
    def active(self) -> list[str]:
        """The names of the faults."""
        return [alarm.name for alarm in self.faults]

    def take(self, raws: Mapping[Point, bytes]) -> set[Point]:
        """Note what a reply brought. Returns the points that have just become uncertain."""
        if not self.sources.isdisjoint(raws.keys()):
            self._judge(raws)
        if not self.uncertain and not self._tainted:
            return set()
        new = self._tainted - self.uncertain
        self.uncertain = self.uncertain.difference(raws) | self._tainted
        return new

    def forget(self) -> None:
        """They were another meter's."""
        self.faults, self.states, self.since = (), (), None
        self.uncertain, self._tainted, self._set = set(), set(), {}

    def _judge(self, raws: Mapping[Point, bytes]) -> None:
        for alarm in self._defined:
            if alarm.source in raws:
                with contextlib.suppress(ValueError):
                    self._set[alarm] = alarm.is_set(raws[alarm.source])
        before, standing = self.active, [alarm for alarm in self._defined if self._set.get(alarm)]
        self._tainted = {point for alarm in standing for point in alarm.taints}
        named = {alarm.name: alarm for alarm in standing}.values()
        self.faults = tuple(alarm for alarm in named if alarm.fault)
        self.states = tuple(alarm for alarm in named if not alarm.fault)
        if self._set and (self.since is None or self.active != before):
            self.since = time.time()
