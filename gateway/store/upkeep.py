"""What the store does unasked: watch the box's clock and its own files, check its entries, and prune."""

import asyncio
import contextlib
import time

from gateway.profiles.times import iso_utc
from gateway.runtime.clock import DAY
from gateway.runtime.problems import Problems
from gateway.runtime.tasks import Tasks
from gateway.store.files import StoreError
from gateway.store.reader import Reader
from gateway.store.store import SUBJECT, Store

_LOOK = 10.0
_FIRST_SCRUB = 5.0
_TIDY = 3600.0
_SCRUB_STEPS = 10
_CLOCK = "box"


class Upkeep:
    """`delivers`: the site has [mqtt], so what the broker has not acknowledged is never pruned."""

    def __init__(self, store: Store, problems: Problems, keep_days: int, *, delivers: bool) -> None:
        self._store = store
        self._problems = problems
        self._keep_days = keep_days
        self._delivers = delivers
        self._tasks = Tasks(SUBJECT, problems)

    async def start(self) -> None:
        self._tasks.start("watching", self._watch)
        self._tasks.start("tidying", self._tidy)

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _watch(self) -> None:
        while True:
            if fault := self._store.clock.fault:
                text = f"its clock reads {iso_utc(int(time.time()))}, which {fault}"
                cure = (
                    "set it, or give it NTP; until then the times of values, gaps and writes are wrong, and "
                    "records keep the meters' own. If it is right, set the meters' clocks"
                )
                self._problems.report(_CLOCK, "clock", text, cure)
            else:
                self._problems.clear(_CLOCK, "clock")
            with contextlib.suppress(StoreError):
                await self._store.look()
            await asyncio.sleep(_LOOK)

    async def _tidy(self) -> None:
        while True:
            with contextlib.suppress(StoreError):
                await self._prune()
                await asyncio.sleep(_FIRST_SCRUB)
                for _ in range(_SCRUB_STEPS):
                    if not await self._store.scrub():
                        break
            await asyncio.sleep(_TIDY)

    async def _prune(self) -> None:
        """Days are counted back from the newest record at most, so a clock that leaps empties nothing."""
        newest = await self._store.read(Reader.newest_time) if self._keep_days else None
        if newest is not None and self._store.clock.believable:
            before = min(time.time(), newest + DAY) - self._keep_days * DAY
            while await self._store.drop_older(before, delivered_only=self._delivers):
                pass
