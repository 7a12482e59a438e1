"""The files in the data folder: making and opening the store, and setting a damaged one aside."""

import itertools
import json
import os
import sqlite3
import stat
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from gateway.inputs.errors import InputError
from gateway.store import locks, schema
from gateway.store.integrity import Damaged
from gateway.store.locks import BUSY_SECONDS, error_code
from gateway.store.reader import Reader
from gateway.store.salvage import Salvager
from gateway.store.writer import Writer

STORE_FILE = "wellgate.db"
_SIDE_FILES = ("-wal", "-shm")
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


def is_damage(error: Exception) -> bool:
    """Whether the file itself is bad, as opposed to the disk being full or the folder closed to us."""
    garbled_text = isinstance(error, json.JSONDecodeError) or str(error).startswith("Could not decode")
    malformed = error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    return garbled_text or malformed or isinstance(error, Damaged)


def connect(folder: Path) -> sqlite3.Connection:
    """Open the store to write, making it or bringing it up to date if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / STORE_FILE
    with locks.sole_writer(folder):
        if not path.exists():
            with _new_file(path) as new:
                new.execute("PRAGMA auto_vacuum = INCREMENTAL")
                schema.migrate(new)
        _check_not_empty(path)
        _follow_permissions(path)
        connection = _open(path)
        try:
            _check_format(connection, path)
            if path.stat().st_size <= _CHECKED_WHOLE and connection.execute(_CHECK).fetchone()[0] != "ok":
                raise Damaged("its pages do not add up")
            connection.executescript(_PRAGMAS)
            schema.migrate(connection)
        except BaseException:
            connection.close()
            raise
    return connection


def _open(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False)


@contextmanager
def _new_file(path: Path) -> Iterator[sqlite3.Connection]:
    """A store gets its name only once it is whole, so an empty file of that name is always damage."""
    draft = Path(f"{path}.new")
    draft.unlink(missing_ok=True)
    with closing(_open(draft)) as connection:
        connection.executescript("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = FULL;")
        yield connection
    for suffix in _SIDE_FILES:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
    draft.rename(path)  # SQLite syncs the folder when it makes the write-ahead log.


def rescue(writer: Writer, folder: Path) -> None:
    """Write a deleted store again from its open file, which is then closed."""
    with locks.sole_writer(folder), _new_file(folder / STORE_FILE) as new:
        writer.copy_to(new)
    writer.close()


def _check_not_empty(path: Path) -> None:
    """Before SQLite sees it, which would take it for new and delete its write-ahead log."""
    if not path.stat().st_size:
        raise Damaged("the file is empty")


def _follow_permissions(path: Path) -> None:
    """SQLite gives its side files the store's mode, and they keep it when the store is made writable."""
    mode = stat.S_IMODE(path.stat().st_mode)
    for suffix in _SIDE_FILES if mode & stat.S_IWUSR else ():
        with suppress(OSError):
            if not os.stat(f"{path}{suffix}").st_mode & stat.S_IWUSR:
                os.chmod(f"{path}{suffix}", mode)


def _check_format(connection: sqlite3.Connection, path: Path) -> None:
    version, known = schema.version_of(connection), len(schema.MIGRATIONS)
    if version > known:
        found = f"the store has format {version}, and this Wellgate knows formats up to {known}"
        raise InputError(f"{path}: {found}; install the newer Wellgate again, or use another data_dir")
    if connection.execute("PRAGMA application_id").fetchone()[0] != schema.APPLICATION_ID:
        raise Damaged("the file is not a Wellgate store")


def set_aside(folder: Path, why: str = "corrupt") -> Path:
    """Rename the store and its write-ahead log, so that SQLite's recovery tools still find them together."""
    stem = f"{STORE_FILE}.{why}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
    names = (folder / (f"{stem}-{n}" if n else stem) for n in itertools.count())
    target = next(name for name in names if not name.exists())
    for suffix in (*_SIDE_FILES, ""):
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
        _check_not_empty(path)
        with closing(_connect_read_only(path)) as connection:
            _check_format(connection, path)
            schema.read_as_current(connection)
            yield Reader(connection)


@contextmanager
def open_damaged(path: Path) -> Iterator[Reader]:
    """Read what can be read of a store that was set aside, changing nothing in it. Raises InputError."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
            connection.execute("PRAGMA writable_schema = ON")  # This also lets SQLite read a cut-off file.
            schema.read_as_current(connection)
            connection.execute("SELECT body FROM entries LIMIT 0")
            yield Salvager(connection)
    except sqlite3.Error as error:
        raise InputError(f"{path}: no records can be read from it ({error}); check the path") from None


def _connect_read_only(path: Path) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode=ro"
    connection = sqlite3.connect(uri, uri=True, timeout=BUSY_SECONDS)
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
    path = folder / STORE_FILE
    with _explained(path):
        _check_no_older_gateway(path)
        with closing(Writer(connect(folder), folder)) as writer:
            yield writer


def _check_no_older_gateway(path: Path) -> None:
    """Its store must not change format under it."""
    if not path.exists():
        return
    _check_not_empty(path)
    with closing(_connect_read_only(path)) as connection:
        older = schema.version_of(connection) < len(schema.MIGRATIONS)
    try:
        if older:
            locks.claim(path.parent).close()
    except InputError:
        raise InputError(f"{path}: an older Wellgate is running on it; restart the gateway first") from None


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
