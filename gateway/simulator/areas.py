"""Runs of registers that a meter answers for. Numbers here are wire addresses with the offset removed."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gateway.profiles.points import Bank, Point
from gateway.profiles.profile import Profile
from gateway.simulator.memory import Memory
from gateway.wire.errors import Code, Refused
from gateway.wire.word_order import WordOrder

Stored = Mapping[Point, bytes]
"""The points that a write request changes."""


@dataclass(frozen=True, slots=True)
class Width:
    """How the values of an area lie on the wire."""

    size: int
    addresses: int = 1
    order: WordOrder = WordOrder.ABCD

    def arrange(self, value: bytes) -> bytes:
        return value if self.order is WordOrder.ABCD else bytes(value["ABCD".index(at)] for at in self.order)


WORD = Width(2)


class Area(ABC):
    base: int
    """Where it starts now; 0 when it is disabled."""

    @abstractmethod
    def covers(self, register: int) -> bool: ...

    @abstractmethod
    def numbers(self, register: int, quantity: int) -> Sequence[int]:
        """The manual's numbers for what a request touches."""

    @abstractmethod
    def read(self, register: int, quantity: int, limit: int) -> bytes:
        """`limit` is the most data bytes that a reply may have."""

    def write(self, register: int, quantity: int, data: bytes) -> Stored:
        raise Refused(Code.ILLEGAL_ADDRESS)


class Table(Area):
    """Values of one width, one after the other."""

    def __init__(self, base: int, registers: Sequence[int], width: Width = WORD) -> None:
        self.base = base
        self.registers = registers
        self.width = width

    @abstractmethod
    def get(self, indexes: range) -> list[bytes]: ...

    def put(self, values: Mapping[int, bytes]) -> Stored:
        raise Refused(Code.ILLEGAL_ADDRESS)

    def covers(self, register: int) -> bool:
        return self.base != 0 and 0 <= register - self.base < len(self.registers) * self.width.addresses

    def numbers(self, register: int, quantity: int) -> Sequence[int]:
        indexes = self._indexes(register, quantity)
        return self.registers[indexes.start : indexes.stop]

    def read(self, register: int, quantity: int, limit: int) -> bytes:
        width = self.width
        each = width.size // width.addresses
        if not 0 < quantity * each <= limit:
            raise Refused(Code.ILLEGAL_VALUE)
        if not self.covers(register + quantity - 1):
            raise Refused(Code.ILLEGAL_ADDRESS)
        values = self.get(self._indexes(register, quantity))
        data = b"".join(map(width.arrange, values))
        # Half a pair can be read, which is what a master with the wrong rp16 gets.
        skip = (register - self.base) % width.addresses * each
        return data[skip : skip + quantity * each]

    def write(self, register: int, quantity: int, data: bytes) -> Stored:
        size, addresses = self.width.size, self.width.addresses
        if not quantity or len(data) * addresses != quantity * size:
            raise Refused(Code.ILLEGAL_VALUE)
        half_a_pair = (register - self.base) % addresses or quantity % addresses
        if half_a_pair or not self.covers(register + quantity - 1):
            raise Refused(Code.ILLEGAL_ADDRESS)
        values = (self.width.arrange(data[at : at + size]) for at in range(0, len(data), size))
        return self.put(dict(zip(self._indexes(register, quantity), values, strict=True)))

    def _indexes(self, register: int, quantity: int) -> range:
        start, addresses = register - self.base, self.width.addresses
        return range(start // addresses, (start + quantity - 1) // addresses + 1)


class Scratch(Table):
    """Registers that hold whatever is written to them."""

    def __init__(self, first: int, values: Sequence[bytes], width: Width = WORD) -> None:
        super().__init__(first, range(first, first + len(values)), width)
        self._initial = values
        self._changed: dict[int, bytes] = {}

    def __getitem__(self, index: int) -> bytes:
        return self._changed.get(index) or self._initial[index]

    def get(self, indexes: range) -> list[bytes]:
        return [self[index] for index in indexes]

    def put(self, values: Mapping[int, bytes]) -> Stored:
        self._changed |= values
        return {}

    def reset(self) -> None:
        self._changed.clear()


class PointBank(Table):
    """The booleans, integers, longs or floats of a profile, or all its words."""

    def __init__(self, profile: Profile, memory: Memory, bank: Bank, base: int, width: Width) -> None:
        known = [point.registers[-1] for point in profile.points.values() if point.bank is bank]
        known += [spare for spare in profile.spares if bank.first <= spare <= bank.last]
        registers: Sequence[int] = range(bank.first, max(known, default=0) + 1)
        if width.addresses == 2 and profile.dialect.unpaired_floats:
            registers = [number for number in registers if number not in profile.dialect.unpaired_floats]
        super().__init__(base, registers, width)
        self._profile, self._memory, self._bank = profile, memory, bank
        self._pair = Width(4, 2, profile.dialect.word_order)

    def get(self, indexes: range) -> list[bytes]:
        points, raw, values = self._profile.by_register, self._memory.raw, []
        for register in self.registers[indexes.start : indexes.stop]:
            point = points.get(register)
            if point is None and register in self._profile.spares:
                values.append(bytes(self.width.size))
            elif point is None or point.bank is not self._bank or not point.readable:
                raise Refused(Code.ILLEGAL_ADDRESS)
            else:
                values.append(
                    raw(point)
                    if point.span == 1
                    else self._on_wire(point, raw(point))[_word(point, register)]
                )
        return values

    def put(self, values: Mapping[int, bytes]) -> Stored:
        changes: dict[Point, bytearray] = {}
        for index, value in values.items():
            register = self.registers[index]
            point = self._profile.by_register.get(register)
            if point is None or point.bank is not self._bank or not point.writable:
                raise Refused(Code.ILLEGAL_ADDRESS)
            whole = changes.setdefault(point, bytearray(self._on_wire(point, self._memory.raw(point))))
            whole[slice(None) if point.span == 1 else _word(point, register)] = value
        return {point: self._on_wire(point, bytes(whole)) for point, whole in changes.items()}

    def _on_wire(self, point: Point, raw: bytes) -> bytes:
        """It also leads back: each word order is its own inverse."""
        return self._pair.arrange(raw) if point.type.wide and point.span == 2 else raw


class TypedBank(PointBank):
    """The registers of one width in a profile with typed numbering. A read that mixes widths is refused."""

    def __init__(self, profile: Profile, memory: Memory, bank: Bank, width: Width) -> None:
        super().__init__(profile, memory, bank, 0, width)

    def covers(self, register: int) -> bool:
        point = self._profile.by_register.get(register)
        return point is not None and point.bank is self._bank


def _word(point: Point, register: int) -> slice:
    return slice(2 * (register - point.register), 2 * (register - point.register) + 2)
