"""Reading what is left of a store that was set aside."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from typing import Any

from gateway.store.reader import IN_RANGE, Reader

_MOST_TRIES = 1000
"""Failed reads in a row. The steps between them grow, so these span some 25,000 entries."""
_ROWS = f"""SELECT number, device = :device AND topic = :topic AND {IN_RANGE}, CAST(body AS BLOB)
    FROM entries NOT INDEXED WHERE number > :after ORDER BY number"""


class Salvager(Reader):
    """It trusts no index, and steps over the pages that cannot be read."""

    def between(
        self, device: str, topic: str, since: float | None = None, until: float | None = None
    ) -> Iterator[dict[str, Any]]:
        wanted, after, tries = {"device": device, "topic": topic, "since": since, "until": until}, 0, 0
        while tries < _MOST_TRIES:
            try:
                for number, fits, body in self._db.execute(_ROWS, wanted | {"after": after}):
                    after, tries = max(after, number), 0
                    with contextlib.suppress(ValueError, TypeError):
                        yield from [json.loads(body)] if fits else []
                return
            except sqlite3.DatabaseError:
                after, tries = after + 1 + tries // 20, tries + 1

    def has(self, device: str) -> bool:
        return True
