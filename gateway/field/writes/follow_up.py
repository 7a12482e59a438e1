"""The reads that a write calls for once its client has been answered."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from gateway.field.line.arbiter import Priority
from gateway.field.writes.sender import Sender
from gateway.profiles import composition, values
from gateway.profiles.points import Point
from gateway.profiles.writing import Changes
from gateway.wire.errors import LineError

_FOLLOW_UP_PAUSE = 2.0
_REFRESH_PAUSE = 30.0
_FLAG_PAUSE = 10.0


class FollowUp:
    """One meter's reads after writes: unconfirmed points, other settings, the gas update flag."""

    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._meter = sender.meter
        self._unsure, self._changed, self._analysed = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._flags: set[Point] = set()

    def jobs(self) -> dict[str, Callable[[], Awaitable[None]]]:
        return {
            "read after a write": self._read_unsure,
            "settings after a write": self._refresh,
            "gas update flag": self._watch_flags,
        }

    def attach(self) -> None:
        for name, job in self.jobs().items():
            self._meter.add_job(name, job)

    def after(self, changes: Changes, *, changed: bool) -> None:
        """`changed`: the meter may now be other than it was."""
        device = self._meter.device
        if self._sender.unsure:
            self._unsure.set()
        if changed:
            self._changed.set()
        for gas in composition.touched(changes, device.profile, device.dialect):
            self._flags.update(filter(None, [gas.flag]))
            self._analysed.set()

    async def _read_unsure(self) -> None:
        """A point that was not read back is stale, and should not stay so until the next slow poll."""
        while True:
            await self._unsure.wait()
            await self._meter.ready()
            points = set(self._sender.unsure)
            with contextlib.suppress(LineError):
                await self._meter.read(points, Priority.LIVE)
                self._sender.unsure -= points
            if self._sender.unsure:
                await asyncio.sleep(_FOLLOW_UP_PAUSE)
            else:
                self._unsure.clear()

    async def _refresh(self) -> None:
        """One write can change other points: a valve command its status word, a reset its total."""
        while True:
            await self._changed.wait()
            await asyncio.sleep(_FOLLOW_UP_PAUSE)
            self._changed.clear()
            with contextlib.suppress(LineError):
                await self._meter.read(self._meter.polled.slow, Priority.BACKGROUND)
            await asyncio.sleep(_REFRESH_PAUSE)

    async def _watch_flags(self) -> None:
        """The meter takes a gas composition, or rejects it, a minute after it has confirmed the write."""
        meter = self._meter
        while True:
            await self._analysed.wait()
            await asyncio.sleep(_FLAG_PAUSE)
            await meter.ready()
            with contextlib.suppress(LineError):
                for flag in list(self._flags):
                    raw = (await meter.read([flag], Priority.BACKGROUND)).get(flag)
                    self._judge_flag(flag, values.number(flag, raw) if raw else 0)
            if not self._flags:
                self._analysed.clear()

    def _judge_flag(self, flag: Point, number: float) -> None:
        subject, problems = self._meter.device.subject, self._meter.problems
        if number > 0:
            return
        self._flags.discard(flag)
        if number < 0:
            text = f"the meter rejected the gas composition and uses the old one ({flag.name} is {number:g})"
            problems.report(subject, flag.name, text, "check composition_total, and write it again")
        else:
            problems.clear(subject, flag.name)
