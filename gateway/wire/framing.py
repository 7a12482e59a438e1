"""RTU and ASCII frames: building them, and finding replies in a stream that may hold noise.

Replies are framed by their content, never by pauses: radios and terminal servers keep no timing.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from pymodbus.framer import FramerAscii, FramerRTU
from pymodbus.pdu import DecodePDU

from gateway.wire.mbap import Message
from gateway.wire.requests import is_whole_reply, reply_lengths

_RTU = FramerRTU(DecodePDU(False))
_ASCII = FramerAscii(DecodePDU(False))
ASCII_FRAME = re.compile(rb":((?:[0-9A-Fa-f]{2}){3,260})\r\n?")  # Some meters end with CR alone.
_ASCII_START = re.compile(rb":[0-9A-Fa-f]{0,520}\Z")
_RTU_FUNCTION = re.compile(b"[%s]" % re.escape(bytes(code for code in range(256) if reply_lengths(code, 0))))
_SHORTEST_RTU, _LONGEST_RTU = 5, 260


class Framing(StrEnum):
    RTU = "rtu"
    ASCII = "ascii"
    TCP = "tcp"

    def frame(self, address: int, pdu: bytes, transaction: int = 0) -> bytes:
        if self is Framing.TCP:
            return Message(transaction, address, pdu).frame()
        return (_RTU if self is Framing.RTU else _ASCII).encode(pdu, address, 0)

    def frame_size(self, pdu_size: int) -> int:
        """Characters on the wire for a PDU of this length."""
        if self is Framing.ASCII:
            return 2 * pdu_size + 7
        return pdu_size + (3 if self is Framing.RTU else 7)

    def data_bytes(self, frame_size: int) -> int:
        """How many a read's reply of so many characters carries."""
        return (frame_size - self.frame_size(2)) // (self.frame_size(1) - self.frame_size(0))

    def show(self, frame: bytes) -> str:
        """A frame as a technician would write it down."""
        if self is not Framing.ASCII:
            return frame.hex(" ").upper()
        return frame.rstrip(b"\r\n").decode("latin-1").encode("unicode_escape").decode()


SERIAL_FRAMINGS = (Framing.RTU, Framing.ASCII)


@dataclass(frozen=True, slots=True)
class Frame:
    """A reply with a good checksum, and where it lay in the buffer."""

    address: int
    pdu: bytes
    start: int
    end: int


@dataclass(frozen=True, slots=True)
class Incomplete:
    """No frame yet. `begun`: the buffer ends in what looks like the start of one."""

    begun: bool


Awaited = Callable[[int, int, int], int | None]
"""The length of the expected reply's PDU, if it starts with this address, function and next byte."""


def find_reply(framing: Framing, buffer: bytes, awaited: Awaited, searched: int = 0) -> Frame | Incomplete:
    """The first sound reply in the buffer, skipping whatever lies before it.

    `searched`: no frame ends within this many bytes, so a babbling line is not checksummed over and over.
    """
    return _find_rtu(buffer, awaited, searched) if framing is Framing.RTU else _find_ascii(buffer)


def _find_rtu(buffer: bytes, awaited: Awaited, searched: int) -> Frame | Incomplete:
    size = len(buffer)
    for match in _RTU_FUNCTION.finditer(buffer, max(1, searched - _LONGEST_RTU), size - 1):
        start = match.start() - 1
        address, function, first = buffer[start : start + 3]
        expected = awaited(address, function, first)
        for length in (expected,) if expected else reply_lengths(function, first):
            end = start + length + 3
            if end > size:
                # Look no further: the data of a reply still arriving could imitate a short frame.
                if expected:
                    return Incomplete(begun=True)
            elif end > searched and FramerRTU.check_CRC(
                buffer[start : end - 2], int.from_bytes(buffer[end - 2 : end])
            ):
                return Frame(address, buffer[start + 1 : end - 2], start, end)
    return Incomplete(begun=0 < size < _SHORTEST_RTU)


def _find_ascii(buffer: bytes) -> Frame | Incomplete:
    for match in ASCII_FRAME.finditer(buffer):
        body = bytes.fromhex(match[1].decode())
        if FramerAscii.check_LRC(body[:-1], body[-1]) and is_whole_reply(body[1:-1]):
            return Frame(body[0], body[1:-1], match.start(), match.end())
    return Incomplete(begun=_ASCII_START.search(buffer) is not None)
