"""Delivery of what is kept until the broker has it: in order, many at a time, and never on a refusal."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol

from gateway.outputs.mqtt.client import Client
from gateway.outputs.mqtt.packets import Packet
from gateway.runtime.backoff import Backoff
from gateway.store import Message, StoreError

_BATCH = 100
_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 60.0
_STORE_PAUSE = 5.0
_SETTLE_AFTER = 0.2
"""Seconds for which acknowledgements gather, to be struck off in one write."""


class Source(Protocol):
    async def outbox(self, after: int, limit: int) -> list[Message]:
        """The oldest messages with a ticket above `after`. Waits until there is one."""

    async def acknowledge(self, tickets: Iterable[int]) -> None: ...


class Packer(Protocol):
    @property
    def next_due(self) -> float:
        """When a message that `pack` put off may go; infinite if there is none."""

    def pack(self, topic: str, message: Message, room: int) -> list[Packet]:
        """What carries a message. Nothing, to put it off."""


class OutboxSender:
    def __init__(self, source: Source, root: str, packer: Packer) -> None:
        self.on_delivery: Callable[[], None] = lambda: None
        self._source = source
        self._root = root
        self._packer = packer
        self._loop = asyncio.get_running_loop()
        self._under_way: dict[int, str] = {}
        """The topic of each ticket."""
        self._taken: set[int] = set()
        """Acknowledged by the broker, and not yet struck off at the source."""
        self._unsettled = asyncio.Event()
        self._suspects: set[str] = set()
        """Topics whose latest message was not taken."""
        self._held: set[str] = set()
        """Topics that are left out for the rest of this pass, so that their messages keep their order."""

    @property
    def unsettled(self) -> int:
        return len(self._taken)

    async def deliver(self, client: Client) -> None:
        """Runs until it is cancelled."""
        backoff, self._under_way = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE), {}
        while True:
            await self._pass(client, backoff)
            if not self._suspects:
                backoff.reset()

    async def keep_settling(self) -> None:
        while True:
            await self._unsettled.wait()
            await asyncio.sleep(_SETTLE_AFTER)
            await self.settle()

    async def settle(self) -> None:
        """If the store fails, they are struck off later, or at worst sent twice."""
        self._unsettled.clear()
        if taken := set(self._taken):
            with contextlib.suppress(StoreError):
                await self._source.acknowledge(taken)
                self._taken -= taken

    async def _pass(self, client: Client, backoff: Backoff) -> None:
        """Go through the source from its start. Returns when it is time for what was left out."""
        after, retry, self._held = 0, math.inf, set()
        while True:
            now = self._loop.time()
            if self._held and retry == math.inf:
                retry = now + backoff.next()
            # What is under way may yet fail. And a pass must not end before it has reached the other topics.
            wake = max(now if self._under_way else min(retry, self._packer.next_due), now + _FIRST_PAUSE)
            try:
                async with asyncio.timeout_at(None if wake == math.inf else wake):
                    batch = await self._source.outbox(after, _BATCH)
            except TimeoutError:
                batch = []
            except StoreError:
                await asyncio.sleep(_STORE_PAUSE)
                continue
            after = batch[-1].ticket if batch else after
            for message in [
                m for m in batch if m.ticket not in self._taken and m.ticket not in self._under_way
            ]:
                await self._send(client, message)
            if len(batch) < _BATCH and self._loop.time() + 1e-3 >= min(retry, self._packer.next_due):
                return

    async def _send(self, client: Client, message: Message) -> None:
        topic = f"{self._root}/{message.device}/{message.topic}"
        suspect = topic in self._suspects
        if suspect and topic in self._under_way.values():
            self._held.add(topic)
        if topic in self._held or not (packets := self._packer.pack(topic, message, client.room)):
            return
        receipts = [await client.send_stored(packet) for packet in packets]
        self._under_way[message.ticket] = topic
        outcome = receipts[0] if len(receipts) == 1 else asyncio.ensure_future(_worst(receipts))
        if outcome.done():
            self._note(message.ticket, topic, outcome)
            return
        outcome.add_done_callback(partial(self._note, message.ticket, topic))
        if suspect:  # One message is enough to learn whether it is still refused.
            await asyncio.wait([outcome], timeout=_FIRST_PAUSE)

    def _note(self, ticket: int, topic: str, outcome: asyncio.Future[str | None]) -> None:
        self._under_way.pop(ticket, None)
        if outcome.cancelled():
            return
        if outcome.result() is None:
            self._taken.add(ticket)
            self._unsettled.set()
            self._suspects.discard(topic)
            self.on_delivery()
        else:
            self._suspects.add(topic)
            self._held.add(topic)


async def _worst(receipts: list[asyncio.Future[str | None]]) -> str | None:
    await asyncio.wait(receipts)
    return next(filter(None, (receipt.result() for receipt in receipts)), None)
