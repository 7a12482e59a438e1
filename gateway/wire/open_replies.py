"""Finding the reply to a function whose lengths are not known here. Only where the bytes end shows it."""

from pymodbus.framer import FramerAscii, FramerRTU

from gateway.wire.framing import ASCII_FRAME, Frame, Framing
from gateway.wire.requests import Request

_SHORTEST_RTU = 4


def find_open_reply(framing: Framing, buffer: bytes, address: int, request: Request) -> Frame | None:
    """Call it once the line has fallen quiet: in RTU, a frame that ends in zero is sound without it too."""
    if framing is Framing.ASCII:
        for match in ASCII_FRAME.finditer(buffer):
            body = bytes.fromhex(match[1].decode())
            sound = FramerAscii.check_LRC(body[:-1], body[-1])
            if sound and body[0] == address and request.answered_by(body[1:-1]):
                return Frame(address, body[1:-1], *match.span())
        return None
    for start in range(len(buffer) - _SHORTEST_RTU + 1):
        pdu = buffer[start + 1 : -2]
        likely = buffer[start] == address and request.answered_by(pdu)
        if likely and FramerRTU.check_CRC(buffer[start:-2], int.from_bytes(buffer[-2:])):
            return Frame(address, pdu, start, len(buffer))
    return None
