"""Reading a meter's own alarms at least once a minute, whatever `points` lists."""

import asyncio
import math
import time

from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.profiles.points import Point
from gateway.runtime.backoff import Backoff
from gateway.runtime.deadlines import Cause
from gateway.wire.errors import LineError

_MINUTE = 60.0
_EVERY = 45.0
"""The rest of the minute is for the wait on a busy line."""
_JUST_READ = 5.0
"""A reading this young is not repeated."""


def _period(poll: float) -> float:
    """In step with the live poll, so that a radio is woken once for both."""
    if poll > _EVERY:
        return poll / math.ceil(poll / _MINUTE)
    return poll * (_EVERY // poll) if poll else _EVERY


class AlarmPoll:
    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._state = meter.state
        self._deadline = meter.deadline("alarm poll", "the meter's alarms have not been read")
        self._logged: list[str] = []

    def attach(self) -> None:
        self._meter.add_job("alarm poll", self._keep_reading)
        self._state.on_update["alarms"] = lambda raws, period: self._log_change()

    async def _keep_reading(self) -> None:
        meter, backoff = self._meter, Backoff(2.0, _EVERY)
        while True:
            await meter.ready()
            try:
                if due := list(filter(self._is_due, self._state.alarms.sources)):
                    await meter.read(due, Priority.BACKGROUND)
            except LineError as error:
                self._deadline.failed(Cause(str(error), error.cure))
                await meter.rest_until(asyncio.get_running_loop().time() + backoff.next())
            else:
                self._deadline.met()
                backoff.reset()
                await meter.tick(_period(meter.device.poll))

    def _is_due(self, point: Point) -> bool:
        meter, reading = self._meter, self._state.readings.get(point)
        if point in meter.polled.live and meter.device.poll <= _MINUTE:
            return False
        return reading is None or not 0 <= time.time() - reading.time < _JUST_READ

    def _log_change(self) -> None:
        if self._state.alarms.faults or self._logged:
            before, self._logged = self._logged, self._state.alarms.active
            if self._logged != before:
                text = f"alarms: {', '.join(self._logged) or 'none'}"
                self._meter.problems.log_news(self._meter.device.subject, "alarms", text)
