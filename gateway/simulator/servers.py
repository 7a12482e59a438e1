"""A simulated line offered to a master: on a pty, or on a TCP port as by a terminal server."""

import asyncio
import contextlib
import os
import socket
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Self, cast

from gateway.inputs.errors import InputError
from gateway.simulator.line import SimulatedLine


class _Server(ABC):
    """Serves while it is entered as an async context manager."""

    async def __aenter__(self) -> Self:
        await self.plug()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.unplug()

    @abstractmethod
    async def plug(self) -> None: ...

    @abstractmethod
    async def unplug(self) -> None: ...


class PtyServer(_Server):
    """`port` goes in a site file; with `link` it is the same after `plug`."""

    def __init__(self, line: SimulatedLine, link: Path | str | None = None) -> None:
        self.line = line
        self.port = ""
        self._link = None if link is None else Path(link).absolute()
        self._device = ""
        self._ends: tuple[int, int] | None = None

    async def plug(self) -> None:
        if self._ends:
            return
        if not hasattr(os, "openpty"):
            raise InputError("this system has no ptys; serve the meters on a TCP port")
        import tty

        # Holding the master's end open too keeps the pty alive while the master closes and reopens it.
        ours, theirs = self._ends = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        self._device = os.ttyname(theirs)
        self.port = str(self._link or self._device)
        self.line.send = self._send
        asyncio.get_running_loop().add_reader(ours, self._read, ours)
        if self._link:
            try:
                if self._link.is_symlink():
                    self._link.unlink()
                self._link.symlink_to(self._device)
            except OSError as error:
                await self.unplug()
                raise InputError(
                    f"cannot make the link {self._link}: {error.strerror}; choose another path"
                ) from None

    async def unplug(self) -> None:
        """As when a USB adapter is pulled: the open port fails, and its name is gone."""
        if not self._ends:
            return
        with contextlib.suppress(OSError):
            if self._link and str(self._link.readlink()) == self._device:
                self._link.unlink()
        asyncio.get_running_loop().remove_reader(self._ends[0])
        for end in self._ends:
            os.close(end)
        self._ends = None
        self.line.reset()

    def _read(self, ours: int) -> None:
        with contextlib.suppress(BlockingIOError):
            self.line.receive(os.read(ours, 4096))

    def _send(self, data: bytes) -> None:
        # A wire does not wait for a master that is not reading.
        with contextlib.suppress(BlockingIOError):
            if self._ends:
                os.write(self._ends[0], data)


class TcpServer(_Server):
    """A new connection takes the line from the one before. Port 0 is a free one."""

    def __init__(self, line: SimulatedLine, host: str = "127.0.0.1", tcp_port: int = 0) -> None:
        self.line = line
        self.host = host
        self.tcp_port = tcp_port
        self.connections = 0
        """How many were accepted."""
        self._server: asyncio.Server | None = None
        self._current: asyncio.Transport | None = None
        self._open: set[asyncio.Transport] = set()

    @property
    def port(self) -> str:
        """For a site file."""
        return f"socket://{f'[{self.host}]' if ':' in self.host else self.host}:{self.tcp_port}"

    async def plug(self) -> None:
        if self._server:
            return
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            listening = socket.create_server((self.host, self.tcp_port), family=family)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
            raise InputError(
                f"cannot listen on {self.host}:{self.tcp_port}: {reason}; choose another"
            ) from None
        self.tcp_port = listening.getsockname()[1]
        self.line.send = self._send
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self), sock=listening
        )

    async def unplug(self) -> None:
        """Drop every connection, and refuse new ones until `plug`."""
        if not self._server:
            return
        self._server.close()
        self._server = self._current = None
        for transport in list(self._open):
            transport.abort()
        self.line.reset()
        await asyncio.sleep(0)  # an aborted transport closes its socket on the loop's next turn

    def go_half_open(self) -> None:
        """The present connection stays up but carries nothing, for good. A new one works."""
        self._current = None

    def connected(self, transport: asyncio.Transport) -> None:
        # asyncio turns Nagle's algorithm off only for sockets that it made itself.
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._current:
            self._current.close()
        self._current = transport
        self._open.add(transport)
        self.connections += 1

    def received(self, transport: asyncio.Transport, data: bytes) -> None:
        if transport is self._current:
            self.line.receive(data)

    def disconnected(self, transport: asyncio.Transport) -> None:
        self._open.discard(transport)
        if transport is self._current:
            self._current = None

    def _send(self, data: bytes) -> None:
        if self._current and not self._current.is_closing() and not self._current.get_write_buffer_size():
            self._current.write(data)


class _Connection(asyncio.Protocol):
    def __init__(self, server: TcpServer) -> None:
        self._server = server

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.connected(self._transport)

    def data_received(self, data: bytes) -> None:
        self._server.received(self._transport, data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.disconnected(self._transport)
