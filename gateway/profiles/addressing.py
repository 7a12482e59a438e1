"""Where a point is on the serial line, given the dialect and how the meter's rp16 is set."""

from dataclasses import dataclass

from gateway.profiles.dialect import Dialect
from gateway.profiles.points import Bank, Point
from gateway.wire.word_order import WordOrder

RP16_MODES = (0, 1, 2, 64, 65, 66)
_ZERO_BIAS = 64
_RADIO_SELECT = 3071


@dataclass(frozen=True, slots=True)
class Addressing:
    dialect: Dialect
    rp16: int = 0

    @property
    def pairs(self) -> bool:
        """Whether a long or a float is two 16-bit registers, not one of four bytes."""
        return self.rp16 % _ZERO_BIAS != 0

    @property
    def order(self) -> WordOrder:
        return WordOrder.CDAB if self.rp16 % _ZERO_BIAS == 2 else self.dialect.word_order

    @property
    def offset(self) -> int:
        """What to add to any register number to get its wire address."""
        return self.dialect.address_offset + (self.dialect.zero_bias if self.rp16 >= _ZERO_BIAS else 0)

    def base(self, bank: Bank) -> int:
        """Where this meter keeps a bank; 0 when it is disabled."""
        match bank:
            case Bank.BOOLEANS:
                return self.dialect.boolean_base
            case Bank.INTEGERS:
                return self.dialect.integer_base
            case Bank.LONGS:
                return self.dialect.long_base
            case Bank.FLOATS:
                return self.dialect.float_base
            case _:
                return 1

    def step(self, bank: Bank) -> int:
        """Wire addresses for each register number of a bank."""
        return 2 if self.pairs and bank in (Bank.LONGS, Bank.FLOATS) else 1

    def address(self, bank: Bank, register: int) -> int:
        if bank.typed:
            return register + self.offset
        register -= sum(missing < register for missing in self._unpaired(bank))
        return self.base(bank) + self.step(bank) * (register - bank.first) + self.offset

    @property
    def radio_select(self) -> int:
        """Where a broadcast names the radio group that is to wake."""
        return self.address(Bank.INTEGERS, _RADIO_SELECT)

    def reaches(self, bank: Bank, register: int) -> bool:
        """Whether a meter that is set like this has an address for the register."""
        if bank.typed:
            return 0 <= register + self.offset <= bank.last
        return self.base(bank) != 0 and register not in self._unpaired(bank)

    def _unpaired(self, bank: Bank) -> tuple[int, ...]:
        return self.dialect.unpaired_floats if self.pairs and bank is Bank.FLOATS else ()

    def from_wire(self, point: Point, data: bytes) -> bytes:
        """A point's bytes as received, made big-endian."""
        return self.order.arrange(data) if point.type.wide else data

    to_wire = from_wire
