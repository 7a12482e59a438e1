"""The data folder's two locks: one gateway to a folder, and one writer at a time."""

import os
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gateway.inputs.errors import InputError

LOCK_FILE = "wellgate.lock"
BUSY_SECONDS = 10
_PAUSE = 0.002


def error_code(error: Exception) -> int:
    """SQLite's primary result code, or 0."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def claim(folder: Path) -> sqlite3.Connection:
    """Hold the folder until the result is closed, or the process ends in any way.

    SQLite's own file lock does this on every system, and needs no room on the disk.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = sqlite3.connect(folder / LOCK_FILE, timeout=0, isolation_level=None, check_same_thread=False)
    try:
        lock.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE;")
    except sqlite3.Error as error:
        lock.close()
        if error_code(error) == sqlite3.SQLITE_BUSY:
            cure = "stop that one, or give this one another data_dir"
            raise InputError(f"{folder}: another gateway is running on this data folder; {cure}") from None
        if error_code(error) not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise
        (folder / LOCK_FILE).write_bytes(b"")
        return claim(folder)
    return lock


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Held around each commit, and so around the checkpoint that may follow it.

    SQLite before 3.51.3 can lose a commit that one process makes while another starts a checkpoint (its
    "WAL-reset bug"). Its own write lock does not cover checkpoints, so the folder itself is locked.
    """
    if sys.platform == "win32" or not folder.is_dir():
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        for _ in range(round(BUSY_SECONDS / _PAUSE)):
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                time.sleep(_PAUSE)
            except OSError:  # This file system cannot lock a folder. SQLite's own locks remain.
                break
        else:
            raise sqlite3.OperationalError("another wellgate command is holding it")
        yield
    finally:
        os.close(handle)


def let_others_write() -> None:
    """Between the steps of a long change."""
    time.sleep(2 * _PAUSE)
