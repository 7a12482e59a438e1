"""Finding a master's requests in what a slave hears: requests, other slaves' replies, and noise.

Radios and terminal servers keep no timing, so frames are found by their content. A pause only settles
what the content leaves open: an unknown function's length, or a start that turns out to be noise.
No I/O; the time is handed in.
"""

import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pymodbus.framer import FramerAscii, FramerRTU

from gateway.wire import functions, mbap
from gateway.wire.framing import ASCII_FRAME, Framing
from gateway.wire.requests import WRITE_REGISTER, reply_lengths

_SIZED = re.compile(b"[%s]" % re.escape(bytes(functions.SIZED)))
_SHORTEST_RTU, _LONGEST_RTU, _LONGEST_ASCII = 4, 264, 523
_MOST_AT_ONCE = 1100
"""Of a flood only the end is searched: a serial master awaits only its last request's reply."""
_ENVELOPE = 3
"""An RTU frame's address and CRC."""

Width = Callable[[int, int], int | None]
"""The bytes in a register, by the slave's address and the register's, where that is known."""


class Heard(NamedTuple):
    """A frame with a good checksum."""

    address: int
    pdu: bytes
    frame: bytes
    is_request: bool
    time: float
    """When its last byte came."""
    transaction: int = 0


class RequestStream(ABC):
    """Feed it bytes as they come, and call `pause` when some are `pending` and the line has fallen quiet."""

    def __init__(self) -> None:
        self.on_noise: Callable[[bytes], None] = lambda data: None
        self._buffer = b""

    @property
    def pending(self) -> bool:
        return False

    @abstractmethod
    def feed(self, data: bytes, now: float) -> Iterator[Heard]: ...

    def pause(self) -> Iterator[Heard]:
        return iter(())

    @abstractmethod
    def frame(self, request: Heard, reply: bytes) -> bytes:
        """A reply as it goes on the wire."""

    def _take(self, start: int, end: int) -> bytes:
        """Cut these bytes out. What lay before them was noise."""
        noise, taken, self._buffer = self._buffer[:start], self._buffer[start:end], self._buffer[end:]
        if noise:
            self.on_noise(noise)
        return taken


class TcpRequests(RequestStream):
    def feed(self, data: bytes, now: float) -> Iterator[Heard]:
        """Raises NotModbus."""
        self._buffer += data
        while found := mbap.first_message(self._buffer):
            (transaction, unit, pdu), end = found
            yield Heard(unit, pdu, self._take(0, end), functions.is_request(pdu), now, transaction)

    def frame(self, request: Heard, reply: bytes) -> bytes:
        return mbap.Message(request.transaction, request.address, reply).frame()


class AsciiRequests(RequestStream):
    _after_cr = False
    """A frame counts from its CR on. The LF may come later, and is then no noise."""

    def feed(self, data: bytes, now: float) -> Iterator[Heard]:
        self._buffer += data.removeprefix(b"\n") if self._after_cr else data
        self._after_cr = data.endswith(b"\r")
        self._drop_all_but(_MOST_AT_ONCE)
        at = 0
        while match := ASCII_FRAME.search(self._buffer, at):
            body, at = bytes.fromhex(match[1].decode()), match.end()
            if FramerAscii.check_LRC(body[:-1], body[-1]):
                pdu, at = body[1:-1], 0
                yield Heard(body[0], pdu, self._take(*match.span()), functions.is_request(pdu), now)
        _, colon, begun = self._buffer[-_LONGEST_ASCII:].rpartition(b":")
        self._drop_all_but(1 + len(begun) if colon and b"\n" not in begun else 0)

    def frame(self, request: Heard, reply: bytes) -> bytes:
        return Framing.ASCII.frame(request.address, reply)

    def _drop_all_but(self, kept: int) -> None:
        dropped = max(0, len(self._buffer) - kept)
        self._take(dropped, dropped)


class RtuRequests(RequestStream):
    """Another slave's reply is passed over whole, since its data could imitate a request."""

    def __init__(self, ours: Callable[[int], bool], width: Width = lambda *_: None) -> None:
        super().__init__()
        self._ours = ours
        self._width = width
        self._starts = {0}
        """Where in the buffer a frame would begin: after another frame, or after a pause."""
        self._arrivals: deque[tuple[int, float]] = deque()
        """Where in the buffer each piece ends, and when it came."""
        self._asked = b""
        """The address and function of the last request, if another slave is to answer it."""

    @property
    def pending(self) -> bool:
        return bool(self._buffer) or not self._starts

    def feed(self, data: bytes, now: float) -> Iterator[Heard]:
        self._buffer += data
        self._arrivals.append((len(self._buffer), now))
        self._drop(len(self._buffer) - _MOST_AT_ONCE)
        return self._frames(quiet=False)

    def pause(self) -> Iterator[Heard]:
        yield from self._frames(quiet=True)
        self._starts.add(len(self._buffer))

    def frame(self, request: Heard, reply: bytes) -> bytes:
        return Framing.RTU.frame(request.address, reply)

    def _frames(self, *, quiet: bool) -> Iterator[Heard]:
        while found := self._find(quiet):
            start, end, is_request = found
            time = next(moment for until, moment in self._arrivals if until >= end)
            frame = self._take(start, end)
            self._starts.add(end)
            self._asked = frame[:2] if is_request and frame[0] and not self._ours(frame[0]) else b""
            self._shift(end)
            yield Heard(frame[0], frame[1:-2], frame, is_request, time)

    def _find(self, quiet: bool) -> tuple[int, int, bool] | None:
        """The first frame's start and end, and whether it is a request. Drops what can be part of none."""
        size = len(self._buffer)
        begun, blocked = max(0, size - 1), False
        likely = {match.start() - 1 for match in _SIZED.finditer(self._buffer, 1)}
        for start in sorted(at for at in likely | self._starts if at < size - 1):
            if blocked and start not in self._starts:
                continue
            blocked = False
            for length, is_request in self._shapes(start, quiet):
                end = start + length + _ENVELOPE
                if end > size:
                    begun = min(begun, start)
                    if not quiet:
                        blocked = True
                        break
                    blocked |= self._is_awaited(start) and not is_request
                elif FramerRTU.check_CRC(
                    self._buffer[start : end - 2], int.from_bytes(self._buffer[end - 2 : end])
                ):
                    return start, end, is_request
        self._drop(begun)
        return None

    def _shapes(self, start: int, quiet: bool) -> list[tuple[int, bool]]:
        """Each PDU length that a frame from here could have, and whether as a request. Likeliest first.

        A frame still passes its CRC with a zero after it, and one that ends in zero passes without it.
        So the order matters, and a less likely length is tried only once a likelier one has failed.
        """
        address, head = self._buffer[start], self._buffer[start + 1 : start + 7]
        awaited, aligned = self._is_awaited(start), start in self._starts
        lengths = functions.request_lengths(head)
        if head[0] == WRITE_REGISTER and (width := self._width(address, int.from_bytes(head[1:3]))):
            lengths = (3 + width, *lengths)
        asks = [(length, True) for length in lengths]
        answers = []
        if awaited or aligned:
            answers = [(length, False) for length in reply_lengths(head[0], sum(head[1:2]))]
        if not asks and not answers and aligned:
            # Only its being all that came between two pauses shows it to be a frame, as in Modbus itself.
            rest = len(self._buffer) - start
            if rest <= _LONGEST_RTU:
                ended = quiet and rest >= _SHORTEST_RTU
                whole = [(rest - _ENVELOPE, functions.is_request(head) and not awaited)] if ended else []
                return [*whole, (_LONGEST_RTU, True)]
        return answers + asks if awaited else asks + answers

    def _is_awaited(self, start: int) -> bool:
        return self._buffer[start : start + 2] == self._asked

    def _drop(self, count: int) -> None:
        if count > 0:
            self._take(count, count)
            self._shift(count)

    def _shift(self, count: int) -> None:
        self._starts = {at - count for at in self._starts if at >= count}
        self._arrivals = deque((until - count, moment) for until, moment in self._arrivals if until > count)
