"""The running gateway's store. All SQLite work runs on one thread, off the event loop.

Any call may raise StoreError. The trouble has then been reported, and the next call tries afresh.
"""

import asyncio
import contextlib
import json
import logging
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from gateway.inputs.errors import InputError
from gateway.runtime.clock import DAY, BoxClock, boot_time
from gateway.runtime.problems import Problems
from gateway.store import files
from gateway.store.disk import Disk
from gateway.store.files import StoreError
from gateway.store.host_events import HostQueue
from gateway.store.reader import Backlog, Message, Reader, Row, Sample
from gateway.store.records import WRONG_BOX_CLOCK, Configuration, Entry, Finding, Gap, Outcome, Record, Write
from gateway.store.writer import REVISED, CursorEdits, CursorMoved, Progress, Revision, Writer

_T = TypeVar("_T")
_log = logging.getLogger(__name__)

SUBJECT = "store"
_LOOK_AGAIN = 5.0
"""Seconds between looks at an empty outbox, which `wellgate resend` fills from another process."""
_DISK_RESERVE = 8 << 20
"""Bytes of the disk that live samples leave for records."""
_YEAR = 365 * DAY
_TIMED_BY_THE_BOX: dict[str, Callable[[Row], Gap | Write | Configuration]] = {
    Gap.topic: Row.gap,
    Write.topic: Row.write,
    Configuration.topic: Row.configuration,
}


class Store:
    def __init__(self, folder: Path, max_bytes: int, problems: Problems) -> None:
        self.folder = folder
        self.max_bytes = max_bytes
        self.clock = BoxClock()
        self.failing = False
        """Whether the store has failed, and not been written since."""
        self._problems = problems
        self._thread = ThreadPoolExecutor(1, "store")
        self._disk = Disk(folder)
        self._closed = False
        self._revised: int | None = None
        self._mistimed: dict[str, float] = {}
        """Entries that were timed by a wrong clock, by id: each with that clock's `boot_time`."""
        self._damaged_entries = 0
        self._added = asyncio.Event()
        self._watchers: list[Callable[[Progress], None]] = []

    @classmethod
    async def open(cls, folder: Path, max_bytes: int, problems: Problems) -> Self:
        """Raises InputError for a second gateway or a newer format. Other trouble is only reported."""
        store = cls(folder, max_bytes, problems)
        try:
            store._revised = await store.value(REVISED)
            store.clock.newest_record = await store.read(Reader.newest_time)
        except StoreError as error:
            if isinstance(error.__cause__, InputError):
                await store.close()
                raise error.__cause__ from None
        return store

    @property
    def backlog(self) -> Backlog:
        """As of the last call, so it costs nothing to look at."""
        return self._disk.backlog

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            await asyncio.get_running_loop().run_in_executor(self._thread, self._disk.close)
            self._thread.shutdown(wait=False)

    async def read(self, question: Callable[[Reader], _T]) -> _T:
        """Ask anything of a Reader, as in `await store.read(lambda r: r.newest("well-1", "daily", 30))`."""
        return await self._run(question)

    async def commit(self, progress: Progress) -> None:
        marked = replace(progress, entries=[self._marked(entry) for entry in progress.entries])
        await self._write(lambda writer: writer.commit(marked))
        for entry in progress.entries:
            if isinstance(entry, Record) and entry.time and not entry.flag:
                self.clock.newest_record = max(entry.time, self.clock.newest_record or 0)
        for watcher in self._watchers:
            watcher(progress)

    async def add(self, entries: Sequence[Entry]) -> None:
        """Store and deliver entries that belong to no collector."""
        marked = [self._marked(entry) for entry in entries]
        await self._write(lambda writer: writer.add(marked))

    async def revise(
        self, revisions: Sequence[Revision], cause: str, cursors: CursorEdits | None = None
    ) -> None:
        """See `Writer.revise`."""
        await self._write(lambda writer: writer.revise(revisions, cause, cursors))
        await self._announce_revisions()

    async def replace_findings(self, made: Sequence[Finding], withdrawn: Sequence[Finding]) -> None:
        await self._write(lambda writer: writer.replace_findings(made, withdrawn))

    async def look(self) -> None:
        """Catch up with what has happened outside: to the files, by `redecode`, and to the box's clock."""
        await self._announce_revisions()
        if self.failing:
            await self.prove_writable()
        if self._mistimed and self.clock.believable:
            await self._retime()

    async def scrub(self) -> bool:
        """See `Writer.scrub`."""
        return await self._run(Writer.scrub)

    async def drop_older(self, before: float, *, delivered_only: bool) -> int:
        """See `Writer.drop_older`."""
        return await self._run(lambda writer: writer.drop_older(before, delivered_only=delivered_only))

    def watch(self, watcher: Callable[[Progress], None]) -> Callable[[], None]:
        """Be told of each step of a collector once it is on the disk. Returns the way to stop that."""
        self._watchers.append(watcher)
        return lambda: self._watchers.remove(watcher)

    async def prove_writable(self) -> None:
        """For a collector that is about to read what a meter gives only once."""
        await self._write(lambda writer: writer.skip_serials(1))

    async def journal(self, write: Write) -> None:
        """Call it before sending a write, and again with `dataclasses.replace(write, outcome=...)`."""
        await self.add([write])

    async def change_host_queue(self, host: str, device: str, change: Callable[[HostQueue], None]) -> None:
        await self._write(lambda writer: writer.change_host_queue(host, device, change))

    async def outbox(self, after: int = 0, limit: int = 100) -> list[Message]:
        """The oldest messages with a ticket above `after`. Waits until there is one."""
        return await self._when_any(lambda reader: reader.outbox(after, limit))

    async def acknowledge(self, tickets: Iterable[int]) -> None:
        """The broker has these. A ticket whose entry has been queued again since then changes nothing."""
        done = list(tickets)
        await self._write(lambda writer: writer.acknowledge(done))

    async def changes(self, after: int, limit: int = 100) -> list[tuple[int, Record]]:
        """Records with their change numbers, from above `after`. Waits until there is one."""
        return await self._when_any(lambda reader: reader.changes(after, limit))

    async def add_samples(self, samples: Sequence[tuple[str, str]]) -> None:
        """Buffer live values, each as a device's name and the payload to publish."""
        await self._write(lambda writer: writer.add_samples(samples))

    async def samples(self, after: int = 0, limit: int = 100) -> list[Sample]:
        """The oldest samples with a number above `after`, if any."""
        return await self._run(lambda reader: reader.samples(after, limit))

    async def delete_samples(self, numbers: Iterable[int]) -> None:
        done = list(numbers)
        await self._write(lambda writer: writer.delete_samples(done))

    async def value(self, name: str) -> Any:
        """A small named value of any JSON type; None if it was never set."""
        return await self._run(lambda reader: reader.value(name))

    async def set_value(self, name: str, value: object) -> None:
        await self._write(lambda writer: writer.set_value(name, value))

    async def _announce_revisions(self) -> None:
        if (revised := await self.value(REVISED)) == self._revised:
            return
        archives, self.clock.newest_record = await self._run(lambda r: (r.archives(), r.newest_time()))
        self._revised = revised
        for where in archives:
            for watcher in self._watchers:
                watcher(Progress(*where, [], "", None, revises=True))

    def _marked(self, entry: Entry) -> Entry:
        """These take their time from the box's clock, which may have been stepped since."""
        if not isinstance(entry, Gap | Write | Configuration):
            return entry
        if not self.clock.believable and abs(entry.time - time.time()) < _YEAR:
            self._mistimed.setdefault(entry.id, boot_time())
        return replace(entry, flag=WRONG_BOX_CLOCK) if entry.id in self._mistimed else entry

    async def _retime(self) -> None:
        mistimed, revisions = dict(self._mistimed), []
        for id_, boot in mistimed.items():
            row = await self.read(partial(Reader.entry, id_=id_))
            old = row and _TIMED_BY_THE_BOX[row.topic](row)
            if isinstance(old, Write) and old.outcome is Outcome.PENDING:
                return  # It is about to be journalled again, with the time that it had.
            if old and old.flag == WRONG_BOX_CLOCK:
                revisions.append(
                    Revision(old, replace(old, time=round(old.time + boot_time() - boot), flag=None))
                )
        await self.revise(revisions, "the box's clock was set")
        for id_ in mistimed:
            del self._mistimed[id_]

    async def _when_any(self, question: Callable[[Reader], list[_T]]) -> list[_T]:
        while True:
            added = self._added
            if found := await self._run(question):
                return found
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_AGAIN):
                    await added.wait()

    async def _write(self, change: Callable[[Writer], None]) -> None:
        def change_and_trim(writer: Writer) -> None:
            change(writer)
            # The change is on the disk whatever becomes of the trimming, which the next one repeats.
            with contextlib.suppress(sqlite3.OperationalError, OSError):
                self._trim(writer)

        await self._run(change_and_trim)
        self.failing = False
        self._problems.clear(SUBJECT, "unusable")
        if self.backlog.entries and self.backlog.size > self.max_bytes:
            text = f"undelivered records have taken the store past its cap of {self.max_bytes / 2**20:g} MB"
            cure = "none is dropped: deliver them to an [mqtt] broker, raise max_store_mb, or set keep_days"
            self._problems.report(SUBJECT, "over_cap", text, cure)
        else:
            self._problems.clear(SUBJECT, "over_cap")
        self._added.set()
        self._added = asyncio.Event()

    async def _run(self, work: Callable[[Writer], _T]) -> _T:
        if self._closed:
            raise StoreError("the store is closed")
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._disk.run, work)
        except CursorMoved as error:
            raise StoreError(str(error)) from error
        except InputError as error:
            if self.failing:  # It could not be opened at the start, and now turns out not to be ours to use.
                self._problems.report(SUBJECT, "unusable", str(error))
            raise StoreError(str(error)) from error
        except (sqlite3.Error, json.JSONDecodeError, OSError) as error:
            text = f"cannot use the store in {self.folder} ({error}), so no records are collected"
            if not files.is_damage(error):
                self.failing = True
                cure = "free some disk space, and check that the gateway's user may write to data_dir"
                self._problems.report(SUBJECT, "unusable", text, cure)
            raise StoreError(text) from error
        finally:
            self._report_findings()

    def _report_findings(self) -> None:
        disk = self._disk
        if disk.set_aside:
            text = f"the store was damaged, and is kept as {disk.set_aside}; a new one is being filled"
            cure = "check the disk; `wellgate export --damaged FILE` reads what is left in the old one"
            self._problems.report(SUBJECT, "corrupt", text, cure)
        if disk.rescued:
            disk.rescued = False
            text = f"the store in {self.folder} was deleted or replaced, and has been written again whole"
            self._report_for_a_day(
                "deleted", text, "find what did that; to delete or restore it, stop the gateway first"
            )
        if (count := len(disk.damaged_entries)) > self._damaged_entries:
            self._damaged_entries = count
            text = f"{count} stored entries are damaged and flagged, such as {disk.damaged_entries[-1]}"
            cure = "check the disk; `wellgate redecode` mends a record whose own bytes are sound"
            self._report_for_a_day("damaged entries", text, cure)

    def _report_for_a_day(self, kind: str, text: str, cure: str) -> None:
        """For what is over, but should be seen."""
        self._problems.report(SUBJECT, kind, text, cure)
        asyncio.get_running_loop().call_later(DAY, self._problems.clear, SUBJECT, kind)

    def _trim(self, writer: Writer) -> None:
        """On the store's thread."""
        backlog = writer.backlog()
        if backlog.samples:
            room = backlog.size + shutil.disk_usage(self.folder).free - _DISK_RESERVE
            if dropped := writer.drop_samples(min(self.max_bytes, room)):
                _log.debug("dropped the %d oldest buffered live samples to make room", dropped)
        writer.drop_delivered(self.max_bytes)
