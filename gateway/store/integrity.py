"""Each entry's checksum. SQLite checks how its pages fit together, but not what a row holds."""

import json
import sqlite3
import zlib
from typing import Any, NamedTuple

from gateway.store.records import Entry, Record

DAMAGED = "it was damaged in the store, so its values may be wrong"
_BETWEEN = b"\n"


class Damaged(sqlite3.DatabaseError):
    """Damage that SQLite raises no error for."""


class Sealed(NamedTuple):
    """An entry as its row holds it."""

    body: str
    origin: str
    checksum: int


def checksum(body: bytes, origin: bytes = b"") -> int:
    return zlib.crc32(body + _BETWEEN + origin)


def seal(entry: Entry) -> Sealed:
    if isinstance(entry, Record):
        body, origin = compact(entry.whole_json()), compact(entry.origin) if entry.origin else ""
    else:
        body, origin = compact(entry.to_json()), ""
    return Sealed(body, origin, checksum(body.encode(), origin.encode()))


def compact(value: Any) -> str:
    """One line of JSON."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def repair(body: bytes, origin: bytes, expected: int) -> Sealed | None:
    """The row as it was, if one bit of it has changed. At these lengths CRC-32 tells which."""
    data = bytearray(body + _BETWEEN + origin)
    found = zlib.crc32(data)
    if ((found ^ expected) & (1 << 64) - 1).bit_count() == 1:
        return Sealed(body.decode(errors="replace"), origin.decode(errors="replace"), found)
    for at in range(len(data)):
        for bit in range(8):
            data[at] ^= 1 << bit
            if zlib.crc32(data) == expected and data.isascii():
                return Sealed(data[: len(body)].decode(), data[len(body) + 1 :].decode(), expected)
            data[at] ^= 1 << bit
    return None
