"""Where a host reaches the gateway: a serial port that is kept open, or a TCP listener."""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import cast

from gateway.config.line import LineSettings
from gateway.field.line.links import Connector, Link
from gateway.field.line.master import Tracer
from gateway.field.sharing.call import Call
from gateway.field.sharing.conversation import Conversation
from gateway.field.sharing.served_events import open_queues
from gateway.field.sharing.shared_line import SharedLine
from gateway.runtime.admission import Admission
from gateway.runtime.backoff import Backoff
from gateway.runtime.lapsing import LapsingProblems
from gateway.runtime.sockets import cannot_listen, keep_alive
from gateway.runtime.tasks import Tasks
from gateway.state.site import SiteState
from gateway.wire.errors import LinkDown
from gateway.wire.mbap import NotModbus

_FIRST_REOPEN, _SLOWEST_REOPEN = 0.25, 4.0
_BUFFER = 4096
_FLOOD_REST = 4
"""Connections that fill the buffer rest this many times as long as it took to search."""
_HUNG_UP = "the host's connection closed"


class HostPort:
    """It outlasts a reload that changes the meters, so it looks its line up in `lines` for each request."""

    def __init__(
        self,
        name: str,
        site: SiteState,
        lines: Mapping[str, SharedLine],
        tracer: Tracer | None,
        connect: Connector,
    ) -> None:
        self.state = site.hosts[name]
        self._host = host = self.state.host
        self.problems = LapsingProblems(site.problems, host.subject)
        self.admission = Admission[_Connection](host.settings, self.problems)
        self._site = site
        self._lines = lines
        self._tracer = tracer
        self._connect = connect
        self._tasks = Tasks(host.subject, site.problems)
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        await open_queues(self._host.name, self._site, self.problems)
        if port := self._host.port:
            self._tasks.start("port", lambda: self._keep_open(port))
        elif listen := self._host.settings.listen:
            try:
                self._server = await asyncio.get_running_loop().create_server(
                    lambda: _Connection(self), *listen
                )
            except OSError as error:
                raise cannot_listen(f"host[{self._host.name!r}]", listen, error) from None
            self._tasks.start("idle connections", self.admission.close_idle)

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        self.admission.close_all()
        await self._tasks.stop()
        self.problems.close()

    def converse(self, write: Callable[[bytes], Awaitable[None]]) -> Conversation:
        return Conversation(self.state, self, write, self.problems, self._tracer)

    # For its conversations

    def serves(self, address: int) -> bool:
        line = self._lines.get(self._host.line.name)
        return line is not None and line.serves(self._host, address)

    def width(self, address: int, register: int) -> int | None:
        line = self._lines.get(self._host.line.name)
        return line.width(address, register) if line else None

    def submit(self, call: Call) -> None:
        if line := self._lines.get(self._host.line.name):
            line.submit(call)

    def withdraw(self, call: Call, reason: str) -> None:
        call.withdrawn = reason
        if line := self._lines.get(self._host.line.name):
            line.withdraw(call)

    async def _keep_open(self, port: LineSettings) -> None:
        backoff, problems = Backoff(_FIRST_REOPEN, _SLOWEST_REOPEN), self._site.problems
        while True:
            asked_at = self.state.asked_at
            try:
                await self._serve(port)
            except LinkDown as error:
                cure = "check the radio's cable, the port's name, and that no other program has it"
                problems.report(self._host.subject, "port", str(error), f"{cure}; retrying meanwhile")
            if self.state.asked_at != asked_at:
                backoff.reset()
            await backoff.wait()

    async def _serve(self, port: LineSettings) -> None:
        """Until the port is lost. Raises LinkDown."""
        end = _PortEnd(self, port)
        link = await self._connect(port, end)
        try:
            end.link.set_result(link)
            self.state.up = True
            self._site.problems.clear(self._host.subject, "port")
            if link.shortfall:
                cure = "use an adapter that has it, or remove rs485, rts_lead and rts_tail"
                self._site.problems.report(self._host.subject, "keying", link.shortfall, cure)
            raise LinkDown(f"lost {port.port}: {await end.why_lost}")
        finally:
            self.state.up = False
            end.lost("closed")
            await link.close()


class _PortEnd:
    """One opening of a host's port."""

    def __init__(self, owner: HostPort, port: LineSettings) -> None:
        self._loop = asyncio.get_running_loop()
        self.link: asyncio.Future[Link] = self._loop.create_future()
        self.why_lost: asyncio.Future[str] = self._loop.create_future()
        self._conversation = owner.converse(self._write)
        self._character = port.timing.character
        self._patience = owner.state.host.settings.reply_within
        self._timer: asyncio.TimerHandle | None = None

    def received(self, data: bytes) -> None:
        self._conversation.received(data)

    def lost(self, reason: str) -> None:
        self._conversation.close(_HUNG_UP)
        if not self.why_lost.done():
            self.why_lost.set_result(reason)

    async def _write(self, frame: bytes) -> None:
        link = await self.link
        if self._timer:
            self._timer.cancel()
        await link.send(frame)
        self._timer = self._loop.call_later(len(frame) * self._character + self._patience, self._check, link)

    def _check(self, link: Link) -> None:
        """Closing the port throws away a reply that would go out late."""
        if not self.why_lost.done() and link.unsent():
            self.lost("what is sent does not leave the box")


class _Connection(asyncio.BufferedProtocol):
    """It reads a little at a time, so that a flood cannot hold up the rest of the gateway."""

    def __init__(self, port: HostPort) -> None:
        self.host = ""
        self._port = port
        self._conversation = port.converse(self._write)
        self._buffer = memoryview(bytearray(_BUFFER))

    @property
    def active_at(self) -> float:
        return self._conversation.active_at

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        self.host = peer[0] if peer else ""
        if not self.host or not self._port.admission.admit(self):
            self.close()
            return
        self._port.admission.connections.add(self)
        self._port.state.up = True
        keep_alive(transport)
        settings = self._port.state.host.settings
        if settings.framing != "tcp" and hasattr(socket, "TCP_USER_TIMEOUT"):
            # A reply that the network held up would pass for the next one, so the connection ends instead.
            patience = round(1000 * max(1.0, settings.reply_within))
            transport.get_extra_info("socket").setsockopt(
                socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, patience
            )

    def connection_lost(self, exc: Exception | None) -> None:
        self.close()

    def close(self) -> None:
        self._conversation.close(_HUNG_UP)
        self._port.admission.connections.discard(self)
        self._port.state.up = bool(self._port.admission.connections)
        self._transport.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        began = time.perf_counter()
        try:
            self._conversation.received(bytes(self._buffer[:nbytes]))
        except NotModbus as error:
            self._port.state.counters.noise_bytes += nbytes
            cure = 'if the host sends serial frames over TCP, set framing = "rtu" or "ascii"'
            self._port.problems.report("noise", f"closed the connection from {self.host}: {error}", cure)
            self.close()
        else:
            if nbytes == _BUFFER:
                self._transport.pause_reading()
                rest = _FLOOD_REST * (time.perf_counter() - began) * len(self._port.admission.connections)
                asyncio.get_running_loop().call_later(rest, self._transport.resume_reading)

    async def _write(self, frame: bytes) -> None:
        self._transport.write(frame)
        if self._transport.get_write_buffer_size():  # It would go out late.
            self.close()
            raise LinkDown("the host does not read its replies")
