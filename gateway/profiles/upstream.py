"""The Modbus TCP map: the address at which a PLC finds each thing, before any zero-based shift."""

from dataclasses import dataclass

from gateway.profiles.points import Bank, Point

GROUP_DEFINITION = range(200, 250)
INTEGER_GROUP_SIZE = 47
FLOAT_GROUP_SIZE = 62
GROUP_SCALES = range(300, 300 + 2 * INTEGER_GROUP_SIZE)
POLL_GROUP_BASE = 8000
POLL_GROUP_SIZE = 62
STATUS_BLOCK = range(60001, 60007)
STATUS_BYTE = 60011
CHECK_VALUE = 123456.0


@dataclass(frozen=True, slots=True)
class Slots:
    """A run of equal slots that hold records, newest first."""

    base: int
    size: int
    count: int

    @property
    def addresses(self) -> range:
        return range(self.base, self.base + self.size * self.count)


SLOTS = {"daily": Slots(10001, 64, 62), "events": Slots(14001, 16, 200), "hourly": Slots(20001, 32, 1024)}


def addresses(point: Point) -> range:
    """The registers that serve a point; for a boolean, its bit."""
    if point.bank is Bank.STATUS:
        return range(STATUS_BYTE, STATUS_BYTE + 1)
    if point.bank in (Bank.LONGS, Bank.FLOATS):
        first = 2 * point.register - point.bank.first
        return range(first, first + 2)
    return point.registers


def poll_group_addresses(group: int) -> range:
    """For a PG&E poll group, numbered from 1."""
    first = POLL_GROUP_BASE + 2 * POLL_GROUP_SIZE * (group - 1)
    return range(first, first + 2 * POLL_GROUP_SIZE)
