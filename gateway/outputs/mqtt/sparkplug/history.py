"""How far each device's records have been sent.

Nothing acknowledges a Sparkplug message. So the stored place moves only after the broker has answered a
later packet, and stays some records behind even then, for a host that missed the last ones.
"""

import contextlib
from collections import deque
from collections.abc import Awaitable, Callable, Collection

from gateway.store import Store, StoreError
from gateway.store.records import Record

OVERLAP = 10
_BATCH = 50


class History:
    """A new one for each birth of the node. Its calls raise StoreError."""

    def __init__(self, store: Store, key: str) -> None:
        self._store = store
        self._key = key
        self._stored: dict[str, int] | None = None
        self._reached: dict[str, int] = {}
        """By device: the change number up to which the store has been gone through."""
        self._latest: dict[str, deque[int]] = {}

    async def next(self, devices: Collection[str]) -> list[tuple[int, Record]]:
        """The next changes that any of these devices has not been through."""
        if self._stored is None:
            self._stored = await self._store.value(self._key) or {}
            self._reached = dict(self._stored)
        after = min(self._reached.get(name, 0) for name in devices)
        return await self._store.read(lambda reader: reader.changes(after, _BATCH))

    def is_new(self, change: int, record: Record) -> bool:
        return change > self._reached.get(record.device, 0)

    def sent(self, change: int, record: Record) -> None:
        self._latest.setdefault(record.device, deque(maxlen=OVERLAP)).append(change)
        self._reached[record.device] = change

    def passed(self, change: int, devices: Collection[str]) -> None:
        for name in devices:
            self._reached[name] = max(change, self._reached.get(name, 0))

    async def save(self, confirm: Callable[[], Awaitable[None]]) -> None:
        """`confirm` returns once the broker has all that was sent."""
        places = self._reached | {name: latest[0] - 1 for name, latest in self._latest.items()}
        if places != self._stored:
            await confirm()
            with contextlib.suppress(StoreError):
                await self._store.set_value(self._key, places)
                self._stored = places
