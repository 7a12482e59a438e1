"""Delivery of what is kept until the broker has it: in order, many at a time, and never on a refusal."""

import asyncio
import contextlib
from collections.abc import Iterable
from functools import partial
from typing import Protocol

from gateway.outputs.mqtt.client import Client, Packet, Receipt
from gateway.runtime.backoff import Backoff
from gateway.store import Message, StoreError

_BATCH = 100
_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 60.0
_STORE_PAUSE = 5.0


class Source(Protocol):
    async def outbox(self, after: int, limit: int) -> list[Message]:
        """The oldest messages with a ticket above `after`. Waits until there is one."""

    async def acknowledge(self, tickets: Iterable[int]) -> None: ...


class OutboxSender:
    def __init__(self, source: Source, root: str) -> None:
        self._source = source
        self._root = root
        self._taken: set[int] = set()
        """Acknowledged by the broker, and not yet struck off at the source."""
        self._held: set[str] = set()
        """Topics on which a message was refused in this pass. Those behind it wait, to keep their order."""

    async def deliver(self, client: Client) -> None:
        """Runs until it is cancelled."""
        backoff = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE)
        while True:
            await self._pass(client, backoff.next())

    async def settle(self) -> None:
        """If the store fails, they are struck off later, or at worst sent twice."""
        if taken := set(self._taken):
            with contextlib.suppress(StoreError):
                await self._source.acknowledge(taken)
                self._taken -= taken

    async def _pass(self, client: Client, pause: float) -> None:
        """Go through the source from its start. Returns when it is time to try refused topics again."""
        loop, after, again = asyncio.get_running_loop(), 0, None
        suspects, self._held = self._held, set()
        while True:
            await self.settle()
            if self._held and again is None:
                again = loop.time() + pause
            try:
                # Never so short that a pass could end before it has reached the other topics.
                async with asyncio.timeout_at(again and max(again, loop.time() + _FIRST_PAUSE)):
                    batch = await self._source.outbox(after, _BATCH)
            except TimeoutError:
                return
            except StoreError:
                await asyncio.sleep(_STORE_PAUSE)
                continue
            await self._send(client, batch, suspects)
            after = batch[-1].ticket
            if again and len(batch) < _BATCH and loop.time() > again:
                return

    async def _send(self, client: Client, batch: list[Message], suspects: set[str]) -> None:
        receipts = []
        for message in batch:
            topic = f"{self._root}/{message.device}/{message.topic}"
            if topic in self._held or message.ticket in self._taken:
                continue
            receipts.append(await client.send(Packet(topic, message.payload)))
            receipts[-1].add_done_callback(partial(self._note, message.ticket, topic))
            if topic in suspects:  # One message is enough to learn whether it is still refused.
                suspects.remove(topic)
                await asyncio.wait(receipts[-1:])
        if receipts:
            await asyncio.wait(receipts)

    def _note(self, ticket: int, topic: str, receipt: Receipt) -> None:
        if receipt.cancelled():
            return
        if receipt.result() is None:
            self._taken.add(ticket)
        else:
            self._held.add(topic)
