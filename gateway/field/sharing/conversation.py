"""One stream of bytes with a host: its requests are picked out, and replies go back while they are awaited.

Serial framings have no transaction id, so a host waits only for the reply to its latest request, whichever
address that was for. Any earlier reply would be taken for that one, and is dropped.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Protocol

from gateway.field.line.master import Tracer
from gateway.field.sharing.call import Call
from gateway.field.sharing.echo import ReplyEcho
from gateway.runtime.lapsing import LapsingProblems
from gateway.state.hosts import HostState
from gateway.state.traffic import Traced
from gateway.wire import functions
from gateway.wire.errors import LinkDown
from gateway.wire.framing import Framing
from gateway.wire.request_stream import AsciiRequests, Heard, RequestStream, RtuRequests, TcpRequests
from gateway.wire.requests import BROADCAST, describe_reply, describe_request

MOST_WAITING = 256
"""Requests of one Modbus TCP connection, or broadcasts. Any more are dropped."""
_SHORTEST_PAUSE = 0.03
"""A USB adapter holds bytes back for up to 16 ms, in the middle of a frame too."""
_NOISE_TOLD = 40
"""Bytes with no sound frame among them: several requests' worth."""
_NOISE_SHOWN = 64


class Destination(Protocol):
    """The meters' side, as a conversation sees it."""

    def serves(self, address: int) -> bool: ...

    def width(self, address: int, register: int) -> int | None: ...

    def submit(self, call: Call) -> None: ...

    def withdraw(self, call: Call, reason: str) -> None: ...


class Conversation:
    def __init__(
        self,
        state: HostState,
        meters: Destination,
        write: Callable[[bytes], Awaitable[None]],
        problems: LapsingProblems,
        tracer: Tracer | None,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.active_at = self._loop.time()
        """When the last sound frame came, or a reply went."""
        self._state = state
        self._meters = meters
        self._write = write
        self._problems = problems
        self._tracer = tracer
        self._framing, port = state.host.settings.framing, state.host.port
        self._stream = _stream(self._framing, meters)
        self._stream.on_noise = self._noise
        self._echo = ReplyEcho(port, problems) if port else None
        self._gap = port.timing.gap + port.turnaround if port else 0.0
        self._lead = (port.rts_lead or 0.0) if port else 0.0
        self._pause = max(_SHORTEST_PAUSE, port.timing.gap if port else 0.0)
        self._timer: asyncio.TimerHandle | None = None
        self._waiting: dict[Call, Heard] = {}
        self._noise_run = 0
        self._heard_at = -math.inf

    def received(self, data: bytes) -> None:
        """Raises NotModbus."""
        now = self._heard_at = self._loop.time()
        if self._timer:
            self._timer.cancel()
        if self._echo:
            data = self._echo.strip(data, now)
        self._hear(self._stream.feed(data, now))
        if self._stream.pending or (self._echo and self._echo.holding):
            self._timer = self._loop.call_later(self._pause, self._fell_quiet)

    def close(self, reason: str) -> None:
        if self._timer:
            self._timer.cancel()
        for call in list(self._waiting):
            self._withdraw(call, reason)

    def _fell_quiet(self) -> None:
        if self._echo and (held := self._echo.release()):
            self._hear(self._stream.feed(held, self._heard_at))
        self._hear(self._stream.pause())

    def _hear(self, frames: Iterable[Heard]) -> None:
        for heard in frames:
            self.active_at, self._noise_run = heard.time, 0
            self._problems.clear("noise")
            if heard.is_request:
                self._supersede(heard)
            if remark := self._why_ignored(heard):
                self._state.counters.ignored += 1
                self._trace(heard.frame, heard.address, remark)
            else:
                self._trace(heard.frame, heard.address, describe_request(heard.pdu))
                self._submit(heard)

    def _why_ignored(self, heard: Heard) -> str:
        if not heard.is_request:
            return "not a request, ignored"
        if heard.address == BROADCAST:
            return "a read cannot be broadcast, ignored" if functions.is_read(heard.pdu) else ""
        return "" if self._meters.serves(heard.address) else "not on this line, ignored"

    def _supersede(self, heard: Heard) -> None:
        """Nobody waits for a broadcast, so only its own repeat takes its place."""
        for call in list(self._waiting):
            if call.finished or call.objection:
                del self._waiting[call]
            elif self._framing == "tcp":
                break
            elif call.address != BROADCAST:
                self._withdraw(call, f"the host asked again after {heard.time - call.came:.2g} s")
            elif (heard.address, heard.pdu) == (BROADCAST, call.pdu):
                self._withdraw(call, "the host repeated the broadcast")

    def _submit(self, heard: Heard) -> None:
        state = self._state
        state.asked_at = heard.time
        state.counters.requests += 1
        if len(self._waiting) >= MOST_WAITING:
            state.counters.late += 1
            text = f"dropped a request, as {MOST_WAITING} were already waiting"
            self._problems.report("flood", text, "have the host wait for its replies")
            return
        deadline = heard.time + state.host.settings.reply_within - self._lead
        call = Call(state, heard.address, heard.pdu, heard.time, deadline, self._send)
        self._waiting[call] = heard
        self._meters.submit(call)

    def _withdraw(self, call: Call, reason: str) -> None:
        del self._waiting[call]
        self._meters.withdraw(call, reason)

    async def _send(self, call: Call, reply: bytes) -> bool:
        if (early := call.came + self._gap - self._loop.time()) > 0:
            await asyncio.sleep(early)
        if objection := call.objection:
            self._trace(b"", call.address, f"{describe_reply(reply)}, dropped: {objection}", sent=True)
            return False
        frame = self._stream.frame(self._waiting.pop(call), reply)
        self.active_at = self._loop.time()
        if self._echo:
            self._echo.sending(frame, reply == call.pdu, self.active_at + self._lead)
        self._trace(frame, call.address, describe_reply(reply), sent=True)
        try:
            await self._write(frame)
        except LinkDown as error:
            call.withdrawn = str(error)
            return False
        return True

    def _noise(self, data: bytes) -> None:
        self._state.counters.noise_bytes += len(data)
        self._noise_run += len(data)
        self._trace(data[-_NOISE_SHOWN:], None, f"{len(data)} bytes of noise")
        if self._noise_run >= _NOISE_TOLD:
            keys = "baud, format and framing" if self._state.host.port else "framing"
            cure = f"check its {keys} against the host's settings"
            self._problems.report("noise", "bytes come from the host, but no sound frame", cure)

    def _trace(self, data: bytes, address: int | None, remark: str, *, sent: bool = False) -> None:
        if self._tracer:
            shown_as = Framing.ASCII if self._framing == "ascii" else Framing.RTU
            self._tracer(
                Traced(time.time(), self._state.host.subject, shown_as, sent, data, address, b"", remark)
            )


def _stream(framing: str, meters: Destination) -> RequestStream:
    if framing == "rtu":
        return RtuRequests(meters.serves, meters.width)
    return AsciiRequests() if framing == "ascii" else TcpRequests()
