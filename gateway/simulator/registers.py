"""A meter's address space: which function and wire address reach which area.

Addresses and widths are worked out here from the manuals, apart from the master's `Addressing`.
"""

import struct

from gateway.profiles.points import Bank
from gateway.profiles.profile import Profile
from gateway.simulator.archives import Archive, EventQueue, SequenceLog
from gateway.simulator.areas import WORD, Area, PointBank, Stored, TypedBank, Width
from gateway.simulator.memory import Memory
from gateway.wire import requests
from gateway.wire.errors import Code, Refused
from gateway.wire.word_order import WordOrder

_ON, _OFF = b"\xff\x00", b"\x00\x00"


class Registers:
    def __init__(self, profile: Profile, memory: Memory, archives: list[Archive], rp16: int) -> None:
        dialect = self._dialect = profile.dialect
        self.refused: set[int] = set()
        self.offset = dialect.address_offset + (dialect.zero_bias if rp16 & 64 else 0)
        self.wide = Width(4, 2 if rp16 & 3 else 1, WordOrder.CDAB if rp16 & 2 else dialect.word_order)
        """How a long or a float lies on the wire."""
        self.booleans = PointBank(profile, memory, Bank.BOOLEANS, dialect.boolean_base, Width(1))
        self.banks: list[PointBank]
        if dialect.numbering == "typed":
            self.booleans = TypedBank(profile, memory, Bank.TYPED_BITS, Width(1))
            self.banks = [
                TypedBank(profile, memory, Bank.TYPED_NARROW, WORD),
                TypedBank(profile, memory, Bank.TYPED_WIDE, self.wide),
            ]
        elif dialect.numbering == "words":
            self.banks = [PointBank(profile, memory, Bank.WORDS, Bank.WORDS.first, WORD)]
        else:
            self.banks = [
                PointBank(profile, memory, Bank.INTEGERS, dialect.integer_base, WORD),
                PointBank(profile, memory, Bank.LONGS, dialect.long_base, self.wide),
                PointBank(profile, memory, Bank.FLOATS, dialect.float_base, self.wide),
            ]
        self.areas: list[Area] = (
            [*archives, *self.banks] if dialect.numbering == "typed" else [*self.banks, *archives]
        )
        """Where two overlap, the earlier one answers."""
        self.queue = next((archive for archive in archives if isinstance(archive, EventQueue)), None)
        for archive in archives:
            if isinstance(archive, SequenceLog) and archive.log.rp16_pairs:
                archive.step = self.wide.addresses

    def read(self, pdu: bytes, limit: int) -> bytes:
        """The data for a read request."""
        bits = pdu[0] == requests.READ_BITS and bool(self.booleans.registers)
        if not bits and pdu[0] != self._dialect.read_function:
            raise Refused(Code.ILLEGAL_FUNCTION)
        if len(pdu) != 5:
            raise Refused(Code.ILLEGAL_VALUE)
        address, quantity = struct.unpack_from(">HH", pdu, 1)
        register = address - self.offset
        if bits:
            states = self._find([self.booleans], register, quantity).read(register, quantity, limit * 8)
            word = sum(state << bit for bit, state in enumerate(states))
            return word.to_bytes((quantity + 7) // 8, "little")
        area = self._find(self.areas, register, quantity)
        if quantity > self._dialect.max_quantity and not isinstance(area, Archive):
            raise Refused(Code.ILLEGAL_VALUE)
        return area.read(register, quantity, limit)

    def write(self, pdu: bytes, limit: int) -> Stored:
        """Takes a write request, and gives the points that it sets."""
        function = pdu[0]
        if function not in self._dialect.write_functions and not (
            function == requests.WRITE_BIT and self.queue
        ):
            raise Refused(Code.ILLEGAL_FUNCTION)
        register = int.from_bytes(pdu[1:3]) - self.offset
        if function == requests.WRITE_BIT:
            return self._write_bit(register, pdu[3:])
        quantity, data = 1, pdu[3:]
        if function == requests.WRITE_REGISTERS:
            quantity, data = int.from_bytes(pdu[3:5]), pdu[6:]
            if len(pdu) < 6 or not len(data) == pdu[5] <= limit or quantity > self._dialect.max_quantity:
                raise Refused(Code.ILLEGAL_VALUE)
        return self._find(self.areas, register, quantity).write(register, quantity, data)

    def _write_bit(self, register: int, state: bytes) -> Stored:
        if state not in (_ON, _OFF):
            raise Refused(Code.ILLEGAL_VALUE)
        if self.queue and self.queue.covers(register):
            if state == _ON:
                self.queue.acknowledge()
            return {}
        return self._find([self.booleans], register, 1).write(register, 1, bytes([state == _ON]))

    def _find(self, areas: list[Area], register: int, quantity: int) -> Area:
        for area in areas:
            if area.covers(register):
                if self.refused and not self.refused.isdisjoint(area.numbers(register, quantity)):
                    break
                return area
        raise Refused(Code.ILLEGAL_ADDRESS)
