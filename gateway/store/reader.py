"""Questions to the store. Each blocks; none but a time range takes longer as the store grows."""

import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gateway.store.records import Gap, Record, Write

_PAGE = 500
IN_RANGE = "(:since IS NULL OR time >= :since) AND (:until IS NULL OR time < :until)"


@dataclass(frozen=True, slots=True)
class Message:
    """An entry in the outbox. One that is queued again gets a new ticket, which voids the old one."""

    ticket: int
    device: str
    topic: str
    """The last level of its topic: hourly, daily, events, gaps or writes."""
    payload: str


@dataclass(frozen=True, slots=True)
class Sample:
    """Live values that were read while the broker was away."""

    number: int
    device: str
    payload: str


@dataclass(frozen=True, slots=True)
class Backlog:
    entries: int = 0
    """Records, gaps and writes that the broker has not acknowledged."""
    samples: int = 0
    size: int = 0
    """Bytes that the whole store takes."""


class Reader:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def outbox(self, after: int, limit: int) -> list[Message]:
        query = "SELECT ticket, device, topic, body FROM entries WHERE ticket > ? ORDER BY ticket LIMIT ?"
        return [Message(*row) for row in self._db.execute(query, (after, limit))]

    def samples(self, after: int, limit: int) -> list[Sample]:
        query = "SELECT number, device, body FROM samples WHERE number > ? ORDER BY number LIMIT ?"
        return [Sample(*row) for row in self._db.execute(query, (after, limit))]

    def backlog(self) -> Backlog:
        queued, samples = self._db.execute("SELECT queued, samples FROM counters").fetchone()
        return Backlog(queued, samples, self._bytes("page_count") - self._bytes("freelist_count"))

    def _bytes(self, pages: str) -> int:
        return int(self._one(f"PRAGMA {pages}") * self._one("PRAGMA page_size"))

    def serial(self) -> int:
        """No change number or ticket so far is higher than this."""
        return int(self._one("SELECT serial FROM counters"))

    def value(self, name: str) -> Any:
        return json.loads(self._one("SELECT value FROM named_values WHERE name = ?", name) or "null")

    def cursor(self, device: str, archive: str) -> str | None:
        state: str | None = self._one(
            "SELECT state FROM cursors WHERE device = ? AND archive = ?", device, archive
        )
        return state

    def record(self, id_: str) -> Record | None:
        row = self._db.execute("SELECT device, topic, body FROM entries WHERE id = ?", (id_,)).fetchone()
        return _record(*row) if row else None

    def changes(self, after: int, limit: int) -> list[tuple[int, Record]]:
        """Records of all devices that were added or changed since a change number, each with its own."""
        query = """SELECT change, device, topic, body FROM entries
            WHERE change > ? AND +topic NOT IN ('gaps', 'writes') ORDER BY change LIMIT ?"""
        return [(change, _record(*row)) for change, *row in self._db.execute(query, (after, limit))]

    def newest(self, device: str, archive: str, limit: int) -> list[Record]:
        """Newest first, in the meter's order."""
        return [Record.from_json(device, archive, body) for body in self._newest(device, archive, limit)]

    def caught_up(self, device: str, archive: str, limit: int) -> Iterator[Record]:
        """As `newest`, but without the records of a backfill that is still under way."""
        query = """SELECT device, topic, body FROM entries WHERE device = ?1 AND topic = ?2
            AND number <= (SELECT caught_up FROM cursors WHERE device = ?1 AND archive = ?2)
            ORDER BY number DESC LIMIT ?3"""
        return (_record(*row) for row in self._db.execute(query, (device, archive, limit)))

    def flagged(self, device: str, archive: str, limit: int) -> list[Record]:
        query = """SELECT device, topic, body FROM entries INDEXED BY entries_unsettled
            WHERE unsettled AND device = ? AND topic = ? ORDER BY number DESC LIMIT ?"""
        return [_record(*row) for row in self._db.execute(query, (device, archive, limit))]

    def gaps(self, device: str, limit: int) -> list[Gap]:
        """Newest first."""
        return [Gap.from_json(device, body) for body in self._newest(device, Gap.topic, limit)]

    def writes(self, device: str, limit: int) -> list[Write]:
        """Newest first."""
        return [Write.from_json(device, body) for body in self._newest(device, Write.topic, limit)]

    def between(
        self, device: str, topic: str, since: float | None = None, until: float | None = None
    ) -> Iterator[dict[str, Any]]:
        """The JSON form of entries from `since` up to but not including `until`, oldest first.

        It reads a page at a time: a reader that stayed open would keep the write-ahead log growing.
        """
        query = f"""SELECT number, body FROM entries WHERE device = :device AND topic = :topic
            AND number > :after AND {IN_RANGE} ORDER BY number LIMIT {_PAGE}"""
        wanted = {"device": device, "topic": topic, "since": since, "until": until, "after": 0}
        while rows := self._db.execute(query, wanted).fetchall():
            yield from (json.loads(body) for _, body in rows)
            wanted["after"] = rows[-1][0]

    def has(self, device: str) -> bool:
        return self._one("SELECT 1 FROM entries WHERE device = ? LIMIT 1", device) is not None

    def _newest(self, device: str, topic: str, limit: int) -> Iterator[dict[str, Any]]:
        query = "SELECT body FROM entries WHERE device = ? AND topic = ? ORDER BY number DESC LIMIT ?"
        return (json.loads(body) for (body,) in self._db.execute(query, (device, topic, limit)))

    def _one(self, query: str, *parameters: object) -> Any:
        row = self._db.execute(query, parameters).fetchone()
        return row[0] if row else None


def _record(device: str, archive: str, body: str) -> Record:
    return Record.from_json(device, archive, json.loads(body))
