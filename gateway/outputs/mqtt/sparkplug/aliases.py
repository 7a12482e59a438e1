"""Numbers that stand for the names of metrics."""

import zlib

_BITS = 28
"""Four bytes in a payload."""


class Aliases:
    """Each comes from its names, so that it means the same point after a restart or a reload."""

    def __init__(self) -> None:
        self._named: dict[int, tuple[str, str]] = {}
        self._numbers: dict[tuple[str, str], int] = {}

    def of(self, device: str, metric: str) -> int:
        """No two in the node are the same."""
        if (key := (device, metric)) not in self._numbers:
            number = zlib.crc32(f"{device}/{metric}".encode()) % 2**_BITS
            while number in self._named:
                number += 1
            self._named[number], self._numbers[key] = key, number
        return self._numbers[key]

    def name(self, device: str, alias: int) -> str | None:
        owner, metric = self._named.get(alias, (None, None))
        return metric if owner == device else None
