"""What the function code tells of another master's request: its length, and whether it only reads."""

import struct

from gateway.wire.requests import (
    READ_BITS,
    READ_INPUT_BITS,
    READ_INPUTS,
    READ_REGISTERS,
    READ_STATUS,
    WRITE_BIT,
    WRITE_BITS,
    WRITE_REGISTER,
    WRITE_REGISTERS,
)

BIT_READS = (READ_BITS, READ_INPUT_BITS)
REGISTER_READS = (READ_REGISTERS, READ_INPUTS)
WRITES = (WRITE_BIT, WRITE_REGISTER, WRITE_BITS, WRITE_REGISTERS)

_OTHER_READS = (READ_STATUS, 11, 12, 17, 20, 24)
"""Status, event counter, event log, server id, file record and FIFO queue."""
_READ_IDENTIFICATION = bytes([43, 14])
_LENGTHS: dict[int, tuple[int, ...]] = {
    **dict.fromkeys((*BIT_READS, *REGISTER_READS, WRITE_BIT), (5,)),
    WRITE_REGISTER: (9, 7, 6, 5),  # A register of six bytes, four, three or two.
    READ_STATUS: (1,),
}
_COUNTED_HEAD = 6
SIZED = (*_LENGTHS, WRITE_BITS, WRITE_REGISTERS)
"""The functions for which `request_lengths` has an answer."""


def request_lengths(start: bytes) -> tuple[int, ...]:
    """The possible lengths of a request PDU that starts so, longest first. Empty for an unknown function."""
    if start[0] in (WRITE_BITS, WRITE_REGISTERS):
        return (_COUNTED_HEAD + sum(start[_COUNTED_HEAD - 1 : _COUNTED_HEAD]),)
    return _LENGTHS.get(start[0], ())


def is_request(pdu: bytes) -> bool:
    """Whether a whole PDU could be a request."""
    return 0 < pdu[0] < 0x80 and len(pdu) in (request_lengths(pdu) or (len(pdu),))


def is_read(pdu: bytes) -> bool:
    return pdu[0] in (*BIT_READS, *REGISTER_READS, *_OTHER_READS) or pdu.startswith(_READ_IDENTIFICATION)


def span(pdu: bytes) -> range | None:
    """The wire addresses that a read or write names. An archive's quantity is an index, and no count."""
    if pdu[0] not in (*BIT_READS, *REGISTER_READS, *WRITES):
        return None
    address, quantity = struct.unpack_from(">HH", pdu, 1)
    return range(address, address + (1 if pdu[0] in (WRITE_BIT, WRITE_REGISTER) else quantity))


def written(pdu: bytes) -> bytes:
    """The data that a write carries."""
    return pdu[_COUNTED_HEAD:] if pdu[0] in (WRITE_BITS, WRITE_REGISTERS) else pdu[3:]
