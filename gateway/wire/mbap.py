"""Modbus TCP frames: a header with a transaction id and a unit, then the PDU. Alike in both directions."""

import struct
from typing import NamedTuple

_HEADER = struct.Struct(">HHHB")
_LONGEST_PDU = 257
"""Four more than the standard allows: a serial meter's byte count can be 255."""


class NotModbus(ValueError):
    """The header is not one of Modbus TCP, and there is no way to find the next frame."""


class Message(NamedTuple):
    transaction: int
    unit: int
    pdu: bytes

    def frame(self) -> bytes:
        return _HEADER.pack(self.transaction, 0, 1 + len(self.pdu), self.unit) + self.pdu


def first_message(buffer: bytes) -> tuple[Message, int] | None:
    """The message that the buffer begins with, and where it ends. None while it is still arriving."""
    if len(buffer) < _HEADER.size:
        return None
    transaction, protocol, length, unit = _HEADER.unpack_from(buffer)
    if protocol or not 1 <= length - 1 <= _LONGEST_PDU:
        raise NotModbus(f"{buffer[: _HEADER.size].hex(' ').upper()} is no Modbus TCP header")
    end = _HEADER.size + length - 1
    return (Message(transaction, unit, buffer[_HEADER.size : end]), end) if end <= len(buffer) else None
