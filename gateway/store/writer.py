"""Changes to the store. Each blocks, and is on the disk in whole or not at all when it returns."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from gateway.store.reader import IN_RANGE, Reader
from gateway.store.records import Entry, Gap, Outcome, Record, Write, payload

_TRIM_STEP = 50
_RESEND_STEP = 1000
_OLDEST_SAMPLES = f"SELECT number FROM samples ORDER BY number LIMIT {_TRIM_STEP}"
_OLDEST_DELIVERED = f"""SELECT number FROM entries INDEXED BY entries_delivered
    WHERE ticket IS NULL AND NOT (unsettled AND topic = 'writes') ORDER BY number LIMIT {_TRIM_STEP}"""


class CursorMoved(sqlite3.Error):
    """The store is not the one that the collector began with."""


@dataclass(frozen=True, slots=True)
class Progress:
    """One step of a collector: what it found, and where that leaves it."""

    device: str
    archive: str
    entries: Sequence[Record | Gap]
    """Oldest first. One with the id of a stored entry takes its place."""
    cursor: str
    previous: str | None
    """The cursor that the step began from."""
    caught_up: bool = False
    revises: bool = False
    """It changes records from before the newest."""


class Writer(Reader):
    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        with self._db:
            yield

    def _next_serial(self) -> int:
        self._db.execute("UPDATE counters SET serial = serial + 1")
        return self.serial()

    def skip_serials(self, count: int) -> None:
        with self._transaction():
            self._db.execute("UPDATE counters SET serial = serial + ?", (count,))

    def commit(self, progress: Progress) -> None:
        """Records, their places in the outbox and their cursor, together."""
        where = (progress.device, progress.archive)
        with self._transaction():
            if self.cursor(*where) != progress.previous:
                raise CursorMoved("the store was replaced during a collection")
            for entry in progress.entries:
                self._put(entry)
            newest = self._one("SELECT max(number) FROM entries WHERE device = ? AND topic = ?", *where)
            self._db.execute(
                """INSERT INTO cursors VALUES (?1, ?2, ?3, coalesce(?4, 0)) ON CONFLICT (device, archive)
                DO UPDATE SET state = ?3, caught_up = coalesce(?4, caught_up)""",
                (*where, progress.cursor, newest if progress.caught_up else None),
            )

    def journal(self, write: Write) -> None:
        with self._transaction():
            self._put(write)

    def _put(self, entry: Entry) -> None:
        pending = isinstance(entry, Write) and entry.outcome is Outcome.PENDING
        unsettled = pending or (isinstance(entry, Record) and entry.flag is not None)
        serial = self._next_serial()
        ticket = None if pending else serial
        self._db.execute(
            """INSERT INTO entries (device, topic, id, time, unsettled, change, ticket, body)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT (id)
            DO UPDATE SET time = ?4, unsettled = ?5, change = ?6, ticket = ?7, body = ?8 WHERE body != ?8""",
            (entry.device, entry.topic, entry.id, entry.time, unsettled, serial, ticket, payload(entry)),
        )

    def settle_writes(self) -> None:
        """Publish the writes that an earlier run began and never saw the end of."""
        query = "SELECT device, body FROM entries WHERE unsettled AND topic = 'writes'"
        for device, body in self._db.execute(query).fetchall():
            self.journal(replace(Write.from_json(device, json.loads(body)), outcome=Outcome.INTERRUPTED))

    def acknowledge(self, tickets: Iterable[int]) -> None:
        with self._transaction():
            self._db.executemany("UPDATE entries SET ticket = NULL WHERE ticket = ?", zip(tickets))

    def resend(self, device: str, topic: str, since: float | None = None, until: float | None = None) -> int:
        """Queue entries again, in short steps so that a running gateway is not kept waiting."""
        query = f"""SELECT number FROM entries WHERE device = :device AND topic = :topic AND number > :after
            AND {IN_RANGE} AND NOT (unsettled AND topic = 'writes') ORDER BY number LIMIT {_RESEND_STEP}"""
        wanted = {"device": device, "topic": topic, "since": since, "until": until, "after": 0}
        count = 0
        while rows := self._db.execute(query, wanted).fetchall():
            with self._transaction():
                for (number,) in rows:
                    self._db.execute(
                        "UPDATE entries SET ticket = ? WHERE number = ?", (self._next_serial(), number)
                    )
            count += len(rows)
            wanted["after"] = rows[-1][0]
        return count

    def add_samples(self, samples: Iterable[tuple[str, str]]) -> None:
        with self._transaction():
            for device, body in samples:
                self._db.execute("INSERT INTO samples VALUES (?, ?, ?)", (self._next_serial(), device, body))

    def delete_samples(self, numbers: Iterable[int]) -> None:
        with self._transaction():
            self._db.executemany("DELETE FROM samples WHERE number = ?", zip(numbers))

    def set_value(self, name: str, value: object) -> None:
        with self._transaction():
            self._db.execute("INSERT OR REPLACE INTO named_values VALUES (?, ?)", (name, json.dumps(value)))

    def drop_samples(self, down_to: int) -> int:
        """Delete the oldest samples until the store is this small, or has none. Returns how many went."""
        return self._drop("samples", _OLDEST_SAMPLES, down_to)

    def drop_delivered(self, down_to: int) -> int:
        """Likewise for entries that the broker has acknowledged."""
        return self._drop("entries", _OLDEST_DELIVERED, down_to)

    def _drop(self, table: str, oldest: str, down_to: int) -> int:
        dropped = 0
        while self.backlog().size > down_to and self._one(oldest) is not None:
            with self._transaction():
                dropped += self._db.execute(f"DELETE FROM {table} WHERE number IN ({oldest})").rowcount
        if dropped:
            self._db.executescript("PRAGMA incremental_vacuum")
        return dropped
