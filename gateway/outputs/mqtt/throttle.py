"""When a meter's changes may go out: at once, or held for `interval` and the data plan.

A point is held, not its value. So the newest value goes out, and the last change always does.
"""

import asyncio
import math
from collections.abc import Callable, Collection

from gateway.outputs.mqtt.changes import Changes, Samples
from gateway.outputs.mqtt.packets import Kind
from gateway.outputs.mqtt.selection import is_live
from gateway.profiles.points import Point

_LONGEST_SLEEP = 60.0
"""The plan may shorten a period meanwhile."""


def kind_of(changes: Changes, points: Collection[Point]) -> Kind:
    return Kind.LIVE if any(is_live(changes.state.device, point) for point in points) else Kind.SLOW


class Throttle:
    """`release` is given the changes when it is their time."""

    def __init__(
        self, changes: Changes, period: Callable[[Kind], float], release: Callable[[Samples], None]
    ) -> None:
        self._changes = changes
        self._period = period
        self._release = release
        self._loop = asyncio.get_running_loop()
        self._held: dict[Kind, dict[Point, None]] = {Kind.LIVE: {}, Kind.SLOW: {}}
        self._last = dict.fromkeys(self._held, -math.inf)
        self._warned_at = -math.inf
        self._timer: asyncio.TimerHandle | None = None

    @property
    def holding(self) -> bool:
        return any(self._held.values())

    def offer(self, points: Collection[Point]) -> None:
        """These may have changed."""
        changes, period = self._changes, self._period(Kind.LIVE)
        if not period and not self.holding:
            self._release(changes.among(points))
            return
        shown = changes.shown_among(points)
        at_once = [point for point in shown if changes.never_said(point)]
        if at_once:
            self._last[kind_of(changes, at_once)] = self._loop.time()
        # A value must not go on passing for good. Once in a period, so that one that flickers costs little.
        if self._loop.time() >= self._warned_at + period and (spoilt := list(filter(changes.spoilt, shown))):
            self._warned_at = self._loop.time()
            at_once += spoilt
        at_once += filter(changes.spoilt, changes.state.alarms.uncertain.intersection(shown))
        self._release(changes.among(at_once))
        for point in shown:
            self._held[kind_of(changes, [point])][point] = None
        self._look()

    def flush(self) -> None:
        """Release all that is held."""
        self._let_go(list(self._held))

    def restart(self) -> None:
        """Every point has just been said."""
        self._last = dict.fromkeys(self._held, self._loop.time())

    def close(self) -> None:
        self.flush()
        if self._timer:
            self._timer.cancel()

    def _due(self, kind: Kind) -> float:
        return max(self._last[each] + self._period(each) for each in (Kind.LIVE, kind))

    def _look(self) -> None:
        now = self._loop.time() + 1e-3
        self._let_go([kind for kind, held in self._held.items() if held and self._due(kind) <= now])
        if self.holding:
            moment = min(
                now + _LONGEST_SLEEP, *(self._due(kind) for kind, held in self._held.items() if held)
            )
            if self._timer is None or moment < self._timer.when():
                if self._timer:
                    self._timer.cancel()
                self._timer = self._loop.call_at(moment, self._wake)

    def _wake(self) -> None:
        self._timer = None
        self._look()

    def _let_go(self, kinds: list[Kind]) -> None:
        samples: Samples = {}
        for kind in kinds:
            held, self._held[kind] = self._held[kind], {}
            if changed := self._changes.among(held):
                self._last[Kind.LIVE] = self._last[kind] = self._loop.time()
                samples |= changed
        self._release(samples)
