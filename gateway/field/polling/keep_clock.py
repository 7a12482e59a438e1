"""`keep_clock`: correcting small drifts. Each is an event in the meter's audit trail, so they are rare."""

import asyncio
import contextlib
import math
import time
from datetime import datetime, timedelta

from gateway.field.line.arbiter import Priority
from gateway.field.polling.drift import ClockWatch
from gateway.field.writes.sender import Sender
from gateway.profiles import clocks, times, values
from gateway.profiles.points import Point
from gateway.runtime.backoff import Backoff
from gateway.runtime.clock import DAY, BoxClock
from gateway.wire.errors import LineError

_WHO = "keep_clock"
_LEAST = 10
_MOST = 1500
"""Seconds. From here on the cause may be a time zone, some of which are half an hour apart."""
_LOOK = 20.0
_IN_TIME = 5.0
"""Seconds for which a time that has been worked out may still be sent."""
_REST = 3600.0
_AGREE = 5


def step(shown: datetime, drift: float, period: int, back_limit: int | None) -> int:
    """The seconds to add to a clock now. 0 when that has to wait.

    The clock stays inside the log period that it is in, and clear of its edges: crossing one would close a
    record twice, or skip one. A drift that is too large for that is taken out in parts.
    """
    period = math.gcd(period, 3600)  # A record also closes at the contract hour.
    margin, into = max(2 * _IN_TIME, min(60, period / 6)), (shown.minute * 60 + shown.second) % period
    most = period / 2 if drift < 0 or back_limit is None else min(period / 2, back_limit - 2 * _IN_TIME)
    seconds = -round(math.copysign(min(abs(drift), max(most, 0)), drift))
    return seconds if all(margin <= at <= period - margin for at in (into, into + seconds)) else 0


class ClockKeeper:
    def __init__(self, sender: Sender, watch: ClockWatch, box: BoxClock) -> None:
        self._sender = sender
        self._meter = sender.meter
        self._device = sender.meter.device
        self._watch = watch
        self._box = box

    async def run(self) -> None:
        device, problems, backoff = self._device, self._meter.problems, Backoff(_REST, DAY)
        try:
            self._points = clocks.setting_points(device.profile, device.dialect)
        except ValueError as error:
            problems.report(device.subject, _WHO, f"keep_clock does nothing: {error}", "remove the key")
            return
        while True:
            await asyncio.sleep(_LOOK)
            await self._meter.ready()
            if (drift := self._small_drift()) is None:
                problems.clear(device.subject, _WHO)
                backoff.reset()
                continue
            with contextlib.suppress(LineError):
                if (failure := await self._correct(drift)) is not None:
                    await self._rest(failure, backoff)

    async def _rest(self, failure: str, backoff: Backoff) -> None:
        if failure:
            cure = "it is tried again, ever less often; see the journal, or run `wellgate set-clock`"
            self._meter.problems.report(self._device.subject, _WHO, f"its clock was not set: {failure}", cure)
        else:
            self._meter.problems.clear(self._device.subject, _WHO)
            backoff.reset()
        await asyncio.sleep(backoff.next() if failure else _REST)

    def _small_drift(self) -> float | None:
        drift = self._watch.drift
        return drift if drift is not None and _LEAST < abs(drift) <= _MOST and self._box.believable else None

    async def _correct(self, earlier: float) -> str | None:
        """None when nothing was tried; otherwise why it failed, if it did."""
        device, period = self._device, await self._period()
        limit, guess = device.dialect.clock_back_limit, times.to_local(time.time() + earlier, device.zone)
        if not step(guess, earlier, period, limit):
            return None
        raws = await self._meter.read({*self._watch.points, *self._points}, Priority.WRITE)
        read_at, drift = time.monotonic(), self._small_drift()
        shown = clocks.shown({point: raws[point] for point in self._points if point in raws})
        # One reading alone may have been slow on its way.
        if shown is None or drift is None or abs(drift - earlier) > _AGREE:
            return None
        if times.is_repeated(shown, device.zone) or not (seconds := step(shown, drift, period, limit)):
            return None

        def objection() -> str | None:
            if self._small_drift() is None:
                return "the box's clock has changed"
            return (
                "the line was too busy to send it in time" if time.monotonic() - read_at > _IN_TIME else None
            )

        try:
            await self._sender.write(
                _WHO, clocks.pack_clock(self._points, shown + timedelta(0, seconds)), objection
            )
        except (LineError, ValueError) as error:
            return str(error)
        await self._watch.read(Priority.BACKGROUND)
        left = self._watch.drift
        return (
            "" if left is not None and abs(left - drift - seconds) <= _LEAST else "the meter did not keep it"
        )

    async def _period(self) -> int:
        """Raises LineError."""
        hourly, state = self._device.dialect.hourly, self._meter.state
        point = self._device.profile.points.get(hourly.period_point or "") if hourly else None
        if point is None:
            return 3600
        if point not in state.refused and (point not in state.readings or not self._is_recent(point)):
            await self._meter.read([point], Priority.BACKGROUND)
        seconds = values.number(point, state.readings[point].raw) if point in state.readings else 0
        return round(seconds) if 60 <= seconds <= DAY else 3600

    def _is_recent(self, point: Point) -> bool:
        return abs(time.time() - self._meter.state.readings[point].time) < 300
