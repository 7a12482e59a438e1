"""Registers that are no profile's points: group definitions, group values and point-type tables."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.profiles.addressing import Addressing
from gateway.profiles.writing import most_written, write_request
from gateway.wire import requests
from gateway.wire.errors import Code, Refused
from gateway.wire.requests import Request


@dataclass(frozen=True, slots=True)
class Table:
    """Values of one width, one after the other."""

    first: int
    size: int = 2
    step: int = 1
    """Register numbers for each value."""

    @classmethod
    def of_floats(cls, first: int, width: str, addressing: Addressing) -> "Table":
        """`width` is a setting of the dialect."""
        return cls(first, 4, 2 if width == "pair" or (width == "rp16" and addressing.pairs) else 1)


class Tables:
    """Reads and writes the tables of one meter. Values are big-endian, whatever its word order."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._addressing = meter.device.addressing
        self._most_bytes = meter.device.dialect.max_bytes(meter.device.line.framing)

    async def read(self, table: Table, count: int, since: float | None = None) -> list[bytes]:
        """Raises Refused or NoAnswer."""
        return [value async for reply in self.replies(table, count, since) for value in reply]

    async def replies(self, table: Table, count: int, since: float | None) -> AsyncIterator[list[bytes]]:
        """The values, a reply at a time. A meter that refuses a length is asked for half of it."""
        dialect, at, most_bytes = self._addressing.dialect, 0, self._most_bytes
        while at < count:
            some = max(1, min(count - at, most_bytes // table.size, dialect.max_quantity // table.step))
            size = some * table.size
            request = requests.read(
                dialect.read_function, self._address(table, at), some * table.step, [size]
            )
            try:
                data = await self._meter.read_unlisted(request, Priority.LIVE, since)
            except Refused as error:
                if error.code != Code.ILLEGAL_VALUE or some == 1:
                    raise
                most_bytes = size // 2
                continue
            self._most_bytes, at = most_bytes, at + some
            yield [self._arrange(data[start : start + table.size]) for start in range(0, size, table.size)]

    def longest_write(self, table: Table) -> int:
        """In values."""
        quantity, size = most_written(self._addressing.dialect, self._meter.device.line.framing)
        return max(1, min(quantity // table.step, min(size, self._most_bytes) // table.size))

    def write_request(self, table: Table, at: int, values: Sequence[bytes]) -> Request:
        data, quantity = b"".join(map(self._arrange, values)), len(values) * table.step
        return write_request(self._addressing.dialect, self._address(table, at), quantity, data)

    def _address(self, table: Table, at: int) -> int:
        return (table.first + at * table.step + self._addressing.offset) % 65536

    def _arrange(self, value: bytes) -> bytes:
        return self._addressing.order.arrange(value) if len(value) == 4 else value
