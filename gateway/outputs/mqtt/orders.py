"""Orders from a broker to write to a meter. Each is carried out once, soon or never, and journalled.

The field's guards judge the points and their values, as for a PLC. What is judged here is the message.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from gateway.inputs.errors import quote
from gateway.outputs.mqtt.client import Client
from gateway.outputs.mqtt.pace import Pace
from gateway.outputs.mqtt.packets import Incoming
from gateway.profiles.new_values import from_published
from gateway.profiles.points import Point
from gateway.profiles.times import iso_utc
from gateway.profiles.writing import find_writable
from gateway.runtime.tasks import Tasks
from gateway.state.live import DeviceState
from gateway.state.orders import Order, Writes
from gateway.state.site import SiteState
from gateway.store import StoreError
from gateway.wire.errors import Code, Refused

log = logging.getLogger("wellgate")

_RATE, _BURST = 1, 100
"""Orders a second whose ids are written to the disk."""
_MOST_WAITING = 1000
_RETAINED = "it is a retained message; publish orders without retain, and clear this one on the broker"
_NO_CLOCK = "the gateway's clock cannot be believed, so it cannot tell whether the order has expired"


@dataclass(frozen=True, slots=True)
class Request:
    """An order as its message gives it."""

    id: str | None = None
    expires: float = 0
    values: Mapping[str, object] = field(default_factory=dict)
    fault: str | None = None
    """What is wrong with the message."""


@dataclass(frozen=True, slots=True)
class _Arrival:
    client: Client
    subscription: str
    message: Incoming
    state: DeviceState
    request: Request
    at: float


class Orders:
    """`on_written` is told of each device that has confirmed a write."""

    def __init__(
        self, name: str, site: SiteState, writes: Writes, tasks: Tasks, on_written: Callable[[str], None]
    ) -> None:
        self._name = name
        self._site = site
        self._writes = writes
        self._tasks = tasks
        self._on_written = on_written
        self._loop = asyncio.get_running_loop()
        self._pace = Pace(_RATE, _BURST)
        self._waiting = asyncio.Queue[_Arrival](_MOST_WAITING)
        self._retained = deque[int](maxlen=_MOST_WAITING)
        """Hashes of the retained messages that have been answered."""

    def receive(
        self, client: Client, subscription: str, message: Incoming, state: DeviceState, request: Request
    ) -> None:
        if message.retained:
            if _mark(message) in self._retained:  # It comes again with each subscription.
                return
            self._retained.append(_mark(message))
        try:
            self._waiting.put_nowait(
                _Arrival(client, subscription, message, state, request, self._loop.time())
            )
        except asyncio.QueueFull:
            text = f"orders are dropped, since {_MOST_WAITING} are waiting"
            self._site.problems.report(self._name, "orders", text, "find the client that sends so many")

    async def keep(self) -> None:
        """A job. Orders are judged in the order of their coming, and then wait for their own meters."""
        while True:
            arrival = await self._waiting.get()
            order = self._order(arrival, await self._judge(arrival))
            if order.fault:
                await self._carry_out(order)
            else:
                self._tasks.start("order", partial(self._carry_out, order))
            if self._waiting.empty():
                self._site.problems.clear(self._name, "orders")

    async def _judge(self, arrival: _Arrival) -> str | None:
        """Why it must not be carried out. Its id is used up either way."""
        request, retained = arrival.request, _RETAINED if arrival.message.retained else None
        if request.id is None:
            return retained or request.fault
        if self._pace.delay:
            return f"more than {_BURST} orders came at once; send at most {_RATE} a second"
        self._pace.take()
        store, key = self._site.store, f"order {arrival.state.device.name}/{request.id}"
        try:
            if await store.value(key) is not None:
                return retained or f"the id {quote(request.id)} has been used before; give each order its own"
            await store.set_value(key, round(time.time()))
        except StoreError as error:
            return f"its id cannot be stored: {error}"
        return retained or request.fault or self._lateness(request) or await self._kept_by_broker(arrival)

    def _lateness(self, request: Request) -> str | None:
        if not self._site.clock.believable:
            return _NO_CLOCK
        if time.time() >= request.expires:
            return f"it expired at {iso_utc(request.expires)}, and it is {iso_utc(time.time())}"
        return None

    async def _kept_by_broker(self, arrival: _Arrival) -> str | None:
        """MQTT 3.1.1 marks a message as retained only when a new subscription brings it."""
        client = arrival.client
        if not client.version_5:
            try:
                async with asyncio.timeout_at(arrival.at + arrival.state.device.write_wait):
                    # The second answer comes after the retained messages that the first brings.
                    await asyncio.gather(*(client.listen(arrival.subscription) for _ in range(2)))
            except TimeoutError:
                return "the broker did not answer within write_wait whether the message is retained"
        return _RETAINED if _mark(arrival.message) in self._retained else None

    def _order(self, arrival: _Arrival, fault: str | None) -> Order:
        state, request = arrival.state, arrival.request
        device, changes, place = state.device, dict[Point, bytes](), ""
        for name, value in request.values.items():
            try:
                point = find_writable(name, device.profile, device.addressing)
                if point in changes:
                    raise ValueError(f"{point.name} is given twice; keep one")
                changes[point] = from_published(point, value, device.zone)
            except ValueError as error:
                fault, place = fault or str(error), place or name[:64].encode(errors="replace").decode()
        refusal = Refused(Code.ILLEGAL_VALUE, f"not sent: {fault}") if fault else None
        return Order(
            state,
            self._name,
            arrival.at,
            changes,
            refusal,
            place,
            request.id,
            lambda: self._lateness(request),
        )

    async def _carry_out(self, order: Order) -> None:
        """The journal's entry is the answer."""
        try:
            await self._writes.write(order)
        except Refused:
            return
        except Exception:  # A job that raises is started again, and an order must not be.
            log.exception("%s: unexpected error in an order", self._name)
            return
        self._on_written(order.state.device.name)


def _mark(message: Incoming) -> int:
    return hash((message.topic, message.payload))
