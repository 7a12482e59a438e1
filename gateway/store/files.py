"""The files in the data folder: opening the store, claiming the folder, and setting a damaged store aside."""

import itertools
import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from gateway.inputs.errors import InputError
from gateway.store import schema
from gateway.store.reader import Reader
from gateway.store.salvage import Salvager
from gateway.store.writer import Writer

STORE_FILE = "wellgate.db"
_LOCK_FILE = "wellgate.lock"
_BUSY_SECONDS = 10
_CHECK = "PRAGMA quick_check(1)"
_CHECKED_WHOLE = 8 << 20
"""Checking a larger store would slow every start. Its damage is found when that part is next used."""
_PRAGMAS = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA wal_autocheckpoint = 128;
PRAGMA journal_size_limit = 524288;
PRAGMA cache_size = -512;
"""


class StoreError(Exception):
    """The store could not be read or written, and nothing was changed. It may work later."""


class Damaged(sqlite3.DatabaseError):
    """Damage that SQLite raises no error for."""


def is_damage(error: Exception) -> bool:
    """Whether the file itself is bad, as opposed to the disk being full or the folder closed to us."""
    garbled_text = isinstance(error, json.JSONDecodeError) or str(error).startswith("Could not decode")
    malformed = _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    return garbled_text or malformed or isinstance(error, Damaged)


def _code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def claim(folder: Path) -> sqlite3.Connection:
    """Hold the folder until the result is closed, or the process ends in any way.

    SQLite's own file lock does this on every system, and needs no room on the disk.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = sqlite3.connect(folder / _LOCK_FILE, timeout=0, isolation_level=None, check_same_thread=False)
    try:
        lock.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE;")
    except sqlite3.Error as error:
        lock.close()
        if _code(error) == sqlite3.SQLITE_BUSY:
            cure = "stop that one, or give this one another data_dir"
            raise InputError(f"{folder}: another gateway is running on this data folder; {cure}") from None
        if not is_damage(error):
            raise
        (folder / _LOCK_FILE).write_bytes(b"")
        return claim(folder)
    return lock


def connect(folder: Path) -> sqlite3.Connection:
    """Open the store to write, making it or bringing it up to date if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / STORE_FILE
    connection = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False)
    try:
        _check_format(connection, path)
        if schema.version_of(connection) == 0:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        elif path.stat().st_size <= _CHECKED_WHOLE and connection.execute(_CHECK).fetchone()[0] != "ok":
            raise Damaged("its pages do not add up")
        connection.executescript(_PRAGMAS)
        schema.migrate(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def _check_format(connection: sqlite3.Connection, path: Path) -> None:
    version, known = schema.version_of(connection), len(schema.MIGRATIONS)
    if version > known:
        found = f"the store has format {version}, and this Wellgate knows formats up to {known}"
        raise InputError(f"{path}: {found}; install the newer Wellgate again, or use another data_dir")
    ours = connection.execute("PRAGMA application_id").fetchone()[0] == schema.APPLICATION_ID
    if not ours and connection.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise Damaged("the file is some other program's database")


def set_aside(folder: Path) -> Path:
    """Rename the store and its write-ahead log, so that SQLite's recovery tools still find them together."""
    stem = f"{STORE_FILE}.corrupt-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
    names = (folder / (f"{stem}-{n}" if n else stem) for n in itertools.count())
    target = next(name for name in names if not name.exists())
    for suffix in ("-wal", "-shm", ""):
        if (source := folder / f"{STORE_FILE}{suffix}").exists():
            source.rename(f"{target}{suffix}")
    return target


@contextmanager
def open_reader(folder: Path) -> Iterator[Reader]:
    """Read the store, whether or not a gateway is running on it. Raises InputError."""
    path = folder / STORE_FILE
    with _explained(path):
        if not path.is_file():
            raise InputError(f"{path}: there is no store yet; check data_dir, or run the gateway first")
        with closing(_connect_read_only(path)) as connection:
            _check_format(connection, path)
            if schema.version_of(connection) < len(schema.MIGRATIONS):
                raise InputError(f"{path}: the store has an older format; run the gateway once to update it")
            yield Reader(connection)


@contextmanager
def open_damaged(path: Path) -> Iterator[Reader]:
    """Read what can be read of a store that was set aside, changing nothing in it. Raises InputError."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
            connection.execute("PRAGMA writable_schema = ON")  # This also lets SQLite read a cut-off file.
            connection.execute("SELECT body FROM entries LIMIT 0")
            yield Salvager(connection)
    except sqlite3.Error as error:
        raise InputError(f"{path}: no records can be read from it ({error}); check the path") from None


def _connect_read_only(path: Path) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode=ro"
    connection = sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS)
    try:
        schema.version_of(connection)
    except sqlite3.Error as error:
        connection.close()
        if is_damage(error) or Path(f"{path}-wal").exists():
            raise
        # No gateway runs, and the folder is not ours to make SQLite's shared-memory file in.
        return sqlite3.connect(f"{uri}&immutable=1", uri=True)
    return connection


@contextmanager
def open_writer(folder: Path) -> Iterator[Writer]:
    """Add to the store from a command, whether or not a gateway is running on it. Raises InputError."""
    with _explained(folder / STORE_FILE), closing(connect(folder)) as connection:
        yield Writer(connection)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        sqlite3.Error,
        json.JSONDecodeError,
        PermissionError,
        NotADirectoryError,
        FileExistsError,
    ) as error:
        usual = "check the free space, and run this as the gateway's user"
        cure = (
            "the gateway sets a damaged store aside when it meets the damage" if is_damage(error) else usual
        )
        raise InputError(f"{path}: cannot use the store ({error}); {cure}") from None
