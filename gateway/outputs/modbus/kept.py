"""Replies that are kept until they could be wrong. PLCs ask many times between two polls."""

import struct
from dataclasses import dataclass, field

from gateway.state.live import DeviceState

_MOST_REPLIES, _MOST_PAGES = 1024, 256
_MOST_REGISTERS = 125
_PAGE = 256 + _MOST_REGISTERS
_HEAD = struct.Struct(">HBBB").pack


@dataclass(slots=True)
class _Page:
    """The registers that have been read from 256 first addresses. Any run of them is a sound reply too."""

    state: DeviceState
    version: int
    expires: float
    data: bytearray = field(default_factory=lambda: bytearray(2 * _PAGE))
    known: bytearray = field(default_factory=lambda: bytearray(_PAGE))


class KeptReplies:
    """A message is a unit id and a read's PDU. A reply has its length before it."""

    def __init__(self) -> None:
        self._whole: dict[bytes, tuple[DeviceState, int, float, bytes]] = {}
        self._pages: dict[bytes, _Page] = {}
        """By unit, function and the high byte of the first address."""

    def find(self, message: bytes, now: float) -> bytes | None:
        if kept := self._whole.get(message):
            state, version, expires, reply = kept
            if state.version == version and now < expires:
                return reply
        page = self._pages.get(message[:3])
        if page is None or page.state.version != page.version or now >= page.expires or len(message) != 6:
            return None
        unit, function, _, first, many, count = message
        if many or not 0 < count <= _MOST_REGISTERS or page.known.find(0, first, first + count) >= 0:
            return None
        return _HEAD(3 + 2 * count, unit, function, 2 * count) + page.data[2 * first : 2 * (first + count)]

    def keep(self, message: bytes, reply: bytes, state: DeviceState, now: float, expires: float) -> None:
        if len(self._whole) >= _MOST_REPLIES:
            self._whole.clear()
        self._whole[message] = state, state.version, expires, reply
        if message[1] <= 2 or expires <= now:
            return
        page = self._pages.get(message[:3])
        if page is None or page.version != state.version or now >= page.expires:
            if len(self._pages) >= _MOST_PAGES:
                self._pages.clear()
            page = self._pages[message[:3]] = _Page(state, state.version, expires)
        first, count = message[3], message[5]
        page.expires = min(page.expires, expires)
        page.data[2 * first : 2 * (first + count)] = reply[-2 * count :]
        page.known[first : first + count] = b"\1" * count
