"""The three ways in which meters hold records and give them out."""

from collections.abc import Callable, Sequence

from gateway.profiles.dialect import Log
from gateway.simulator.areas import Area
from gateway.simulator.memory import Memory
from gateway.simulator.quirks import Quirks
from gateway.wire.errors import Code, Refused

_LONGEST_REPLY = 250


class Archive(Area):
    def __init__(self, log: Log, memory: Memory, quirks: Quirks) -> None:
        self.log = log
        self.base = log.base
        self.logged: list[bytes] = []
        """Every closed record ever logged, oldest first, also those since overwritten or erased."""
        self._memory, self._quirks = memory, quirks
        self._erased = 0
        self._first_sequence = quirks.first_sequence
        memory.preset(log.depth_point, log.depth)

    @property
    def depth(self) -> int:
        return max(int(self._memory.number(self.log.depth_point, self.log.depth)), 1)

    @property
    def oldest(self) -> int:
        """Where in `logged` the records begin that the meter still holds."""
        return max(self._erased, len(self.logged) - self.depth)

    @property
    def next_sequence(self) -> int:
        return self.sequence(len(self.logged))

    @property
    def newest_sequence(self) -> int:
        return self.sequence(len(self.logged) - 1)

    @property
    def position(self) -> int:
        """What the profile's `position_point` reads."""
        return self.newest_sequence

    def sequence(self, index: int) -> int:
        return (self._first_sequence + index) % 0x10000

    def repeat(self) -> None:
        """Log the newest record again, which uses up no sequence number."""
        self.logged.append(self.logged[-1])
        self._first_sequence -= self.log.kind == "sequence"

    def erase(self) -> None:
        self._erased = len(self.logged)

    def cold_start(self) -> None:
        self.erase()
        self.base = self.log.base
        self._first_sequence = 1 - len(self.logged)

    def covers(self, register: int) -> bool:
        return register == self.base != 0

    def numbers(self, register: int, quantity: int) -> Sequence[int]:
        return [self.log.base]


class SequenceLog(Archive):
    """A register a record, newest first, so that all move along when one is logged."""

    size = 0
    """Bytes in a record."""
    step = 1
    """Registers to a record."""
    filling: Callable[[], bytes] | None = None
    """Gives the record of the period under way, on a meter that shows it."""

    @property
    def newest_sequence(self) -> int:
        return self.next_sequence if self.filling else super().newest_sequence

    def covers(self, register: int) -> bool:
        return self.base != 0 and 0 <= register - self.base < self.depth * self.step

    def read(self, register: int, quantity: int, limit: int) -> bytes:
        first, between = divmod(register - self.base, self.step)
        count = -(-quantity // self.step)
        if not 0 < count * self.size <= limit or (
            count > 1 and not (self.log.several and self._quirks.several)
        ):
            raise Refused(Code.ILLEGAL_VALUE)
        if between or first + count > self.depth:
            raise Refused(Code.ILLEGAL_ADDRESS)
        return b"".join(self._record(back) for back in range(first, first + count))

    def _record(self, back: int) -> bytes:
        if self.filling and back == 0:
            return self.filling()
        index = len(self.logged) - back - (0 if self.filling else 1)
        if index >= self._erased:
            return self.logged[index]
        if self._quirks.blank_records:
            return bytes(self.size)
        raise Refused(Code.ILLEGAL_ADDRESS)


class Ring(Archive):
    """One register; the quantity field names a slot, and new records overwrite the oldest."""

    @property
    def position(self) -> int:
        written = len(self.logged) - self._erased
        if self.log.pointer == "next":
            return written % self.depth + self.log.first_index
        return (written - 1) % self.depth + self.log.first_index if written else 0

    def read(self, register: int, quantity: int, limit: int) -> bytes:
        slot, depth = quantity - self.log.first_index, self.depth
        written = len(self.logged) - self._erased
        if not 0 <= slot < min(depth, written):
            raise Refused(Code.ILLEGAL_VALUE)
        laps = (written - 1 - slot) // depth
        return self.logged[self._erased + laps * depth + slot]


class EventQueue(Archive):
    """Events leave in batches, for good once acknowledged. When it is full the oldest are lost."""

    _read = 0
    _acknowledged = 0

    @property
    def acknowledged(self) -> int:
        """How many of `logged` are gone: acknowledged, overwritten or erased."""
        return max(self._acknowledged, self.oldest)

    @property
    def given(self) -> int:
        """How many of `logged` an acknowledgement would now cover."""
        return max(self._read, self.acknowledged)

    @property
    def position(self) -> int:
        return len(self.logged) - self.acknowledged

    def read(self, register: int, quantity: int, limit: int) -> bytes:
        start = self.given if self._quirks.events_move_on else self.acknowledged
        batch = self.logged[start : start + self.log.batch]
        while sum(map(len, batch)) > _LONGEST_REPLY:
            batch.pop()
        self._read = start + len(batch)
        return b"".join(batch)

    def acknowledge(self) -> None:
        self._acknowledged = self.given


ARCHIVE_KINDS: dict[str, type[Archive]] = {"sequence": SequenceLog, "ring": Ring, "queue": EventQueue}
