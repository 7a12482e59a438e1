"""Keeping one meter's points fresh: live and slow polls, and finding a meter again once it has gone."""

import asyncio
import contextlib
import math
from collections import deque

from gateway.field.line.arbiter import LONGEST_PROBE_INTERVAL, Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.identity import Mismatch
from gateway.field.meter.meter import Meter
from gateway.profiles.points import Bank, Point
from gateway.runtime.backoff import Backoff
from gateway.wire.errors import LineError, LinkDown, NoAnswer, Refused, Silence

_OVERRUNS = 3
_RECHECKED = 4
"""Refused points that are tried again at a time."""
_PROBE_SHARE = 1 / 3
"""Of the outage so far: the wait for the next probe, and so the most that a meter's return goes unseen."""
_CURES = {
    True: "check the wiring, the meter's power, and its address, baud rate and framing",
    False: "check the baud rate, format and termination, and that no two meters share an address",
}


class Poller:
    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._state = meter.state
        self._device = meter.device
        self._loop = asyncio.get_running_loop()
        self._unread: deque[Block] = deque()
        self._due = 0.0
        self._overruns = 0

    def attach(self) -> None:
        self._meter.add_job("live poll", self._keep_live)
        self._meter.add_job("slow poll", self._keep_slow)
        self._meter.add_job("refused points", self._recheck_refused)

    async def _keep_live(self) -> None:
        meter, backoff = self._meter, Backoff(1.0, LONGEST_PROBE_INTERVAL)
        failed_before = False
        while True:
            try:
                since = await self._find()
                if not meter.is_identified:
                    await meter.identify(Priority.BACKGROUND if failed_before else Priority.LIVE, since)
                    meter.problems.clear(self._device.subject, "identity")
                    self._unread.clear()
                    self._due = 0.0
                failed_before = False
                backoff.reset()
                await self._poll_while_known(since)
            except LineError as error:
                if isinstance(error, Mismatch):
                    meter.problems.report(self._device.subject, "identity", str(error), error.cure)
                else:
                    meter.poll_failed(str(error))
                if not meter.is_identified:
                    await asyncio.sleep(backoff.next() if failed_before else 0)
                    failed_before = True

    async def _find(self) -> float:
        """Probe until the meter answers, at growing intervals. Returns the time when it did."""
        meter, line, priority = self._meter, self._meter.line, Priority.RETRY
        since = gone_at = self._loop.time()
        while True:
            if line.master.link is None:
                await line.opened.wait()
            try:
                await meter.probe(priority, since)
            except LinkDown as error:
                self._state.fail(str(error))
                await asyncio.sleep(0.1)
                continue
            except NoAnswer as error:
                self._state.fail(str(error))
                cure = _CURES[isinstance(error, Silence)]
                meter.problems.report(self._device.subject, "not answering", str(error), cure)
            else:
                meter.problems.clear(self._device.subject, "not answering")
                return self._loop.time()
            priority, since = Priority.PROBE, self._loop.time()
            interval = min(1 + _PROBE_SHARE * (since - gone_at), LONGEST_PROBE_INTERVAL)
            if line.master.link:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(interval - min(interval / 2, 2 * line.settings.timeout)):
                        await line.opened.wait()

    async def _poll_while_known(self, since: float) -> None:
        meter = self._meter
        await self._read_unread(since)  # The rest of a poll that a silence broke off.
        while True:
            await meter.rest_until(self._due)
            if not meter.is_identified:
                return
            began, first = self._loop.time(), not self._due
            self._due = meter.line.next_tick(self._device.poll)
            covered, live = await meter.poll_groups(since if first else began), meter.polled.live
            self._unread.extend(meter.reader.plan(live - covered if covered else live))
            if not self._unread and not covered:  # The meter refuses every live point.
                self._due = max(self._due, began + 1)
            elif await self._read_unread(since if first else began):
                self._state.complete_poll()
                meter.problems.clear(self._device.subject, "exception")
                self._note_duration(self._loop.time() - began)

    async def _read_unread(self, since: float) -> bool:
        read: list[Point] = []
        whole = True
        try:
            while self._unread:
                block = self._unread.popleft()
                try:
                    await self._meter.fetch(block, Priority.LIVE, since)
                    read += block.points
                except Refused as error:
                    whole = False
                    self._report_exception(block, error)
        finally:
            if read:
                self._state.announce(read)
        return whole

    def _note_duration(self, seconds: float) -> None:
        self._overruns = self._overruns + 1 if seconds > self._device.poll else 0
        if self._overruns >= _OVERRUNS:
            self._meter.line.overrun(self._device.poll, seconds)

    def _report_exception(self, block: Block, error: Refused) -> None:
        text = f"{error} for registers {block.registers.start}-{block.registers[-1]}"
        self._state.fail(text)
        self._meter.problems.report(self._device.subject, "exception", text, "if it lasts, inspect the meter")

    async def _keep_slow(self) -> None:
        meter, period, identification, due = self._meter, self._device.slow_poll, None, 0.0
        while True:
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
                    continue
            except LineError:
                since = self._loop.time()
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
        self._meter.problems.report(
            self._device.subject, "refused", f"the meter refuses {' and '.join(parts)}", cure
        )

    async def _recheck_refused(self) -> None:
        """A meter that is starting up may refuse what it has, so a refusal is not believed for ever."""
        meter, interval = self._meter, 5.0
        backoff = Backoff(10.0, max(self._device.slow_poll, 10.0))
        while True:
            await meter.tick(interval)
            await meter.ready()
            if not meter.reader.refused:
                backoff.reset()
            interval = backoff.next()
            for point in meter.reader.longest_refused(_RECHECKED):
                try:
                    await meter.ask(Block(self._device.addressing, [point]).request, Priority.BACKGROUND)
                except LineError:
                    continue
                meter.recheck_identity()
                break
