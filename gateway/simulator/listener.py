"""Finding requests in the bytes that a master sends, by their content and never by pauses."""

import re
from collections.abc import Iterator

from gateway.wire.framing import Framing

_ASCII_FRAME = re.compile(rb":((?:[0-9A-Fa-f]{2}){3,260})\r\n")
_LONGEST_FRAME = 524
_SHORTEST_RTU = 4
# Function 6 carries a word, a TLP, a 32-bit value or a six-byte time.
_PDU_LENGTHS = {1: (5,), 2: (5,), 3: (5,), 4: (5,), 5: (5,), 6: (5, 6, 7, 9), 7: (1,)}
_COUNTED = (15, 16)


class Listener:
    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._buffer = b""
        self.transaction = 0
        """Of the latest Modbus TCP request."""

    def feed(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """The address and PDU of each sound request that these bytes complete. Noise is passed over."""
        self._buffer += data
        find = {Framing.RTU: self._find_rtu, Framing.ASCII: self._find_ascii}.get(
            self._framing, self._find_tcp
        )
        while found := find(len(data)):
            address, pdu, end = found
            self._buffer = self._buffer[end:]
            yield address, pdu
        self._buffer = self._buffer[-_LONGEST_FRAME:]

    def _find_tcp(self, _fresh: int) -> tuple[int, bytes, int] | None:
        buffer, end = self._buffer, 6 + int.from_bytes(self._buffer[4:6])
        if len(buffer) >= 6 and (any(buffer[2:5]) or end < 8):
            self._buffer = b""  # It is not Modbus TCP.
        elif len(buffer) >= max(end, 8):
            self.transaction = int.from_bytes(buffer[:2])
            return buffer[6], buffer[7:end], end
        return None

    def _find_ascii(self, _fresh: int) -> tuple[int, bytes, int] | None:
        for match in _ASCII_FRAME.finditer(self._buffer):
            body = bytes.fromhex(match[1].decode())
            if sum(body) % 256 == 0:
                return body[0], body[1:-1], match.end()
        return None

    def _find_rtu(self, fresh: int) -> tuple[int, bytes, int] | None:
        buffer = self._buffer
        for start in range(len(buffer) - _SHORTEST_RTU + 1):
            for length in self._lengths(start, fresh):
                end = start + length + 3
                pdu = buffer[start + 1 : end - 2]
                if end <= len(buffer) and Framing.RTU.frame(buffer[start], pdu) == buffer[start:end]:
                    return buffer[start], pdu, end
        return None

    def _lengths(self, start: int, fresh: int) -> tuple[int, ...]:
        buffer = self._buffer
        function = buffer[start + 1]
        if function in _COUNTED:
            return (6 + buffer[start + 6],) if start + 6 < len(buffer) else ()
        rest = len(buffer) - start - 3
        if lengths := _PDU_LENGTHS.get(function):
            # A frame still passes its CRC with a zero after it, such as a broadcast's address, and one
            # that ends in zero passes without it. Only where the bytes end tells the two apart.
            return (rest, *lengths) if rest in lengths else lengths
        # An unknown function has no known length. It counts if it is all that waits, or all that just came.
        whole = 0 < function < 0x80 and start in (0, len(buffer) - fresh)
        return (rest,) if whole else ()
