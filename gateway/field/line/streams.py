"""A port's bytes as frames: what goes out for a request, and the sound replies in what comes back."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from gateway.field.line.echo import Echo
from gateway.wire import telnet
from gateway.wire.errors import CutOff, Garbled
from gateway.wire.framing import Frame, Framing, find_reply
from gateway.wire.mbap import NotModbus, first_message
from gateway.wire.open_replies import find_open_reply
from gateway.wire.requests import Request, is_whole_reply

_LONGEST_FRAME = 530
_SHORTEST_CUT = 6


class Reply(NamedTuple):
    """A frame with a good checksum, from any address. `data` is its bytes as they came."""

    address: int
    pdu: bytes
    data: bytes
    """The whole frame."""
    for_earlier: bool = False
    """Its transaction id is not the latest request's."""


class Stream(Protocol):
    """One kind of framing, with what it has heard since the last request."""

    rest: bytes
    """What has come since the request, and is no frame."""
    begun: bool
    """Whether that ends in what looks like the start of one."""

    def send(self, address: int, request: Request, now: float) -> bytes:
        """The request's frame."""

    def receive(self, data: bytes, now: float, *, waiting: bool) -> Iterator[Reply]:
        """`waiting`: the latest request is still under way. Raises NotModbus."""

    def fell_quiet(self) -> Iterator[Reply]:
        """A reply of unknown length, which only a pause ends."""

    def fault(self) -> Garbled:
        """What is wrong with `rest`."""


class SerialStream:
    """RTU or ASCII. `on_echo` is given each echo of our own that is stripped."""

    def __init__(self, framing: Framing, echo: Echo, on_echo: Callable[[bytes], None]) -> None:
        self.rest = b""
        self.begun = False
        self._framing = framing
        self._echo = echo
        self._on_echo = on_echo
        self._searched = 0
        self._asked: tuple[int, Request] | None = None

    def send(self, address: int, request: Request, now: float) -> bytes:
        frame = self._framing.frame(address, request.pdu)
        self.rest, self.begun, self._searched, self._asked = b"", False, 0, (address, request)
        self._echo.sending(frame, request, now)
        return frame

    def receive(self, data: bytes, now: float, *, waiting: bool) -> Iterator[Reply]:
        self._asked = self._asked if waiting else None
        self.rest += data
        if (stripped := self._echo.strip(self.rest, now)) is None:
            return
        if len(stripped) < len(self.rest):
            self._on_echo(self._echo.frame)
            self._searched = 0
        self.rest = stripped
        while isinstance(found := find_reply(self._framing, self.rest, self._awaited, self._searched), Frame):
            yield self._take(found)
        self.rest, self.begun = self.rest[-_LONGEST_FRAME:], found.begun
        if self._framing is Framing.ASCII:
            self.rest = self.rest.lstrip(b"\n")  # The end of a frame that was taken at its CR.
        self._searched = 0 if found.begun else len(self.rest)

    def fell_quiet(self) -> Iterator[Reply]:
        if self._asked and (found := find_open_reply(self._framing, self.rest, *self._asked)):
            yield self._take(found)

    def fault(self) -> Garbled:
        plain = telnet.unescaped(self.rest)
        if len(plain) < len(self.rest) and isinstance(find_reply(self._framing, plain, self._awaited), Frame):
            return Garbled(
                "the reply has telnet's escapes in it: the terminal server is in telnet mode", telnet.CURE
            )
        if self.begun and len(self.rest) > _SHORTEST_CUT:
            return CutOff(len(self.rest), self._framing.data_bytes(len(self.rest)))
        return Garbled("bytes came, but no frame with a good checksum")

    def _take(self, found: Frame) -> Reply:
        data, self.rest, self._searched = self.rest[found.start : found.end], self.rest[found.end :], 0
        return Reply(found.address, found.pdu, data)

    def _awaited(self, address: int, function: int, first: int) -> int | None:
        if self._asked is None or address != self._asked[0]:
            return None
        return self._asked[1].reply_length(function, first)


class TcpStream:
    """Modbus TCP. A frame that has begun is kept over the next request, since only lengths part frames."""

    def __init__(self) -> None:
        self.rest = b""
        self.begun = False
        self._transaction = 0
        self._any_shape = False

    def send(self, address: int, request: Request, now: float) -> bytes:
        self._transaction, self._any_shape = (self._transaction + 1) % 65536, request.open_ended
        return Framing.TCP.frame(address, request.pdu, self._transaction)

    def receive(self, data: bytes, now: float, *, waiting: bool) -> Iterator[Reply]:
        self.rest += data
        while found := first_message(self.rest):
            message, end = found
            frame, self.rest = self.rest[:end], self.rest[end:]
            current = message.transaction == self._transaction
            if is_whole_reply(message.pdu) or (current and self._any_shape):
                yield Reply(message.unit, message.pdu, frame, not current)
            elif current:
                raise NotModbus(f"the reply {message.pdu[:8].hex(' ').upper()} is not as long as it says")
        self.begun = bool(self.rest)

    def fell_quiet(self) -> Iterator[Reply]:
        yield from ()

    def fault(self) -> Garbled:
        return CutOff(len(self.rest), Framing.TCP.data_bytes(len(self.rest)))
