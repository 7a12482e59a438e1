"""Where clients' orders come in: checked, and queued for their meter."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable

from gateway.field.meter.meter import Meter
from gateway.field.writes import guards
from gateway.field.writes.entries import entries
from gateway.field.writes.follow_up import FollowUp
from gateway.field.writes.sender import Sender
from gateway.profiles import groups
from gateway.state.orders import Order
from gateway.store import Store
from gateway.store.journal import Journal
from gateway.store.records import Write
from gateway.wire.errors import Code, Refused

LONGEST_QUEUE = 8
_RESTARTING = "not sent: the gateway was stopped or reloaded"


class WriteRouter:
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
            if order.request:  # Its client has no other answer than the journal's.
                await Journal(self._store.journal).deny(_denied(order), _RESTARTING)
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
        self._arrived = asyncio.Event()
        self._open = False
        self._follow_up = FollowUp(sender)
        meter.add_job("write journal", sender.journal.keep_up)
        if meter.device.writable:
            meter.add_job("writes", self._work)
            self._follow_up.attach()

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
        await asyncio.shield(self.sender.journal.deny(_denied(order), reason))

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
                return (
                    "the gateway was stopped or reloaded"
                    if order.request
                    else "the client closed its connection"
                )
            late = self._loop.time() > order.asked_at + device.write_wait
            return f"it waited longer than write_wait, {device.write_wait:g} s" if late else order.objection()

        refusal: Refused | None = Refused(Code.NO_RESPONSE, "the gateway stopped before the meter answered")
        try:
            steps = await self.sender.write(order.who, order.changes, objection, order.request)
            refusal = None
            changed = any(step.action or write.old != write.new for step in steps for write in step.writes)
        except Refused as error:
            refusal, changed = error, error.code == Code.NO_RESPONSE
        finally:
            _settle(answer, refusal)
        self._follow_up.after(order.changes, changed=changed)


def _denied(order: Order) -> list[Write]:
    stray = Write(
        order.state.device.name, time.time(), order.who, order.place, None, None, request=order.request
    )
    return entries(order.state, order.who, order.changes, order.request) or [stray]


def _settle(answer: asyncio.Future[None], refusal: Refused | None) -> None:
    if answer.done():
        return
    if refusal:
        answer.set_exception(refusal)
    else:
        answer.set_result(None)
