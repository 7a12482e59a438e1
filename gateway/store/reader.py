"""Questions to the store. Each blocks; none but a time range takes longer as the store grows.

Every entry is checked against its checksum as it is read.
"""

import json
import math
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from gateway.store import integrity
from gateway.store.host_events import HostQueue
from gateway.store.integrity import DAMAGED, Damaged, Sealed
from gateway.store.records import Configuration, Finding, Gap, Record, Write
from gateway.store.secrets import hidden

_T = TypeVar("_T")
_PAGE = 500
IN_RANGE = "(:since IS NULL OR time >= :since) AND (:until IS NULL OR time < :until)"
ROW = "number, device, topic, id, CAST(body AS BLOB), CAST(origin AS BLOB), checksum"
_OF_TOPIC = "device = :device AND topic = :topic"
_TIMED = "device = ? AND topic = ? AND NOT retracted"
_IS_RECORD = "+topic IN ('hourly', 'daily', 'events')"


@dataclass(frozen=True, slots=True)
class Message:
    """An entry in the outbox. One that is queued again gets a new ticket, which voids the old one."""

    ticket: int
    device: str
    topic: str
    """The last level of its topic, such as hourly, gaps or writes."""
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


class Pruned(NamedTuple):
    """What has been dropped of one topic of a device: how many, and the earliest and latest time."""

    entries: int
    first: float | None
    last: float | None


class Row(NamedTuple):
    number: int
    device: str
    topic: str
    body: dict[str, Any]
    origin: dict[str, Any]

    def record(self) -> Record:
        return self._parsed(lambda: Record.from_json(self.device, self.topic, self.body, self.origin))

    def gap(self) -> Gap:
        return self._parsed(lambda: Gap.from_json(self.device, self.body))

    def write(self) -> Write:
        return self._parsed(lambda: Write.from_json(self.device, self.body))

    def finding(self) -> Finding:
        return self._parsed(lambda: Finding.from_json(self.device, self.body))

    def configuration(self) -> Configuration:
        return self._parsed(lambda: Configuration.from_json(self.device, self.body))

    def _parsed(self, parse: Callable[[], _T]) -> _T:
        try:
            return parse()
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise Damaged(f"entry {self.number} cannot be read") from error


class Reader:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        self.damaged: dict[int, tuple[str, Sealed | None]] = {}
        """Rows that failed their checksum, by number: the id, and what the row held if that is known."""

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        """All that is read within it is of one moment, whatever a running gateway stores meanwhile."""
        self._db.execute("BEGIN")
        try:
            yield
        finally:
            self._db.rollback()

    def outbox(self, after: int, limit: int) -> list[Message]:
        query = f"SELECT ticket, {ROW} FROM entries WHERE ticket > ? ORDER BY ticket LIMIT ?"
        rows = ((ticket, self._row(*rest)) for ticket, *rest in self._all(query, after, limit))
        return [Message(n, row.device, row.topic, integrity.compact(hidden(row.body))) for n, row in rows]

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

    def archives(self) -> list[tuple[str, str]]:
        """Each device and archive that has been collected."""
        return self._all("SELECT device, archive FROM cursors")

    def host_queue(self, host: str, device: str) -> HostQueue:
        return HostQueue(self._db, host, device)

    def entry(self, id_: str) -> Row | None:
        """None for an id that was retracted, too."""
        return next(self._rows(f"SELECT {ROW} FROM entries WHERE id = ? AND NOT retracted", (id_,)), None)

    def record(self, id_: str) -> Record | None:
        return row.record() if (row := self.entry(id_)) else None

    def changes(self, after: int, limit: int) -> list[tuple[int, Record]]:
        """Records that were added, changed or retracted since a change number, each with its own.

        They are for sending on, so secrets are hidden. Before a record that has moved in time, its old form
        comes as retracted.
        """
        query = f"SELECT change, {ROW} FROM entries WHERE change > ? AND {_IS_RECORD} ORDER BY change LIMIT ?"
        rows = {change: self._row(*rest) for change, *rest in self._all(query, after, limit)}
        query = "SELECT change, number, device, topic, body FROM replaced WHERE change > ? ORDER BY 1 LIMIT ?"
        for change, number, device, topic, body in self._all(query, after, limit):
            rows[change] = Row(number, device, topic, json.loads(body) | {"retracted": True}, {})
        return [(n, rows[n]._replace(body=hidden(rows[n].body)).record()) for n in sorted(rows)[:limit]]

    def newest(self, device: str, archive: str, limit: int) -> list[Record]:
        """Newest first, in the meter's order."""
        return [row.record() for row in self._newest(device, archive, limit)]

    def newest_time(self) -> float | None:
        """The latest time among each archive's last sound record."""
        query = """SELECT max((SELECT time FROM entries WHERE device = cursors.device AND topic = archive
            AND NOT unsettled AND NOT retracted ORDER BY number DESC LIMIT 1)) FROM cursors"""
        moment: float | None = self._one(query)
        return moment

    def caught_up(self, device: str, archive: str, limit: int) -> Iterator[Record]:
        """As `newest`, but without the records of a backfill that is still under way."""
        query = f"""SELECT {ROW} FROM entries WHERE device = ?1 AND topic = ?2 AND NOT retracted
            AND number <= (SELECT caught_up FROM cursors WHERE device = ?1 AND archive = ?2)
            ORDER BY number DESC LIMIT ?3"""
        return (row.record() for row in self._rows(query, (device, archive, limit)))

    def flagged(self, device: str, archive: str, limit: int) -> list[Record]:
        """Newest first."""
        query = f"""SELECT {ROW} FROM entries INDEXED BY entries_unsettled
            WHERE unsettled AND device = ? AND topic = ? ORDER BY number DESC LIMIT ?"""
        return [row.record() for row in self._rows(query, (device, archive, limit))]

    def gaps(self, device: str, limit: int) -> list[Gap]:
        """Newest first."""
        return [row.gap() for row in self._newest(device, Gap.topic, limit)]

    def writes(self, device: str, limit: int) -> list[Write]:
        """Newest first."""
        return [row.write() for row in self._newest(device, Write.topic, limit)]

    def findings(self, device: str, limit: int) -> list[Finding]:
        """Those about the latest times first."""
        return [row.finding() for row in self.before(device, Finding.topic, math.inf, limit)]

    def configurations(self, device: str, limit: int) -> list[Configuration]:
        """Newest first."""
        return [row.configuration() for row in self._newest(device, Configuration.topic, limit)]

    def during(self, device: str, topic: str, since: float, until: float, limit: int = -1) -> Iterator[Row]:
        """In the order of their times. It takes no longer as the store grows."""
        query = f"SELECT {ROW} FROM entries WHERE {_TIMED} AND time >= ? AND time < ? ORDER BY time LIMIT ?"
        return self._rows(query, (device, topic, since, until, limit))

    def before(self, device: str, topic: str, until: float, limit: int) -> list[Row]:
        """The last few before a time, latest first."""
        query = f"SELECT {ROW} FROM entries WHERE {_TIMED} AND time < ? ORDER BY time DESC LIMIT ?"
        return list(self._rows(query, (device, topic, until, limit)))

    def time_from(self, device: str, topic: str, since: float) -> float | None:
        """The time of the first entry at or after a time."""
        query = f"SELECT time FROM entries WHERE {_TIMED} AND time >= ? ORDER BY time LIMIT 1"
        moment: float | None = self._one(query, device, topic, since)
        return moment

    def flagged_among(self, device: str, archive: str, first: int, last: int) -> Iterator[Row]:
        """The flagged records between two row numbers, whatever their times."""
        query = f"""SELECT {ROW} FROM entries WHERE unsettled AND device = ? AND topic = ?
            AND number BETWEEN ? AND ? ORDER BY number"""
        return self._rows(query, (device, archive, first, last))

    def changed_times(self, device: str, after: int) -> tuple[float, float] | None:
        """The first and last time of the hourly and daily records stored since a change number."""
        query = """SELECT min(+time), max(+time) FROM entries
            WHERE change > ? AND +device = ? AND +topic IN ('hourly', 'daily')"""
        first, last = self._all(query, after, device)[0]
        return None if first is None else (first, last)

    def between(
        self,
        device: str,
        topic: str,
        since: float | None = None,
        until: float | None = None,
        *,
        secrets: bool = False,
    ) -> Iterator[dict[str, Any]]:
        """The JSON form of entries from `since` up to but not including `until`, oldest first."""
        for row in self.rows(device, topic, since, until):
            if not row.body.get("retracted"):
                yield row.body if secrets else hidden(row.body)

    def rows(
        self, device: str, topic: str, since: float | None = None, until: float | None = None
    ) -> Iterator[Row]:
        """Oldest first, with the retracted. A gap is chosen by the time that it covers."""
        if topic != Gap.topic:
            return self._in_order(device, topic, since, until)
        return (row for row in self._in_order(device, topic, None, None) if row.gap().covers(since, until))

    def _in_order(self, device: str, topic: str, since: float | None, until: float | None) -> Iterator[Row]:
        query = f"SELECT {ROW} FROM entries WHERE {_OF_TOPIC} AND {IN_RANGE}"
        for row in self._pages(query, device=device, topic=topic, since=since, until=until):
            yield self._row(*row)

    def replaced(
        self, device: str, topic: str, since: float | None, until: float | None, *, secrets: bool = False
    ) -> Iterator[dict[str, Any]]:
        """The JSON form of entries as they were before each correction, with when and why it was made."""
        query = f"SELECT number, body, replaced_at, cause FROM replaced WHERE {_OF_TOPIC} AND {IN_RANGE}"
        for _, text, when, cause in self._pages(query, device=device, topic=topic, since=since, until=until):
            body = json.loads(text)
            yield (body if secrets else hidden(body)) | {"replaced_at": when, "replaced_by": cause}

    def count_flagged(self, device: str, archive: str, since: float | None, until: float | None) -> int:
        """Flagged records that the range leaves out. Their times prove nothing, so they may belong in it."""
        query = f"""SELECT count(*) FROM entries WHERE unsettled AND {_OF_TOPIC}
            AND NOT coalesce({IN_RANGE}, 0)"""
        wanted = {"device": device, "topic": archive, "since": since, "until": until}
        return int(self._db.execute(query, wanted).fetchone()[0])

    def pruned(self, device: str, topic: str) -> Pruned | None:
        rows = self._all(
            "SELECT entries, first, last FROM pruned WHERE device = ? AND topic = ?", device, topic
        )
        return Pruned(*rows[0]) if rows else None

    def has(self, device: str) -> bool:
        return self._one("SELECT 1 FROM entries WHERE device = ? LIMIT 1", device) is not None

    def devices(self) -> list[str]:
        """All that have entries, also those that have left the site file."""
        names = [""]
        while name := self._one("SELECT min(device) FROM entries WHERE device > ?", names[-1]):
            names.append(name)
        return names[1:]

    def _newest(self, device: str, topic: str, limit: int) -> Iterator[Row]:
        query = f"""SELECT {ROW} FROM entries WHERE device = ? AND topic = ? AND NOT retracted
            ORDER BY number DESC LIMIT ?"""
        return self._rows(query, (device, topic, limit))

    def _pages(self, query: str, **wanted: object) -> Iterator[Any]:
        """A page at a time: a reader that stayed open would keep the write-ahead log growing."""
        query, after = f"{query} AND number > :after ORDER BY number LIMIT {_PAGE}", 0
        while rows := self._db.execute(query, wanted | {"after": after}).fetchall():
            yield from rows
            after = rows[-1][0]

    def _rows(self, query: str, parameters: tuple[object, ...]) -> Iterator[Row]:
        return (self._row(*row) for row in self._db.execute(query, parameters))

    def _row(
        self, number: int, device: str, topic: str, id_: str, body: bytes, origin: bytes, checksum: int | None
    ) -> Row:
        """One changed bit is put right. With more it is flagged, or raises Damaged if it is no JSON."""
        repaired, sound = None, checksum is None or integrity.checksum(body, origin) == checksum
        if checksum is not None and not sound:
            repaired = integrity.repair(body, origin, checksum)
            self.damaged[number] = id_, repaired
        try:
            texts = repaired[:2] if repaired else (body.decode(), origin.decode())
            row = Row(number, device, topic, dict(json.loads(texts[0])), dict(json.loads(texts[1] or "{}")))
        except (TypeError, ValueError) as error:
            raise Damaged(f"entry {number} cannot be read") from error
        if not (sound or repaired):
            row.body.update(id=id_, flag=DAMAGED)
            row.origin["checksum"] = checksum
        return row

    def _all(self, query: str, *parameters: object) -> list[Any]:
        return self._db.execute(query, parameters).fetchall()

    def _one(self, query: str, *parameters: object) -> Any:
        row = self._db.execute(query, parameters).fetchone()
        return row[0] if row else None
