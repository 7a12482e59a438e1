"""The running gateway's connection, and whether the file on the disk is still the one that it has open.

SQLite goes on writing to a deleted file without an error. So the files are looked at around each call.
All of this runs on the store's thread.
"""

import json
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from gateway.store import files, locks
from gateway.store.integrity import Damaged
from gateway.store.reader import Backlog
from gateway.store.writer import Writer

_T = TypeVar("_T")

SET_ASIDE = "set_aside"
"""The named value that holds the file name of the damaged store that this one replaced."""
_SERIAL_LEAP = 1 << 32
_REOPEN_AFTER = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM)
"""A file that was opened read-only stays so until it is opened again."""


class Disk:
    def __init__(self, folder: Path) -> None:
        self.backlog = Backlog()
        self.set_aside: Path | None = None
        self.rescued = False
        """The store was deleted or replaced, and has been written again from the file that was still open."""
        self.damaged_entries: list[str] = []
        """The ids of entries that were found damaged, and could not be put right."""
        self._folder = folder
        self._path = folder / files.STORE_FILE
        self._lock: sqlite3.Connection | None = None
        self._lock_inode: int | None = None
        self._writer: Writer | None = None
        self._inodes: tuple[int | None, ...] = ()
        self._size = 0
        self._serial = 0
        self._settled = False

    def run(self, work: Callable[[Writer], _T]) -> _T:
        try:
            result = work(self._checked())
            writer = self._checked()
            if writer.damaged:
                self.damaged_entries += [id_ for id_ in writer.mend() if id_ not in self.damaged_entries]
            self.backlog, self._serial = writer.backlog(), writer.serial()
        except (sqlite3.Error, json.JSONDecodeError) as error:
            if files.is_damage(error):
                self._replace()
            elif locks.error_code(error) in _REOPEN_AFTER and self._path.exists():
                self._disconnect()
            raise
        return result

    def close(self) -> None:
        self._disconnect()
        self._release()

    def _checked(self) -> Writer:
        if self._writer is None:
            return self._connect()
        store, log = _stat(self._path), _stat(f"{self._path}-wal")
        if store is None or store.st_ino != self._inodes[0]:
            self._claim()
            if store:  # Only the open file is sure to hold all that was acknowledged.
                if log and log.st_ino == self._inodes[1]:
                    os.unlink(f"{self._path}-wal")
                files.set_aside(self._folder, "displaced")
            files.rescue(self._writer, self._folder)
            self._writer, self.rescued = None, True
            return self._connect()
        size, self._size = self._size, store.st_size
        if store.st_size < size and not self._writer.is_whole_in(store.st_size):
            raise Damaged("the file has been cut short")
        if (log and log.st_ino) != self._inodes[1]:
            self._writer.checkpoint()
            self._disconnect()
            return self._connect()
        return self._writer

    def _connect(self) -> Writer:
        self._claim()
        writer = Writer(files.connect(self._folder), self._folder)
        try:
            if self.set_aside and writer.value(SET_ASIDE) is None:
                writer.set_value(SET_ASIDE, self.set_aside.name)
                self._serial += _SERIAL_LEAP
            # Tickets and change numbers of the file before are still in use, and must match nothing here.
            if (behind := self._serial - writer.serial()) > 0:
                writer.skip_serials(behind)
            if not self._settled:
                writer.settle_writes()
        except sqlite3.Error:
            writer.close()
            raise
        store, log = self._path.stat(), _stat(f"{self._path}-wal")
        self._writer, self._settled = writer, True
        self._inodes, self._size = (store.st_ino, log and log.st_ino), store.st_size
        return writer

    def _claim(self) -> None:
        path = self._folder / locks.LOCK_FILE
        if self._lock is None or not path.exists() or path.stat().st_ino != self._lock_inode:
            self._release()
            self._lock, self._lock_inode = locks.claim(self._folder), path.stat().st_ino

    def _replace(self) -> None:
        self._disconnect()
        self.set_aside = files.set_aside(self._folder)
        self.backlog = self._connect().backlog()

    def _disconnect(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()

    def _release(self) -> None:
        if self._lock:
            self._lock.close()
            self._lock = None


def _stat(path: Path | str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None
