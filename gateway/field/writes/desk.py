"""Where clients' orders come in: checked, queued for their meter, and followed up."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Awaitable, Callable

from gateway.field.arbiter import Priority
from gateway.field.meter import Meter
from gateway.field.writes import guards
from gateway.field.writes.sender import Sender
from gateway.profiles import composition, groups, values
from gateway.profiles.points import Point, Rate
from gateway.state.journal import Journal, entries
from gateway.state.orders import Order
from gateway.state.records import Write
from gateway.state.store import Store
from gateway.wire.errors import Code, LineError, Refused

LONGEST_QUEUE = 8
_FOLLOW_UP_PAUSE = 2.0
_REFRESH_PAUSE = 30.0
_FLAG_PAUSE = 10.0
_RESTARTING = "not sent: the gateway was stopped or reloaded"


class Desk:
    """The site's `Writes`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._queues: dict[str, WriteQueue] = {}

    def attach(self, meter: Meter) -> "WriteQueue":
        queue = self._queues[meter.device.name] = WriteQueue(Sender(meter, Journal(self._store.journal)))
        return queue

    async def write(self, order: Order) -> None:
        queue = self._queues.get(order.state.device.name)
        if queue is None or queue.sender.meter.state is not order.state:
            raise Refused(Code.NO_RESPONSE, _RESTARTING)
        await queue.write(order)


class WriteQueue:
    """One meter's orders, done one at a time in the order of their coming."""

    def __init__(self, sender: Sender) -> None:
        self.sender = sender
        self.define: Callable[[Order], Awaitable[None]] | None = None
        """Takes an order for the integer group's definition, where a PLC may give one."""
        self._meter = meter = sender.meter
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[tuple[Order, asyncio.Future[None]]] = deque()
        self._arrived, self._unsure, self._changed, self._analysed = (asyncio.Event() for _ in range(4))
        self._open = False
        self._flags: set[Point] = set()
        meter.add_job("write journal", sender.journal.keep_up)
        if meter.device.writable:
            meter.add_job("writes", self._work)
            meter.add_job("read after a write", self._read_unsure)
            meter.add_job("settings after a write", self._refresh)
            meter.add_job("gas update flag", self._watch_flags)

    async def write(self, order: Order) -> None:
        defining = all(groups.DEFINITION.get(point.register) is point for point in order.changes)
        if self.define and defining and not order.fault:
            await self.define(order)
            return
        try:
            self._admit(order)
        except Refused as refusal:
            await self._deny(order, str(refusal))
            raise
        answer = self._loop.create_future()
        self._waiting.append((order, answer))
        self._arrived.set()
        await answer

    def _admit(self, order: Order) -> None:
        if order.fault:
            raise order.fault
        guards.check_permitted(self._meter.device, order.changes)
        guards.check_values(self._meter.device, order.changes)
        if not self._open:
            raise Refused(Code.NO_RESPONSE, _RESTARTING)
        if not self._meter.is_ready:
            raise Refused(Code.NO_RESPONSE, f"not sent: {order.state.reason or 'the meter is not answering'}")
        if len(self._waiting) >= LONGEST_QUEUE:
            raise Refused(Code.BUSY, f"not sent: {LONGEST_QUEUE} writes are already waiting for this meter")

    async def _deny(self, order: Order, reason: str) -> None:
        writes = entries(order.state, order.who, order.changes)
        stray = Write(order.state.device.name, time.time(), order.who, order.place, None, None)
        await asyncio.shield(self.sender.journal.deny(writes or [stray], reason))

    async def _work(self) -> None:
        self._open = True
        try:
            while True:
                await self._arrived.wait()
                self._arrived.clear()
                while self._waiting:
                    await self._do(*self._waiting.popleft())
        finally:
            self._open = False
            while self._waiting:
                order, answer = self._waiting.popleft()
                _settle(answer, Refused(Code.NO_RESPONSE, _RESTARTING))
                await self._deny(order, _RESTARTING)

    async def _do(self, order: Order, answer: asyncio.Future[None]) -> None:
        device = self._meter.device

        def objection() -> str | None:
            if answer.cancelled():
                return "the client closed its connection"
            late = self._loop.time() > order.asked_at + device.write_wait
            return f"it waited longer than write_wait, {device.write_wait:g} s" if late else None

        refusal: Refused | None = Refused(Code.NO_RESPONSE, "the gateway stopped before the meter answered")
        try:
            steps = await self.sender.write(order.who, order.changes, objection)
            refusal = None
            if any(step.action or write.old != write.new for step in steps for write in step.writes):
                self._changed.set()
        except Refused as error:
            refusal = error
        finally:
            _settle(answer, refusal)
        if self.sender.unsure:
            self._unsure.set()
        for gas in composition.touched(order.changes, device.profile, device.dialect):
            self._flags.update(filter(None, [gas.flag]))
            self._analysed.set()

    async def _read_unsure(self) -> None:
        """A point that was not read back is stale, and should not stay so until the next slow poll."""
        while True:
            await self._unsure.wait()
            await self._meter.ready()
            points = set(self.sender.unsure)
            with contextlib.suppress(LineError):
                await self._meter.read(points, Priority.LIVE)
                self.sender.unsure -= points
            if self.sender.unsure:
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
                await self._meter.read(self._meter.polled[Rate.SLOW], Priority.BACKGROUND)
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


def _settle(answer: asyncio.Future[None], refusal: Refused | None) -> None:
    if answer.done():
        return
    if refusal:
        answer.set_exception(refusal)
    else:
        answer.set_result(None)
