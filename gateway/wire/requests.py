"""Requests to a meter. Each knows which replies could answer it.

Addresses here are as sent on the wire. A PDU is the function code and its data, without the
meter's address or a checksum.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field

READ_BITS = 1
READ_INPUT_BITS = 2
READ_REGISTERS = 3
READ_INPUTS = 4
WRITE_BIT = 5
WRITE_REGISTER = 6
READ_STATUS = 7
WRITE_BITS = 15
WRITE_REGISTERS = 16

BROADCAST = 0
_EXCEPTION = 0x80
_LONGEST_PDU = 253
_DESCRIBED = {
    READ_BITS: "read bits",
    READ_INPUT_BITS: "read input bits",
    READ_REGISTERS: "read registers",
    READ_INPUTS: "read registers",
    WRITE_BITS: "write bits",
    WRITE_REGISTERS: "write registers",
}


@dataclass(frozen=True, slots=True)
class Request:
    """Two requests are equal when they put the same bytes on the wire."""

    pdu: bytes
    sizes: frozenset[int] = field(default=frozenset(), compare=False)
    """For a read: how many data bytes its reply may carry."""
    confirmation: bytes = field(default=b"", compare=False)
    """For a write: its reply, to the byte."""
    exclusive: bool = field(default=False, compare=False)
    """Asking changes the meter, so even an earlier copy's reply must not pass for this one's."""
    may_be_refused: bool = field(default=False, compare=False)
    """It asks whether the meter has a register at all, so an exception is not counted as a fault."""

    @property
    def function(self) -> int:
        return self.pdu[0]

    @property
    def open_ended(self) -> bool:
        """Whether nothing is known of its reply but the function code."""
        return not (self.sizes or self.confirmation)

    @property
    def longest_reply(self) -> int:
        """Length of the longest PDU that could answer."""
        return _LONGEST_PDU if self.open_ended else len(self.confirmation) or 2 + max(self.sizes)

    def answered_by(self, reply: bytes) -> bool:
        """Whether a reply has a shape that this request could produce."""
        function = self.pdu[0]
        if is_exception(reply):
            # The Totalflow Enron manual gives the flag both as +128 and as +127.
            return reply[0] - function in (_EXCEPTION, _EXCEPTION - 1)
        if self.confirmation:
            return reply == self.confirmation
        return reply[0] == function and (self.open_ended or len(reply_data(reply)) in self.sizes)

    def reply_length(self, function: int, first_byte: int) -> int | None:
        """The length of a normal reply's PDU that starts with these two bytes, if it could answer."""
        if function != self.function or self.open_ended:
            return None
        if function > READ_INPUTS:
            return len(self.confirmation) or 2
        return 2 + first_byte if first_byte in self.sizes else None

    def resembles(self, other: "Request") -> bool:
        """Whether one normal reply could answer both."""
        if self.confirmation:
            return self.confirmation == other.confirmation
        return self.function == other.function and (self.open_ended or not self.sizes.isdisjoint(other.sizes))


def is_exception(reply: bytes) -> bool:
    return reply[0] >= _EXCEPTION and len(reply) == 2


def is_whole_reply(reply: bytes) -> bool:
    """Whether a PDU is as long as its own content says."""
    return len(reply) >= 2 and len(reply) in reply_lengths(reply[0], reply[1])


def reply_lengths(function: int, first_byte: int) -> tuple[int, ...]:
    """The possible lengths of a reply PDU that starts with these two bytes; none if it is no reply."""
    if function in (READ_BITS, READ_INPUT_BITS, READ_REGISTERS, READ_INPUTS):
        return (2 + first_byte,)
    if function == READ_STATUS or _EXCEPTION <= function <= _EXCEPTION + WRITE_REGISTERS:
        return (2,)
    if function == WRITE_REGISTER:
        return (9, 7, 6, 5)  # A register of six bytes, four, three or two.
    return (5,) if function in (WRITE_BIT, WRITE_BITS, WRITE_REGISTERS) else ()


def reply_data(reply: bytes) -> bytes:
    """The data of a normal reply, without its function code or byte count."""
    return reply[2:] if reply[0] <= READ_INPUTS else reply[1:]


def read(
    function: int, address: int, quantity: int, sizes: Iterable[int], *, exclusive: bool = False
) -> Request:
    """Any read. The sizes are the caller's to give: a register may be two bytes, four, or a record."""
    return Request(struct.pack(">BHH", function, address, quantity), frozenset(sizes), exclusive=exclusive)


def read_status() -> Request:
    return Request(bytes([READ_STATUS]), frozenset([1]))


def any_other(pdu: bytes) -> Request:
    """A host's request, of a function that is not known here."""
    return Request(pdu, exclusive=True)


def write_bit(address: int, on: bool) -> Request:
    pdu = struct.pack(">BHH", WRITE_BIT, address, 0xFF00 if on else 0)
    return Request(pdu, confirmation=pdu, exclusive=True)


def write_register(address: int, data: bytes) -> Request:
    """Function 6, with four data bytes for a four-byte register."""
    pdu = struct.pack(">BH", WRITE_REGISTER, address) + data
    return Request(pdu, confirmation=pdu, exclusive=True)


def write_registers(address: int, quantity: int, data: bytes) -> Request:
    head = struct.pack(">BHH", WRITE_REGISTERS, address, quantity)
    return Request(head + bytes([len(data)]) + data, confirmation=head, exclusive=True)


def describe_request(pdu: bytes) -> str:
    if pdu[0] == READ_STATUS:
        return "read status"
    if pdu[0] not in (*_DESCRIBED, WRITE_BIT, WRITE_REGISTER):
        return f"function {pdu[0]}"
    function, address, second = struct.unpack_from(">BHH", pdu)
    if function == WRITE_BIT:
        return f"write bit {address} {'on' if second else 'off'}"
    if function == WRITE_REGISTER:
        return f"write register {address}"
    return f"{_DESCRIBED[function]} at {address}, quantity {second}"


def describe_reply(pdu: bytes) -> str:
    if is_exception(pdu):
        return f"exception {pdu[1]}"
    if pdu[0] in (WRITE_BIT, WRITE_REGISTER, WRITE_BITS, WRITE_REGISTERS):
        return "write confirmed"
    return f"{len(reply_data(pdu))} data bytes"
