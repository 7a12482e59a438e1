"""The running gateway's store. All SQLite work runs on one thread, off the event loop.

Any call may raise StoreError. The trouble has then been reported, and the next call tries afresh.
"""

import asyncio
import contextlib
import json
import logging
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self, TypeVar

from gateway.inputs.errors import InputError
from gateway.runtime.problems import Problems
from gateway.store import files
from gateway.store.files import StoreError
from gateway.store.reader import Backlog, Message, Reader, Sample
from gateway.store.records import Record, Write
from gateway.store.writer import CursorMoved, Progress, Writer

_T = TypeVar("_T")
_log = logging.getLogger(__name__)

SUBJECT = "store"
SET_ASIDE = "set_aside"
"""The named value that holds the file name of the damaged store that this one replaced."""
_LOOK_AGAIN = 5.0
"""Seconds between looks at an empty outbox, which `wellgate resend` fills from another process."""
_DISK_RESERVE = 8 << 20
"""Bytes of the disk that live samples leave for records."""
_SERIAL_LEAP = 1 << 32


class Store:
    def __init__(self, folder: Path, max_bytes: int, problems: Problems) -> None:
        self.folder = folder
        self.max_bytes = max_bytes
        self.backlog = Backlog()
        """As of the last call, so it costs nothing to look at."""
        self.failing = False
        """Whether the store has failed, and not been written since."""
        self._problems = problems
        self._thread = ThreadPoolExecutor(1, "store")
        self._lock: sqlite3.Connection | None = None
        self._writer: Writer | None = None
        self._closed = False
        self._serial = 0
        self._set_aside: Path | None = None
        self._added = asyncio.Event()
        self._watchers: list[Callable[[Progress], None]] = []

    @classmethod
    async def open(cls, folder: Path, max_bytes: int, problems: Problems) -> Self:
        """Raises InputError for a second gateway or a newer format. Other trouble is only reported."""
        store = cls(folder, max_bytes, problems)
        try:
            await store._run(lambda _: None)
        except StoreError as error:
            if isinstance(error.__cause__, InputError):
                await store.close()
                raise error.__cause__ from None
        return store

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            await asyncio.get_running_loop().run_in_executor(self._thread, self._release)
            self._thread.shutdown(wait=False)

    async def read(self, question: Callable[[Reader], _T]) -> _T:
        """Ask anything of a Reader, as in `await store.read(lambda r: r.newest("well-1", "daily", 30))`."""
        return await self._run(question)

    async def commit(self, progress: Progress) -> None:
        await self._write(lambda writer: writer.commit(progress))
        for watcher in self._watchers:
            watcher(progress)

    def watch(self, watcher: Callable[[Progress], None]) -> Callable[[], None]:
        """Be told of each step of a collector once it is on the disk. Returns the way to stop that."""
        self._watchers.append(watcher)
        return lambda: self._watchers.remove(watcher)

    async def prove_writable(self) -> None:
        """For a collector that is about to read what a meter gives only once."""
        await self._write(lambda writer: writer.skip_serials(1))

    async def journal(self, write: Write) -> None:
        """Call it before sending a write, and again with `dataclasses.replace(write, outcome=...)`."""
        await self._write(lambda writer: writer.journal(write))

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
            cure = "none is dropped: connect an [mqtt] broker to deliver them, or raise max_store_mb"
            self._problems.report(SUBJECT, "over_cap", text, cure)
        else:
            self._problems.clear(SUBJECT, "over_cap")
        self._added.set()
        self._added = asyncio.Event()

    async def _run(self, work: Callable[[Writer], _T]) -> _T:
        if self._closed:
            raise StoreError("the store is closed")
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._on_thread, work)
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
            if aside := self._set_aside:
                text = f"the store was damaged, and is kept as {aside}; a new one is being filled"
                cure = "check the disk; `wellgate export --damaged FILE` reads what is left in the old one"
                self._problems.report(SUBJECT, "corrupt", text, cure)

    # All that follows runs on the store's thread.

    def _on_thread(self, work: Callable[[Writer], _T]) -> _T:
        try:
            writer = self._writer or self._connect()
            result = work(writer)
            self.backlog = writer.backlog()
        except (sqlite3.Error, json.JSONDecodeError) as error:
            if files.is_damage(error):
                self._replace()
            raise
        return result

    def _connect(self) -> Writer:
        self._lock = self._lock or files.claim(self.folder)
        writer = Writer(files.connect(self.folder))
        try:
            if self._set_aside and writer.value(SET_ASIDE) is None:
                # Tickets and change numbers of the old store are still in use, and must match nothing here.
                writer.skip_serials(self._serial + _SERIAL_LEAP)
                writer.set_value(SET_ASIDE, self._set_aside.name)
            writer.settle_writes()
            self._serial = writer.serial()
        except sqlite3.Error:
            writer.close()
            raise
        self._writer = writer
        return writer

    def _replace(self) -> None:
        self._disconnect()
        self._set_aside = files.set_aside(self.folder)
        self.backlog = self._connect().backlog()

    def _trim(self, writer: Writer) -> None:
        backlog = writer.backlog()
        if backlog.samples:
            room = backlog.size + shutil.disk_usage(self.folder).free - _DISK_RESERVE
            if dropped := writer.drop_samples(min(self.max_bytes, room)):
                _log.debug("dropped the %d oldest buffered live samples to make room", dropped)
        writer.drop_delivered(self.max_bytes)

    def _disconnect(self) -> None:
        if self._writer:
            self._writer.close()
            self._writer = None

    def _release(self) -> None:
        self._disconnect()
        if self._lock:
            self._lock.close()
