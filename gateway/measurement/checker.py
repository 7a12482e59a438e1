"""One meter's checks in a running gateway: as records come, and after each correction."""

import asyncio
import contextlib
import logging
from functools import partial

from gateway.config.site import Device
from gateway.measurement.review import Review
from gateway.measurement.stored import FLOW_ARCHIVES
from gateway.runtime.backoff import Backoff
from gateway.runtime.problems import Problems
from gateway.runtime.tasks import Tasks
from gateway.store import Progress, Store, StoreError
from gateway.store.records import Record

_log = logging.getLogger("wellgate")

_SETTLE = 1.0
"""Seconds for the other archive's records of the same look to come."""
_LONGEST_WAIT = 600.0
_FINDINGS_LOGGED = 5


class Checker:
    """It waits for a backfill to end: that is not slowed, and no day is judged before its hours are in."""

    def __init__(self, store: Store, problems: Problems, device: Device) -> None:
        self._store = store
        self._device = device
        self._tasks = Tasks(device.subject, problems)
        self._due = asyncio.Event()
        self._behind: set[str] = set()

    async def start(self) -> None:
        self._tasks.start("record checks", self._run)

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _run(self) -> None:
        stop_watching, backoff = self._store.watch(self._note), Backoff(5.0, _LONGEST_WAIT)
        try:
            while True:
                await self._collected()
                self._due.clear()
                try:
                    await self._review()
                except StoreError:  # The store has a problem of its own.
                    await backoff.wait()
                else:
                    backoff.reset()
                    await self._due.wait()
        finally:
            stop_watching()

    def _note(self, step: Progress) -> None:
        if step.device != self._device.name or step.archive not in FLOW_ARCHIVES:
            return
        if step.caught_up:
            self._behind.discard(step.archive)
        elif step.entries:
            self._behind.add(step.archive)
        if step.revises or any(not isinstance(each, Record) or each.closed for each in step.entries):
            self._due.set()

    async def _collected(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT):
                await asyncio.sleep(_SETTLE)
                while self._behind:
                    await asyncio.sleep(_SETTLE)

    async def _review(self) -> None:
        review = await self._store.read(partial(Review.begin, device=self._device))
        if review is None:
            return
        while verdict := await self._store.read(review.step):
            if any(verdict):
                await self._store.replace_findings(*verdict)
            for finding in verdict.made[:_FINDINGS_LOGGED]:
                _log.info("%s: finding, %s: %s", self._device.subject, finding.check, finding.detail)
        await self._store.set_value(review.name, review.mark)
