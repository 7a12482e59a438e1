"""A host owns a meter's event queue. The gateway never reads it, and stores each batch that passes.

An acknowledgement erases whatever the meter has handed out. So it goes on only when all of that is on the
disk, and has been sent to the host. One that is held back gets no reply, and the host then reads again.
"""

import asyncio
import contextlib
import math
from dataclasses import dataclass, replace

from gateway.field.archives.queue import QueueCollector
from gateway.field.archives.recorder import Recorder
from gateway.field.archives.search import LogChanged
from gateway.field.archives.source import Source, Unusable
from gateway.field.archives.unacknowledged import Counters
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.field.sharing.call import Call
from gateway.field.sharing.relay import Relay
from gateway.field.sharing.writes import is_refusal
from gateway.profiles.batches import split_batch
from gateway.runtime.deadlines import Cause, Deadline
from gateway.runtime.lapsing import LapsingProblems
from gateway.state.site import SiteState
from gateway.store import StoreError
from gateway.wire.errors import LineError, NoAnswer, NotSent
from gateway.wire.requests import is_exception

_HELD = "cure any problem of the store or the meter; the host then reads the events again"
_KIND = "events records"
_FAILURES_TOLD = 3
_IDENTITY_HOLDS = 60.0
_POLLS_TO_COLLECT = 12
"""Events may wait for the host this many times `archive_poll`."""


@dataclass(slots=True)
class _Passed:
    """The meter's reply to a read, until both the store and the host have it."""

    reply: bytes
    counters: Counters
    stored: bool = False
    delivered: bool = False

    @property
    def has_events(self) -> bool:
        return len(self.reply) > 2


class PassingEvents:
    def __init__(self, meter: Meter, relay: Relay, site: SiteState) -> None:
        self._meter = meter
        self._relay = relay
        self._site = site
        self._source = Source(meter, "events", Priority.HOST)
        self._collector = QueueCollector(self._source)
        self._loop = asyncio.get_running_loop()
        self._lock = asyncio.Lock()
        self._passed: _Passed | None = None
        self._unanswered = False
        self._failures = 0
        self._reader: str | None = None
        """The host that last read the queue."""
        self._settings_of: object = None
        self._settings_until = -math.inf
        device = meter.device
        self._problems = LapsingProblems(site.problems, device.subject)
        cause = Cause(
            f"events wait in the meter, and host {device.event_hosts[0]} has not collected them",
            "have it collect them more often, raise archive_poll, or set acknowledge_events = true",
        )
        seconds = _POLLS_TO_COLLECT * device.archive_poll
        self._deadline = Deadline(
            site.problems, device.subject, _KIND, "no events have been stored", seconds, lambda: cause
        )

    async def watch(self) -> None:
        """A job: notice events that the host leaves in the meter, and store what the store could not take."""
        meter = self._meter
        counter = QueueCollector(source := Source(meter, "events"))
        try:
            while True:
                await meter.ready()
                with contextlib.suppress(LineError, StoreError, LogChanged, Unusable):
                    async with self._lock:
                        if self._passed and not self._passed.stored:
                            await self._store(self._passed)
                    await source.begin()
                    waiting = (await counter.count()).waiting
                    queue = (await self._recorder()).cursor.queue
                    if waiting > (0 if queue.confirmed else queue.accounted):
                        self._deadline.start()
                    elif not self._passed or self._passed.stored:
                        self._deadline.done()
                await meter.tick(meter.device.archive_poll)
        finally:
            self._deadline.done()
            self._deadline.close()
            self._problems.close()

    async def read(self, call: Call) -> None:
        async with self._lock:
            self._note_reader(call.host.name)
            passed = self._passed
            if passed and not passed.stored:
                await self._try_storing(passed)
            # A meter that moves on at each read gives no batch twice, so it is kept until both have it.
            if not passed or (passed.stored and passed.delivered):
                counters, reply = await self._fetch(call)
                if is_exception(reply):
                    await call.answer(reply)
                    return
                passed = self._passed = _Passed(reply, counters)
                await self._try_storing(passed)
            passed.delivered |= await call.answer(passed.reply) or not passed.has_events

    async def acknowledge(self, call: Call, on: bool) -> None:
        """Raises NoAnswer for one that is held back, and StoreError."""
        async with self._lock:
            if passed := self._passed:
                if passed.has_events and not (await self._recorder()).cursor.queue.stored:
                    passed.stored = False  # The store has been replaced since.
                if not passed.stored:
                    await self._try_storing(passed)
                if not (passed.stored and passed.delivered):
                    raise NotSent(
                        "its acknowledgement is held back until the events are stored and read", _HELD
                    )
            recorder = await self._recorder()
            if self._unanswered or recorder.cursor.queue.reads:
                raise NotSent(
                    "its acknowledgement is held back until a read of the events is answered", _HELD
                )
            if recorder.cursor.queue.accounted:
                await self._report_lost_replies(recorder)
                call.require_wanted()
                await recorder.add_events([], replace(recorder.cursor.queue, asked=True))
            reply = await self._relay.ask(call)
            await call.answer(reply)
            if on and reply == call.pdu and recorder.cursor.queue.accounted:
                with contextlib.suppress(StoreError):  # The next read shows as much.
                    await recorder.add_events([], replace(recorder.cursor.queue, confirmed=True))

    async def _fetch(self, call: Call) -> tuple[Counters, bytes]:
        try:
            fetched = await self._prepare(call), await self._ask(call)
        except NoAnswer as error:
            self._failures += 1
            if self._failures >= _FAILURES_TOLD and self._meter.is_ready:
                self._problems.report("event reads", f"the host cannot read its events: {error}", error.cure)
            raise
        self._failures = 0
        self._problems.clear("event reads")
        return fetched

    async def _prepare(self, call: Call) -> Counters:
        """Count the events, and note on the disk that some are about to be handed out. Raises NoAnswer."""
        meter = self._meter
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(call.deadline):
                await meter.ready()
        try:
            await meter.confirm_identity(Priority.HOST, within=_IDENTITY_HOLDS)
            await self._begin()
            counters = await self._collector.count()
        except (LineError, LogChanged, Unusable) as error:
            raise NotSent(f"its events could not be stored: {error}", _HELD) from None
        call.require_wanted()
        with contextlib.suppress(StoreError):  # Then no acknowledgement goes on either.
            recorder = await self._recorder()
            queue = recorder.cursor.queue
            uncounted = queue.stuck is not None and queue.accounted
            if uncounted or counters.waiting > (0 if queue.asked else queue.accounted):
                await recorder.add_events([], replace(queue, reads=queue.reads + 1))
        return counters

    async def _ask(self, call: Call) -> bytes:
        earlier = self._unanswered
        try:
            reply = await self._relay.ask(call, exclusive=True)
        except NoAnswer:
            self._unanswered = earlier or call.reached_meter
            raise
        self._unanswered = earlier if is_refusal(reply) else is_exception(reply)
        return reply

    async def _try_storing(self, passed: _Passed) -> None:
        try:
            await self._store(passed)
        except Unusable as error:
            self._problems.report("events", f"cannot store the host's events: {error}", error.cure)
        except (LineError, StoreError, LogChanged) as error:
            self._deadline.start()
            self._deadline.failed(Cause(str(error), "the host's acknowledgements are held back until then"))

    async def _store(self, passed: _Passed) -> None:
        data = passed.reply[2:]
        await self._begin()
        recorder = await self._recorder()
        batch = await self._collector.batch_of(
            recorder, split_batch(self._source.codec, data), passed.counters
        )
        try:
            await self._collector.store_batch(recorder, batch)
        except Unusable as error:  # It is stored, and the host has the same trouble.
            self._problems.report("events", str(error), "check events.base")
        passed.stored = True
        self._deadline.done()

    async def _report_lost_replies(self, recorder: Recorder) -> None:
        """A meter that moves on says how many it has handed out, which is more after a lost reply."""
        if self._source.log.read_point and not recorder.cursor.queue.asked:
            with contextlib.suppress(LineError, LogChanged):
                counters, queue = await self._collector.count(), recorder.cursor.queue
                if counters.gone == queue.gone and counters.given > queue.accounted:
                    await self._collector.report_lost(recorder, counters.given - queue.accounted)

    async def _begin(self) -> None:
        """The meter's settings are not read for every batch, since the host is waiting."""
        meter, now = self._meter, self._loop.time()
        if self._settings_of is not meter.identification or now > self._settings_until:
            await self._source.begin()
            self._settings_of, self._settings_until = meter.identification, now + meter.device.archive_poll

    async def _recorder(self) -> Recorder:
        return await Recorder.open(self._site.store, self._source, self._site.site.name)

    def _note_reader(self, host: str) -> None:
        if self._reader not in (None, host):
            text = f"hosts {self._reader} and {host} both read its events, so each misses some"
            self._problems.report(
                "two hosts", text, "set acknowledge_events = true, which gives each a queue"
            )
        self._reader = host
