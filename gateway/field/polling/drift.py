"""Watching a meter's clock, whatever `points` lists: `clock_drift`, and a problem when it is too far off."""

import asyncio
import contextlib
import math
import time
from datetime import UTC, timedelta, timezone

from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.field.writes.sender import Sender
from gateway.profiles import clocks, times, values
from gateway.profiles.writing import Changes
from gateway.runtime.clock import BoxClock
from gateway.wire.errors import LineError

_LOOK = 30.0
_READ_EVERY = 300.0
_FIRST_READ = 5.0
"""Seconds after a meter is identified. By then a poll may have brought its clock."""
_NEAR_WHOLE_HOURS = 600
_WIDEST_ZONES = 26


def watch_clock(sender: Sender, box: BoxClock) -> None:
    meter = sender.meter
    watch = ClockWatch(meter, box)
    if watch.points:
        meter.add_job("clock", watch.run)
    if meter.device.keep_clock:
        from gateway.field.polling.keep_clock import ClockKeeper

        meter.add_job("keeping the clock", ClockKeeper(sender, watch, box).run)


class ClockWatch:
    """It takes any reading of the clock that passes, and makes one of its own only when none has."""

    def __init__(self, meter: Meter, box: BoxClock) -> None:
        self._meter = meter
        self._device = device = meter.device
        self._box = box
        self.points = [
            p for p in clocks.reading_points(device.profile) if device.addressing.reaches(p.bank, p.register)
        ]
        self._published = bool(self.points) and all(point in device.points for point in self.points)
        self._read_at = -math.inf
        self._shown: float | None = None
        self._saving_read_at = -math.inf
        if self._published:
            meter.state.serve([clocks.DRIFT])
        if self.points:
            meter.state.on_update[clocks.DRIFT.name] = self._take

    @property
    def drift(self) -> float | None:
        """Seconds by which the meter is ahead. It follows a step of the box's clock with no new reading."""
        return None if self._shown is None else self._shown + time.monotonic() - self._read_at - time.time()

    async def read(self, priority: Priority) -> None:
        await self._meter.read(self.points, priority)

    async def run(self) -> None:
        meter, identification = self._meter, None
        try:
            while True:
                await meter.ready()
                if meter.identification is not identification:
                    identification, since = meter.identification, time.monotonic() - _FIRST_READ
                    await asyncio.sleep(_FIRST_READ)
                with contextlib.suppress(LineError):
                    if self._read_at < max(since, time.monotonic() - _READ_EVERY) and not self._refused:
                        await self.read(Priority.BACKGROUND)
                    await self._check_saving()
                self._judge()
                await meter.tick(_LOOK)
        finally:
            self._box.forget_meter(self._device.name)

    @property
    def _refused(self) -> bool:
        return not self._meter.state.refused.isdisjoint(self.points)

    def _take(self, raws: Changes, period: float) -> None:
        if not all(point in raws for point in self.points):
            return
        device, state = self._device, self._meter.state
        self._read_at, self._shown = time.monotonic(), None
        if local := clocks.shown({point: raws[point] for point in self.points}):
            # A clock that shows a second is, on average, half-way through it.
            self._shown = clocks.to_utc(device.profile, local, device.zone, time.time()) + 0.5
            self._box.note_meter(device.name, self._shown)
        if self._published and self.drift is not None:
            state.update({clocks.DRIFT: values.encode(clocks.DRIFT, round(self.drift))}, period)
            state.announce([clocks.DRIFT])
        self._judge()

    def _judge(self) -> None:
        device, problems, drift = self._device, self._meter.problems, self.drift
        if drift is None and self._read_at > -math.inf:
            problems.report(device.subject, "clock", "its clock shows no possible time", "set it")
        elif drift is None or abs(drift) <= device.max_clock_drift or not self._box.believable:
            problems.clear(device.subject, "clock")
        else:
            text = f"its clock is {times.lead(drift)} the box's, so its records' times are off by as much"
            problems.report(device.subject, "clock", text, self._cure(drift))

    def _cure(self, drift: float) -> str:
        zone, hours = self._device.zone, round(drift / 3600)
        if not 0 < abs(hours) <= _WIDEST_ZONES or abs(drift - 3600 * hours) > _NEAR_WHOLE_HOURS:
            return "check the box's clock, then run `wellgate set-clock`; keep_clock corrects small drifts"
        now, standard = time.time(), clocks.is_standard(self.points)
        kept = (
            times.to_local(now, zone, standard=standard) - times.to_local(now, UTC) + timedelta(hours=hours)
        )
        fits = f", and the meter keeps {timezone(kept)}" if abs(kept) <= timedelta(hours=14) else ""
        return (
            f'that is whole hours, so check the time zone: timezone is "{zone}"{fits}. '
            "If you change it, run `wellgate redecode`; if it is right, run `wellgate set-clock`"
        )

    async def _check_saving(self) -> None:
        """A meter's own daylight saving does not show in a clock that counts standard time."""
        device, problems = self._device, self._meter.problems
        points = clocks.saving_points(device.profile, device.dialect)
        if not points or time.monotonic() - self._saving_read_at < 3600:
            return
        if not times.has_saving(device.zone, time.time()):
            if clocks.shows_saving(await self._meter.read(points, Priority.BACKGROUND), device.dialect):
                text = f'it is on daylight saving time, and timezone = "{device.zone}" has none'
                cure = 'name its time zone, as in "America/Edmonton", and run `wellgate redecode`'
                problems.report(device.subject, "daylight saving", text, cure)
            else:
                problems.clear(device.subject, "daylight saving")
        self._saving_read_at = time.monotonic()
