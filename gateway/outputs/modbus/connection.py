"""One PLC's TCP connection: requests are cut from the stream and answered strictly in order."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import cast

from gateway.outputs.modbus.clients import Clients
from gateway.outputs.modbus.intake import Valve
from gateway.outputs.modbus.responder import Responder, exception
from gateway.runtime.sockets import keep_alive
from gateway.state.plcs import PlcState
from gateway.wire.errors import Code

log = logging.getLogger("wellgate")

_HEADER = 6
_READ_HEADER = b"\0\0\0\6"
"""The protocol and length of a read."""
_LONGEST_MESSAGE = 254
_UNSENT = 16384
"""With more than this waiting to be sent, the client's further requests are left in its socket."""
_MOST_HELD = 8
"""Reading goes on behind a write, for this many buffers, so that a client that hangs up is noticed."""


class Connection(asyncio.Protocol):
    def __init__(
        self,
        responder: Responder,
        admit: Callable[["Connection"], bool],
        peers: set["Connection"],
        clients: Clients,
        take_over: Callable[[asyncio.Transport, Callable[[bytes], None]], Valve],
    ) -> None:
        self.host = ""
        self._responder = responder
        self._admit = admit
        self._peers = peers
        self._clock = asyncio.get_running_loop().time
        self._clients = clients
        self._plc = PlcState("", "", self._clock())
        self._take_over = take_over
        self._unanswered = b""
        self._came = self.active_at
        self._held: deque[tuple[bytes, float]] = deque()
        self._clogged = False
        self._write: asyncio.Future[bytes] | None = None

    @property
    def active_at(self) -> float:
        return self._plc.active_at

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._valve: Valve = self._transport
        peer = transport.get_extra_info("peername")
        self.host = peer[0] if peer else ""
        if not self.host or not self._admit(self):
            self.close()
            return
        self._peers.add(self)
        self._plc = self._clients.add(self.host)
        self._transport.set_write_buffer_limits(_UNSENT)
        keep_alive(transport)
        # Before Python 3.11.4, a transport that is paused in this call starts to read all the same.
        asyncio.get_running_loop().call_soon(self._hand_over)

    def _hand_over(self) -> None:
        if not self._transport.is_closing():
            self._valve = self._take_over(self._transport, self.data_received)

    def connection_lost(self, exc: Exception | None) -> None:
        self._valve.pause_reading()
        self._peers.discard(self)
        self._clients.remove(self._plc)
        if self._write:
            self._write.cancel()

    def close(self) -> None:
        self._peers.discard(self)
        self._valve.pause_reading()
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        if self._write is None:
            # Nearly all traffic is one whole read that was asked before, and this way is the quickest.
            if not self._unanswered and data[2:_HEADER] == _READ_HEADER:
                now, message, plc = self._clock(), data[_HEADER:], self._plc
                if reply := self._responder.recall(message, now):
                    self._transport.write(data[:4] + reply)
                    plc.active_at, plc.last = now, message
                    plc.requests += 1
                    return
            self._unanswered += data
            self._serve()
            return
        self._held.append((data, self._clock()))
        if len(self._held) >= _MOST_HELD:
            self._valve.pause_reading()

    def pause_writing(self) -> None:
        self._clogged = True
        self._valve.pause_reading()

    def resume_writing(self) -> None:
        self._clogged = False
        self._resume()

    def _serve(self, came: float | None = None) -> None:
        """`came` is when the bytes arrived, if they have had to wait: a write must not be sent late."""
        data, at, now = self._unanswered, 0, self._clock()
        self._came = came or now
        replies: list[bytes] = []
        while self._write is None and len(data) >= at + _HEADER:
            size = data[at + 5]
            if data[at + 2 : at + 5] != b"\0\0\0" or not 2 <= size <= _LONGEST_MESSAGE:
                # Not Modbus, and there is no way to find the next request.
                self._transport.write(b"".join(replies))
                self._valve.pause_reading()
                self._transport.close()
                return
            end = at + _HEADER + size
            if end > len(data):
                break
            head, message, at = data[at : at + 4], data[at + _HEADER : end], end
            try:
                reply = self._responder.answer(message, now, self.host, came)
            except Exception as error:
                reply = _failed(message, error)
            if isinstance(reply, bytes):
                replies.append(head + self._noted(message, reply))
            else:
                self._await_write(head, message, reply)
            self._plc.active_at, self._plc.last = now, message
            self._plc.requests += 1
        self._unanswered = data[at:]
        if replies:
            self._transport.write(b"".join(replies))

    def _noted(self, message: bytes, reply: bytes) -> bytes:
        if reply[3] & 0x80:
            self._clients.note_exception(self._plc, message, reply[4])
        return reply

    def _await_write(self, head: bytes, message: bytes, reply: Awaitable[bytes]) -> None:
        def done(write: asyncio.Future[bytes]) -> None:
            self._write = None
            if write.cancelled():
                self.close()
                return
            error = write.exception()
            outcome = _failed(message, error) if error else write.result()
            if not self._transport.is_closing():
                self._transport.write(head + self._noted(message, outcome))
                self._resume()

        self._write = asyncio.ensure_future(reply)
        self._write.add_done_callback(done)

    def _resume(self) -> None:
        if self._write is None and not self._clogged:
            self._serve(self._came)
        while self._held and self._write is None and not self._clogged and not self._transport.is_closing():
            data, came = self._held.popleft()
            self._unanswered += data
            self._serve(came)
        if not self._clogged and len(self._held) < _MOST_HELD:
            self._valve.resume_reading()


def _failed(message: bytes, error: BaseException) -> bytes:
    log.error("Modbus TCP: unexpected error for the request %s", message.hex(" "), exc_info=error)
    return exception(message, Code.DEVICE_FAILURE)
