"""One device's write journal. Whatever may change the meter is on the disk before it is sent.

A PLC that repeats a fruitless write at every scan would fill the flash, so those have an allowance.
Beyond it they are counted, and the count is journalled.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace

from gateway.store import StoreError
from gateway.store.records import Outcome, Write

Keep = Callable[[Write], Awaitable[None]]
"""Puts an entry on the disk, or raises StoreError."""

_ALLOWANCE = 200
_SECONDS_AN_ENTRY = 60.0
_COUNTED_FOR = 600.0


class Journal:
    def __init__(self, keep: Keep) -> None:
        self._keep = keep
        self._loop = asyncio.get_running_loop()
        self._allowance = float(_ALLOWANCE)
        self._topped_up = self._loop.time()
        self._sent: dict[str, Write] = {}
        """The latest write to each point, with its outcome."""
        self._unlisted: set[str] = set()
        """The ids of repeats that are under way with no entry."""
        self._counted: dict[Outcome, tuple[int, Write]] = {}
        self._counting = asyncio.Event()
        self._unsaved: list[Write] = []

    async def deny(self, writes: Iterable[Write], reason: str) -> None:
        await self.note(writes, Outcome.DENIED, reason)

    async def note(self, writes: Iterable[Write], outcome: Outcome, detail: str) -> None:
        """For what never reaches the meter."""
        for write in writes:
            done = replace(write, outcome=outcome, detail=detail)
            if self._afford():
                await self._save(done)
            else:
                self._count(done)

    async def begin(self, write: Write, *, action: bool) -> None:
        """Raises StoreError, and then the write must not be sent."""
        last = self._sent.get(write.point)
        repeat = last is not None and (last.who, last.new) == (write.who, write.new)
        if repeat and last and last.outcome in (Outcome.CONFIRMED, Outcome.UNANSWERED):
            repeat = not action and write.new is not None and write.old in (write.new, None)
        if repeat and write.request is None and not self._unsaved and not self._afford():
            self._unlisted.add(write.id)
        else:
            await self._keep(write)

    async def finish(self, write: Write, outcome: Outcome, detail: str = "") -> None:
        done, last = replace(write, outcome=outcome, detail=detail), self._sent.get(write.point)
        self._sent[write.point] = done
        unlisted = write.id in self._unlisted
        self._unlisted.discard(write.id)
        if unlisted and last and last.outcome is outcome:
            self._count(done)
        else:
            await self._save(done)

    async def keep_up(self) -> None:
        """A job: every so often, journal the counts and what the store could not take at the time."""
        try:
            while True:
                await self._counting.wait()
                await asyncio.sleep(_SECONDS_AN_ENTRY if self._unsaved else _COUNTED_FOR)
                await self._flush()
        finally:
            await self._flush()

    async def _flush(self) -> None:
        self._counting.clear()
        waiting, counted, self._unsaved, self._counted = self._unsaved, self._counted, [], {}
        for count, last in counted.values():
            detail = f"the last of {count} attempts that were counted and not listed"
            waiting.append(replace(last, detail=f"{detail}: {last.detail}" if last.detail else detail))
        for write in waiting:
            await self._save(write)

    async def _save(self, write: Write) -> None:
        try:
            await asyncio.shield(self._keep(write))
        except StoreError:
            self._unsaved = [*self._unsaved[1 - _ALLOWANCE :], write]
            self._counting.set()

    def _count(self, write: Write) -> None:
        self._counted[write.outcome] = self._counted.get(write.outcome, (0,))[0] + 1, write
        self._counting.set()

    def _afford(self) -> bool:
        now = self._loop.time()
        self._allowance = min(_ALLOWANCE, self._allowance + (now - self._topped_up) / _SECONDS_AN_ENTRY)
        self._topped_up = now
        if self._allowance < 1:
            return False
        self._allowance -= 1
        return True
