"""Reading what is left of a store that was set aside."""

import contextlib
import sqlite3
from collections.abc import Iterator

from gateway.store.integrity import Damaged
from gateway.store.reader import IN_RANGE, ROW, Reader, Row

_MOST_TRIES = 1000
"""Failed reads in a row. The steps between them grow, so these span some 25,000 entries."""
_ROWS = f"""SELECT device = :device AND topic = :topic AND {IN_RANGE}, {ROW}
    FROM entries WHERE number > :after ORDER BY number"""


class Salvager(Reader):
    """It goes by row number, so it needs no index, and steps over the pages that cannot be read."""

    def _in_order(self, device: str, topic: str, since: float | None, until: float | None) -> Iterator[Row]:
        wanted, after, tries = {"device": device, "topic": topic, "since": since, "until": until}, 0, 0
        while tries < _MOST_TRIES:
            try:
                for fits, number, *rest in self._db.execute(_ROWS, wanted | {"after": after}):
                    after, tries = max(after, number), 0
                    with contextlib.suppress(Damaged, TypeError):
                        yield from [self._row(number, *rest)] if fits else []
                return
            except sqlite3.DatabaseError:
                after, tries = after + 1 + tries // 20, tries + 1

    def has(self, device: str) -> bool:
        return True
