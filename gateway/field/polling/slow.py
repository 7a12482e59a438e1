"""A meter's slow poll, and trying again the points that it has refused."""

import asyncio
import math

from gateway.field.line.arbiter import LONGEST_PROBE_INTERVAL, Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.meter import Meter
from gateway.profiles.points import Bank, Point
from gateway.runtime.backoff import Backoff
from gateway.runtime.deadlines import Cause
from gateway.wire.errors import LineError

_RECHECKED = 4
"""Refused points that are tried again at a time."""


class SlowPoller:
    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._state = meter.state
        self._device = meter.device
        self._loop = asyncio.get_running_loop()
        self._deadline = meter.deadline("slow poll", "the slow poll has been held up")
        self._failing = False
        """Whether a read has failed since the last whole poll. The others are then no sign of progress."""

    def attach(self) -> None:
        self._meter.add_job("slow poll", self._keep_slow)
        self._meter.add_job("refused points", self._recheck_refused)

    async def _keep_slow(self) -> None:
        meter, period, identification, due = self._meter, self._device.slow_poll, None, 0.0
        while True:
            self._deadline.start()
            await meter.ready()
            since, unread = self._loop.time(), list(meter.reader.plan(meter.polled.slow))
            failed = await self._read_slow(unread[:1], since)
            if meter.identification is not identification:
                # Each meter keeps the slot it first got, so that slow polls do not all fall due together.
                identification = meter.identification
                due = meter.line.next_tick(self._device.poll) - self._device.poll
            due += period * max(1, math.ceil((self._loop.time() - due) / period))
            unread = failed + await self._read_slow(unread[1:], since)
            backoff = Backoff(1.0, LONGEST_PROBE_INTERVAL)
            while unread and meter.identification is identification and self._loop.time() < due:
                await meter.rest_until(min(due, self._loop.time() + backoff.next()))
                await meter.ready()
                unread = await self._read_slow(unread, self._loop.time())
            if not unread:
                self._failing = False
                self._deadline.done()
            self._report_refusals()
            if meter.identification is identification:
                await meter.rest_until(due)

    async def _read_slow(self, blocks: list[Block], since: float) -> list[Block]:
        """Returns those that failed."""
        failed = []
        read: list[Point] = []
        for block in blocks:
            try:
                if self._meter.is_ready:
                    await self._meter.fetch(block, Priority.BACKGROUND, since)
                    read += block.points
                    if not self._failing:
                        self._deadline.met()
                    continue
            except LineError as error:
                since, self._failing = self._loop.time(), True
                where = f"registers {block.registers.start}-{block.registers[-1]}"
                self._deadline.failed(Cause(f"for {where}, {error}", error.cure))
            failed.append(block)
        if read:
            self._state.announce(read)
        return failed

    def _report_refusals(self) -> None:
        points = self._meter.reader.refused
        refused = sorted(point.register for point in points if point.bank is not Bank.STATUS)
        if not points:
            self._meter.problems.clear(self._device.subject, "refused")
            return
        shown = ", ".join(map(str, refused[:8])) + (
            f" and {len(refused) - 8} more" if len(refused) > 8 else ""
        )
        parts = ["function 7 (its status byte)"] * (len(points) > len(refused))
        parts += [f"registers {shown}"] * bool(refused)
        cure = "the rest are still read; if you need these, check the profile against the meter's firmware"
        does = "refuses or ignores" if self._meter.fetcher.has_ignored else "refuses"
        self._meter.problems.report(
            self._device.subject, "refused", f"the meter {does} {' and '.join(parts)}", cure
        )

    async def _recheck_refused(self) -> None:
        """A meter that is starting up may refuse what it has, so a refusal is not believed for ever."""
        meter, interval = self._meter, 5.0
        backoff = Backoff(10.0, max(self._device.slow_poll, 10.0))
        while True:
            await meter.tick(interval)
            await meter.ready()
            if not meter.reader.refused or meter.polled.live <= meter.reader.refused.keys():
                backoff.reset()
            if not meter.polled.live.isdisjoint(meter.reader.refused):
                self._report_refusals()
            interval = backoff.next()
            for point in meter.reader.longest_refused(_RECHECKED):
                await meter.ready()
                request = Block(self._device.addressing, [point]).request
                try:
                    await meter.channel.ask(request, Priority.BACKGROUND, retries=0)
                except LineError:
                    continue
                meter.recheck_identity()
                break
