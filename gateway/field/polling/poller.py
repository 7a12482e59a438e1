"""Keeping one meter's live points fresh, and finding a meter again once it has gone."""

import asyncio
import contextlib
import time
from collections import deque

from gateway.field.line.arbiter import LONGEST_PROBE_INTERVAL, Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.identifier import Identification
from gateway.field.meter.identity import Mismatch
from gateway.field.meter.meter import Meter
from gateway.field.polling.firmware_check import FirmwareCheck
from gateway.field.polling.slow import SlowPoller
from gateway.inputs.errors import quote
from gateway.profiles.points import Point
from gateway.profiles.times import iso_utc
from gateway.runtime.backoff import Backoff
from gateway.runtime.deadlines import Cause, Deadline
from gateway.state.life import Status
from gateway.wire.errors import Code, LineError, LinkDown, NoAnswer, Refused

_OVERRUNS = 3
_PROBE_SHARE = 1 / 3
"""Of the outage so far: the wait for the next probe, and so the most that a meter's return goes unseen."""
_ID_EVERY, _ID_EVERY_WHEN_BUSY = 15.0, 120.0
"""Seconds between two reads of a meter's id, when nothing else calls for one."""
_REPLACED_SHOWN = 86400.0


class Poller:
    """A meter's live poll. It also identifies the meter, which all its other jobs wait for."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._state = meter.state
        self._device = device = meter.device
        self._loop = asyncio.get_running_loop()
        self._unread: deque[Block] = deque()
        self._due = 0.0
        self._overruns = 0
        self._announced: Identification | None = None
        self._reported: set[str] = set()
        """The kinds of problem that stand now, and say why there are no values."""
        line = device.line
        tries = (line.retries + 1) * line.timeout + 2 * line.duty_cycle * bool(device.radio_group)
        self._deadline = Deadline(
            meter.problems,
            device.subject,
            "live poll",
            "no live poll has succeeded",
            max(device.stale_after, 2 * device.poll) + tries + 5,
            meter.line.why_waiting,
            lambda: bool(self._reported),
        )

    def attach(self) -> None:
        self._meter.add_job("live poll", self._keep_live)
        self._meter.add_deadline(self._deadline)
        self._meter.explain_by(lambda: bool(self._reported) or self._deadline.overdue)
        SlowPoller(self._meter).attach()
        FirmwareCheck(self._meter).attach()

    async def _keep_live(self) -> None:
        meter, backoff = self._meter, Backoff(1.0, LONGEST_PROBE_INTERVAL)
        failed_before = False
        while True:
            try:
                since = await self._find()
                if not meter.is_identified:
                    await meter.identify(Priority.BACKGROUND if failed_before else Priority.LIVE, since)
                    self._clear("identity")
                    self._unread.clear()
                    self._due = 0.0
                failed_before = False
                backoff.reset()
                await self._poll_while_known(since)
            except LineError as error:
                if isinstance(error, Mismatch):
                    self._clear("not answering")
                    self._report("identity", error)
                else:
                    meter.poll_failed(str(error))
                self._note_failure(error)
                if not meter.is_identified:
                    # A meter that is restarting, or a line that is losing replies, may be well in a moment.
                    longest = LONGEST_PROBE_INTERVAL if self._reported or self._deadline.overdue else 2.0
                    await asyncio.sleep(backoff.next(longest) if failed_before else 0)
                    failed_before = True

    def _note_failure(self, error: LineError) -> None:
        """A meter that answers a probe and nothing else keeps its problem, with the latest cause."""
        self._deadline.failed(Cause(str(error), error.cure))
        if "not answering" in self._reported:
            self._report("not answering", error)

    def _report(self, kind: str, error: LineError) -> None:
        self._reported.add(kind)
        self._meter.problems.report(self._device.subject, kind, str(error), error.cure)

    def _clear(self, kind: str) -> None:
        self._reported.discard(kind)
        self._meter.problems.clear(self._device.subject, kind)

    async def _find(self) -> float:
        """Probe until the meter answers, at growing intervals. Returns the time when it did."""
        meter, line, priority = self._meter, self._meter.line, Priority.RETRY
        since = gone_at = self._loop.time()
        while True:
            if line.master.link is None:
                self._deadline.failed(line.why_waiting())
                await line.opened.wait()
            try:
                await meter.probe(priority, since)
            except NoAnswer as error:
                self._state.fail(str(error))
                self._deadline.failed(Cause(str(error), error.cure))
                if isinstance(error, LinkDown):
                    await asyncio.sleep(0.1)
                    continue
                self._report("not answering", error)
            else:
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
            since = since if first else began
            if not first and meter.identification.meter_id:
                await meter.confirm_identity(Priority.LIVE, within=self._id_interval(), since=since)
            covered, live = await meter.poll_groups(since), meter.polled.live
            self._unread.extend(meter.reader.plan(live - covered if covered else live))
            whole = await self._read_unread(since)
            if not covered and live <= meter.reader.refused.keys():
                self._due = max(self._due, began + 1)
                refusal = Refused(Code.ILLEGAL_ADDRESS, "the meter refuses every live point")
                self._note_failure(refusal)
            elif whole:
                self._complete(self._loop.time() - began)

    def _id_interval(self) -> float:
        if not self._meter.line.has_time:
            return _ID_EVERY_WHEN_BUSY
        return 0 if self._device.meter_id else _ID_EVERY

    def _complete(self, seconds: float) -> None:
        meter = self._meter
        self._state.complete_poll()
        self._deadline.met()
        self._clear("not answering")
        self._clear("exception")
        self._overruns = self._overruns + 1 if seconds > self._device.poll else 0
        if self._overruns >= _OVERRUNS:
            meter.line.overrun(self._device.poll, seconds)
        if self._announced is not meter.identification and self._state.status is Status.ONLINE:
            self._announced = known = meter.identification
            said = f", meter id {quote(known.meter_id)}" if known.meter_id else ""
            meter.problems.log_news(self._device.subject, "online", f"online{said}")
        self._tell_if_replaced(meter.identification)

    def _tell_if_replaced(self, known: Identification) -> None:
        problems, device = self._meter.problems, self._device
        if known.replaced_at is None or device.meter_id or time.time() > known.replaced_at + _REPLACED_SHOWN:
            problems.clear(device.subject, "replaced")
            return
        text = (
            f"the meter has been replaced: since {iso_utc(known.replaced_at)} its id is "
            f"{quote(known.meter_id)}, not {quote(known.replaced)}; its records from before then are flagged"
        )
        cure = (
            f"if that is right, set meter_id = {quote(known.meter_id)}; if not, check the meters' addresses"
        )
        problems.report(device.subject, "replaced", text, cure)

    async def _read_unread(self, since: float) -> bool:
        read: list[Point] = []
        whole = True
        try:
            while self._unread:
                block = self._unread.popleft()
                try:
                    if await self._meter.fetch(block, Priority.LIVE, since):
                        self._clear("not answering")
                    read += block.points
                except Refused as error:
                    whole = False
                    self._report_exception(block, error)
        finally:
            if read:
                self._state.announce(read)
        return whole

    def _report_exception(self, block: Block, error: Refused) -> None:
        refusal = Refused(error.code, f"{error} for registers {block.registers.start}-{block.registers[-1]}")
        self._state.fail(str(refusal))
        self._deadline.failed(Cause(str(refusal), refusal.cure))
        self._clear("not answering")
        self._report("exception", refusal)
