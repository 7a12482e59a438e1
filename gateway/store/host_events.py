"""Each host's own event queue, for meters whose queue the gateway reads and acknowledges.

It holds the events' bytes apart from the records, so pruning and decoding again change nothing for a host.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gateway.store.records import Record

_MINE = "host = :host AND device = :device"


class Waiting(NamedTuple):
    events: int
    given: int
    """How many of them an acknowledgement would cover."""


@dataclass(frozen=True, slots=True)
class HostQueue:
    """Call what changes it inside a transaction."""

    db: sqlite3.Connection
    host: str
    device: str

    def waiting(self) -> Waiting:
        query = f"SELECT count(*), total(state = 'given') FROM host_events WHERE {_MINE} AND state != 'gone'"
        count, given = self._run(query).fetchone()
        return Waiting(count, int(given))

    def add(self, events: Iterable[Record]) -> None:
        query = "INSERT INTO host_events VALUES (NULL, :host, :device, :id, :raw, 'waiting')"
        for event in events:
            self._run(query, id=event.id, raw=event.raw)

    def catch_up(self, events: Sequence[Record]) -> None:
        """Add those of these, oldest first, that are newer than any that it has had."""
        had = {id_ for (id_,) in self._run(f"SELECT id FROM host_events WHERE {_MINE}")}
        self.add(events[max((at for at, event in enumerate(events, 1) if event.id in had), default=0) :])

    def oldest(self, most: int) -> list[bytes]:
        query = f"SELECT raw FROM host_events WHERE {_MINE} AND state != 'gone' ORDER BY number LIMIT :most"
        return [raw for (raw,) in self._run(query, most=most)]

    def give(self, count: int) -> None:
        """The next acknowledgement covers the oldest so many, and no others."""
        self._run(f"UPDATE host_events SET state = 'waiting' WHERE {_MINE} AND state = 'given'")
        self._run(
            f"""UPDATE host_events SET state = 'given' WHERE number IN (SELECT number FROM host_events
            WHERE {_MINE} AND state = 'waiting' ORDER BY number LIMIT :count)""",
            count=count,
        )

    def acknowledge(self) -> None:
        """The newest that has gone keeps its row, so that `catch_up` knows how far the host has got."""
        self._run(f"UPDATE host_events SET state = 'gone' WHERE {_MINE} AND state = 'given'")
        self._run(
            f"""DELETE FROM host_events WHERE {_MINE}
            AND number < (SELECT max(number) FROM host_events WHERE {_MINE} AND state = 'gone')"""
        )

    def _run(self, query: str, **values: object) -> sqlite3.Cursor:
        return self.db.execute(query, {"host": self.host, "device": self.device, **values})
