"""Live samples that missed their turn. They wait in memory, and on the disk once the broker is away."""

import asyncio
import contextlib
from collections.abc import Iterable
from itertools import count, islice

from gateway.store import Message, Store, StoreError

_MEMORY = 1 << 20
"""Bytes of samples held in memory. Past it the oldest go."""
_IN_MEMORY = 1 << 62
"""Tickets of samples in memory start here, so they come after all that is on the disk."""


class SampleBuffer:
    def __init__(self, store: Store) -> None:
        self.filling = asyncio.Event()
        """Set when memory is half used."""
        self._store = store
        self._held: dict[int, Message] = {}
        self._size = 0
        self._tickets = count(_IN_MEMORY)
        self._added = asyncio.Event()

    def add(self, device: str, payload: str) -> None:
        ticket = next(self._tickets)
        self._held[ticket] = Message(ticket, device, "values", payload)
        self._size += len(payload)
        while self._size > _MEMORY:
            self._forget([next(iter(self._held))])
        if self._size > _MEMORY // 2:
            self.filling.set()
        self._added.set()

    async def save(self) -> None:
        """Move all to the disk, in one write. If that fails they stay in memory."""
        if held := dict(self._held):
            with contextlib.suppress(StoreError):
                await self._store.add_samples([(each.device, each.payload) for each in held.values()])
                self._forget(held)

    async def outbox(self, after: int, limit: int) -> list[Message]:
        if after < _IN_MEMORY:
            with contextlib.suppress(StoreError):
                if saved := await self._store.samples(after, limit):
                    return [Message(each.number, each.device, "values", each.payload) for each in saved]
        while not (held := list(islice((m for m in self._held.values() if m.ticket > after), limit))):
            self._added.clear()
            await self._added.wait()
        return held

    async def acknowledge(self, tickets: Iterable[int]) -> None:
        done = list(tickets)
        self._forget(done)
        if saved := [ticket for ticket in done if ticket < _IN_MEMORY]:
            await self._store.delete_samples(saved)

    def _forget(self, tickets: Iterable[int]) -> None:
        for ticket in tickets:
            if message := self._held.pop(ticket, None):
                self._size -= len(message.payload)
