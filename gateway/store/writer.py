"""Changes to the store. Each blocks, and is on the disk in whole or not at all when it returns."""

import json
import logging
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from gateway.profiles.times import iso_utc
from gateway.store import integrity, locks
from gateway.store.host_events import HostQueue
from gateway.store.reader import ROW, Reader, Row
from gateway.store.records import Entry, Finding, Outcome, Record, Write

_log = logging.getLogger("wellgate")

REVISED = "revised"
"""The named value that changes with each correction, by which a running gateway learns of `redecode`."""
_TRIM_STEP = 50
_STEP = 500
_PENDING = "(unsettled AND topic = 'writes')"
_PRUNABLE = "topic != 'configuration'"
"""The configuration log is small, and an old entry may be the one that is still in force."""
_OLDEST_SAMPLES = f"SELECT number FROM samples ORDER BY number LIMIT {_TRIM_STEP}"
_OLDEST_DELIVERED = f"""SELECT number FROM entries INDEXED BY entries_delivered
    WHERE ticket IS NULL AND NOT {_PENDING} AND {_PRUNABLE} ORDER BY number LIMIT {_TRIM_STEP}"""
_UPSERT = """INSERT INTO entries
    (number, device, topic, id, time, unsettled, change, ticket, body, origin, checksum)
    VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11) ON CONFLICT (id) DO UPDATE
    SET time = ?5, unsettled = ?6, change = ?7, ticket = ?8, body = ?9, origin = ?10, checksum = ?11
    WHERE body != ?9"""


class CursorMoved(sqlite3.Error):
    """The store is not as it was when the work began: it was replaced, or another process changed it."""


class Revision(NamedTuple):
    """A correction. If the new entry has another id, or there is none, the old id is retracted."""

    old: Entry
    new: Entry | None


CursorEdits = Mapping[tuple[str, str], Callable[[str], str]]
"""By device and archive: how a correction changes the cursor."""


@dataclass(frozen=True, slots=True)
class Progress:
    """One step of a collector: what it found, and where that leaves it."""

    device: str
    archive: str
    entries: Sequence[Entry]
    """Oldest first. One with the id of a stored entry takes its place."""
    cursor: str
    previous: str | None
    """The cursor that the step began from."""
    caught_up: bool = False
    revises: bool = False
    """It changes records from before the newest."""
    hosts: Sequence[str] = ()
    """Those whose own event queues get its records."""
    reorders: bool = False
    """Entries that are already stored move behind the newest."""


class Writer(Reader):
    def __init__(self, connection: sqlite3.Connection, folder: Path) -> None:
        super().__init__(connection)
        self._folder = folder

    def close(self) -> None:
        """The last connection to close makes a checkpoint."""
        with suppress(sqlite3.OperationalError, OSError), locks.sole_writer(self._folder):
            self._db.close()
        self._db.close()

    def checkpoint(self) -> None:
        with locks.sole_writer(self._folder):
            if self._one("PRAGMA wal_checkpoint(FULL)"):
                raise sqlite3.OperationalError("its write-ahead log is in use")

    def copy_to(self, other: sqlite3.Connection) -> None:
        self._db.backup(other)

    def is_whole_in(self, size: int) -> bool:
        """Whether a file that has shrunk, as it also does after pruning, still has every page."""
        if size >= self._bytes("page_count"):
            return True
        self._db.execute("PRAGMA shrink_memory")
        return size > 0 and self._one("PRAGMA quick_check(1)") == "ok"

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with locks.sole_writer(self._folder):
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
                raise CursorMoved("the store was replaced or corrected during a collection")
            for entry in progress.entries:
                if progress.reorders:
                    last = "(SELECT max(number) + 1 FROM entries)"
                    self._db.execute(f"UPDATE entries SET number = {last} WHERE id = ?", (entry.id,))
                self._put(entry)
            for host in progress.hosts:
                records = (entry for entry in progress.entries if isinstance(entry, Record))
                self.host_queue(host, progress.device).add(records)
            newest = self._one("SELECT max(number) FROM entries WHERE device = ? AND topic = ?", *where)
            self._db.execute(
                """INSERT INTO cursors VALUES (?1, ?2, ?3, coalesce(?4, 0)) ON CONFLICT (device, archive)
                DO UPDATE SET state = ?3, caught_up = coalesce(?4, caught_up)""",
                (*where, progress.cursor, newest if progress.caught_up else None),
            )

    def change_host_queue(self, host: str, device: str, change: Callable[[HostQueue], None]) -> None:
        with self._transaction():
            change(self.host_queue(host, device))

    def journal(self, write: Write) -> None:
        self.add([write])

    def add(self, entries: Iterable[Entry]) -> None:
        """Entries that belong to no cursor. One with the id of a stored entry takes its place."""
        with self._transaction():
            for entry in entries:
                self._put(entry)

    def _put(self, entry: Entry, number: int | None = None) -> None:
        pending = isinstance(entry, Write) and entry.outcome is Outcome.PENDING
        unsettled = pending or (isinstance(entry, Record) and entry.flag is not None)
        serial = self._next_serial()
        place = number, entry.device, entry.topic, entry.id, entry.time
        self._db.execute("DELETE FROM entries WHERE id = ? AND retracted", (entry.id,))
        self._db.execute(
            _UPSERT, (*place, unsettled, serial, None if pending else serial, *integrity.seal(entry))
        )

    def revise(self, revisions: Sequence[Revision], cause: str, cursors: CursorEdits | None = None) -> None:
        """Correct and retract entries, and queue them. Each keeps its place, and its old form for an audit.

        Raises CursorMoved if one of the records has changed since it was read.
        """
        with self._transaction():
            numbers = [self._keep_replaced(revision, cause) for revision in revisions]
            found = [(number, *each) for number, each in zip(numbers, revisions, strict=True) if number]
            # All make way first, since one may take over the id or the time of another.
            standing = {new.id for _, _, new in found if new}
            for row in filter(None, (self.entry(old.id) for _, old, _ in found if old.id not in standing)):
                self._retract(row)
            self._db.executemany("DELETE FROM entries WHERE number = ?", (each[:1] for each in found))
            for number, _, new in found:
                if new and self.entry(new.id):
                    raise CursorMoved("a record was collected while it was being corrected")
                if new:
                    self._put(new, number)
            for where, edit in (cursors or {}).items():
                if state := self.cursor(*where):
                    query = "UPDATE cursors SET state = ? WHERE device = ? AND archive = ?"
                    self._db.execute(query, (edit(state), *where))
            self._set_value(REVISED, self._next_serial())
            self.damaged.clear()

    def replace_findings(self, made: Sequence[Finding], withdrawn: Sequence[Finding]) -> None:
        """Store and retract findings, and queue them. Old forms are kept for an audit."""
        with self._transaction():
            for finding in (*made, *withdrawn):
                if row := self.entry(finding.id):
                    self._keep_replaced(Revision(row.finding(), None), "the records were checked again")
            for row in filter(None, (self.entry(finding.id) for finding in withdrawn)):
                self._retract(row)
            for finding in made:
                self._put(finding)

    def _keep_replaced(self, revision: Revision, cause: str) -> int | None:
        """Returns its number; None when it has been pruned meanwhile."""
        old, new = revision
        if row := self.entry(old.id):
            if isinstance(old, Record) and row.record() != old:
                raise CursorMoved("a record changed while it was being corrected")
            retimed = isinstance(old, Record) and new and new.id == old.id and new.time != old.time
            when, change = iso_utc(int(time.time())), self._next_serial() if retimed else None
            kept = old.device, old.topic, old.id, old.time, when, cause, change, integrity.compact(row.body)
            self._db.execute("INSERT INTO replaced VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", kept)
        return row.number if row else None

    def _retract(self, row: Row) -> None:
        """It gives up its number, which is its place in the meter's order, to the entry that replaces it."""
        text = integrity.compact(row.body | {"retracted": True})
        self._db.execute(
            """UPDATE entries SET number = (SELECT max(number) + 1 FROM entries), retracted = 1,
            unsettled = 0, change = ?1, ticket = ?1, body = ?2, origin = '', checksum = ?3
            WHERE number = ?4""",
            (self._next_serial(), text, integrity.checksum(text.encode()), row.number),
        )

    def mend(self) -> list[str]:
        """Write back the damaged rows that reading has put right. Returns the ids of the others."""
        damaged, self.damaged = self.damaged, {}
        with (
            suppress(sqlite3.OperationalError),
            self._transaction(),
        ):  # Else the next reading finds them again.
            for number, (id_, repaired) in damaged.items():
                if repaired:
                    query = (
                        "UPDATE entries SET body = ?, origin = ?, checksum = ? WHERE number = ? AND id = ?"
                    )
                    unchanged = f"{query} AND checksum(CAST(body AS BLOB), CAST(origin AS BLOB)) != checksum"
                    self._db.execute(unchanged, (*repaired, number, id_))
                    _log.warning("store: one bit of %s had changed on the disk, and was put right", id_)
                else:
                    query = "UPDATE entries SET unsettled = 1 WHERE number = ? AND topic != 'writes'"
                    self._db.execute(f"{query} AND NOT retracted", (number,))
        return [id_ for id_, repaired in damaged.values() if not repaired]

    def scrub(self) -> bool:
        """Check the next few entries, and give format 1's their checksums. False at the end of a pass."""
        after = self.value("scrubbed") or 0
        rows = self._all(f"SELECT {ROW} FROM entries WHERE number > ? ORDER BY number LIMIT {_STEP}", after)
        for row in rows:
            self._row(*row)
        reached = rows[-1][0] if len(rows) == _STEP else 0
        if reached != after or any(checksum is None for *_, checksum in rows):
            with self._transaction():
                query = "UPDATE entries SET checksum = checksum(CAST(body AS BLOB)) WHERE number = ?"
                self._db.executemany(f"{query} AND checksum IS NULL", (row[:1] for row in rows))
                self._set_value("scrubbed", reached)
        return bool(reached)

    def settle_writes(self) -> None:
        """Publish the writes that an earlier run began and never saw the end of."""
        for row in list(self._rows(f"SELECT {ROW} FROM entries WHERE {_PENDING}", ())):
            self.journal(replace(row.write(), outcome=Outcome.INTERRUPTED))

    def acknowledge(self, tickets: Iterable[int]) -> None:
        with self._transaction():
            self._db.executemany("UPDATE entries SET ticket = NULL WHERE ticket = ?", zip(tickets))

    def resend(self, device: str, topic: str, since: float | None = None, until: float | None = None) -> int:
        """Queue entries again, in short steps so that a running gateway is not kept waiting."""
        # A historian would void whatever now has a retracted record's time, so that is no new change.
        query = f"""UPDATE entries SET ticket = ?1, change = CASE WHEN retracted THEN change ELSE ?1 END
            WHERE number = ?2 AND NOT {_PENDING}"""
        numbers, count = [row.number for row in self.rows(device, topic, since, until)], 0
        for at in range(0, len(numbers), _STEP):
            with self._transaction():
                for number in numbers[at : at + _STEP]:
                    count += self._db.execute(query, (self._next_serial(), number)).rowcount
            locks.let_others_write()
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
            self._set_value(name, value)

    def _set_value(self, name: str, value: object) -> None:
        self._db.execute("INSERT OR REPLACE INTO named_values VALUES (?, ?)", (name, json.dumps(value)))

    def drop_samples(self, down_to: int) -> int:
        """Delete the oldest samples until the store is this small, or has none. Returns how many went."""
        return self._drop(_OLDEST_SAMPLES, self.delete_samples, down_to)

    def drop_delivered(self, down_to: int) -> int:
        """Likewise for entries that the broker has acknowledged."""
        return self._drop(_OLDEST_DELIVERED, self._prune, down_to)

    def _drop(self, oldest: str, delete: Callable[[list[int]], None], down_to: int) -> int:
        dropped = 0
        while self.backlog().size > down_to and (numbers := [number for (number,) in self._all(oldest)]):
            delete(numbers)
            dropped += len(numbers)
        if dropped:
            self._shrink()
        return dropped

    def drop_older(self, before: float, *, delivered_only: bool) -> int:
        """Delete some of the entries from before a time. Returns how many went.

        A flagged entry's time proves nothing, so it goes only when a sound one after it does.
        """
        query = f"""SELECT number, time, time IS NULL OR unsettled OR instr(body, '"flag":'),
            ticket IS NOT NULL OR {_PENDING} FROM entries WHERE device = ? AND topic = ? ORDER BY number"""
        numbers: list[int] = []
        for where in self._all(f"SELECT DISTINCT device, topic FROM entries WHERE {_PRUNABLE}"):
            doubtful = []
            for number, moment, flagged, waiting in self._db.execute(query, where):
                if (
                    (waiting and delivered_only)
                    or len(numbers) >= _STEP
                    or (not flagged and moment >= before)
                ):
                    break
                doubtful.append(number)
                if not flagged:
                    numbers, doubtful = numbers + doubtful, []
        if numbers:
            self._prune(numbers)
            self._shrink()
        return len(numbers)

    def _prune(self, numbers: list[int]) -> None:
        tally = """INSERT INTO pruned SELECT device, topic, 1, sound, sound FROM (SELECT device, topic,
            CASE WHEN NOT unsettled THEN time END AS sound
            FROM entries WHERE number = ? AND NOT retracted) WHERE 1
            ON CONFLICT (device, topic) DO UPDATE SET entries = entries + 1,
            first = coalesce(min(first, excluded.first), first, excluded.first),
            last = coalesce(max(last, excluded.last), last, excluded.last)"""
        with self._transaction():
            for query in (
                tally,
                "DELETE FROM replaced WHERE id = (SELECT id FROM entries WHERE number = ?)",
                "DELETE FROM entries WHERE number = ?",
            ):
                self._db.executemany(query, zip(numbers))

    def _shrink(self) -> None:
        with locks.sole_writer(self._folder):
            self._db.executescript("PRAGMA incremental_vacuum")
