"""Opening a line's port: a local serial device, or a terminal server over TCP."""

import asyncio
import contextlib
import errno
import hashlib
import os
import socket
import struct
import sys
from collections.abc import Awaitable, Callable
from typing import Protocol

import serial
import serial.rs485
from serial_asyncio_fast import connection_for_serial

from gateway.config.line import LineSettings
from gateway.inputs.endpoints import Endpoint
from gateway.runtime.sockets import keep_alive
from gateway.wire.errors import LinkDown, PortBusy, Stalled

if sys.platform != "win32":
    import fcntl
    import termios

_CONNECT_SECONDS = 10.0


class Receiver(Protocol):
    """Takes what a port receives."""

    def received(self, data: bytes) -> None: ...

    def lost(self, reason: str) -> None: ...


class Link(Protocol):
    """An open port."""

    shortfall: str
    """A setting that the port could not take, in words; empty when there is none."""

    async def send(self, frame: bytes) -> None: ...

    def unsent(self) -> int:
        """Bytes that were handed to `send`, and are not known to have left."""

    async def close(self) -> None:
        """Whatever is unsent is thrown away, so that it cannot reach a meter later."""


Connector = Callable[[LineSettings, Receiver], Awaitable[Link]]


async def open_link(settings: LineSettings, receiver: Receiver) -> Link:
    """Raises LinkDown, or PortBusy when another program has the port."""
    link = _SocketLink(receiver) if settings.server else _SerialLink(receiver)
    try:
        await link.open(settings)
    except BaseException as error:
        await link.close()
        if isinstance(error, Exception) and not isinstance(error, LinkDown):  # termios has errors of its own
            raise _explain(settings.port, error) from None
        raise
    return link


def _explain(port: str, error: Exception) -> LinkDown:
    code = getattr(error, "errno", None)
    if code in (errno.EAGAIN, errno.EBUSY, errno.EADDRINUSE):
        return PortBusy(f"{port} is held by another program, such as a running gateway")
    reason = os.strerror(code) if code and code > 0 else str(error) or "no answer"
    return LinkDown(f"cannot open {port}: {reason}")


class _Stream(asyncio.Protocol):
    shortfall = ""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._transport: asyncio.WriteTransport | None = None
        self._closed = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self._receiver.received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._closed.set()
        self._receiver.lost(str(exc or "closed by the other end"))

    async def send(self, frame: bytes) -> None:
        if self._transport is None or self._transport.is_closing():
            raise LinkDown("the port is closed")
        self._transport.write(frame)

    def unsent(self) -> int:
        if self._transport is None or self._transport.is_closing():
            return 0
        waiting = self._transport.get_write_buffer_size()
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                waiting += struct.unpack("i", fcntl.ioctl(self._fileno(), termios.TIOCOUTQ, bytes(4)))[0]
        return waiting

    def _fileno(self) -> int:
        assert self._transport
        return int(self._transport.get_extra_info("socket").fileno())

    async def close(self) -> None:
        if self._transport:
            if not self._transport.is_closing():
                self._transport.abort()
            await self._closed.wait()


class _SocketLink(_Stream):
    _claim: socket.socket | None = None

    async def open(self, settings: LineSettings) -> None:
        assert settings.server
        self._claim = _claim(settings.server)
        async with asyncio.timeout(_CONNECT_SECONDS):
            self._transport, _ = await asyncio.get_running_loop().create_connection(
                lambda: self, *settings.server
            )
        keep_alive(self._transport)
        # With no lingering, a close is a reset, also when the gateway is killed: the kernel sends no more.
        no_linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
        self._transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)

    async def close(self) -> None:
        if self._claim:
            self._claim.close()
        await super().close()


def _claim(server: Endpoint) -> socket.socket | None:
    """Two masters on one terminal server take each other's replies. On one box, this stops that."""
    if sys.platform != "linux":
        return None
    with contextlib.ExitStack() as on_failure:
        claim = on_failure.enter_context(socket.socket(socket.AF_UNIX))
        claim.bind(f"\0wellgate-{hashlib.sha256(str(server).encode()).hexdigest()}")
        on_failure.pop_all()
    return claim


class _SerialLink(_Stream):
    _keyed = False

    async def open(self, settings: LineSettings) -> None:
        loop = asyncio.get_running_loop()
        self._settings = settings
        self._port = await loop.run_in_executor(None, self._open_port)
        self._transport, _ = await connection_for_serial(loop, lambda: self, self._port)

    def _open_port(self) -> serial.Serial:
        settings = self._settings
        data, parity, stop = tuple("8N1" if settings.is_pty else settings.format)  # A pty refuses parity.
        port = serial.Serial(
            None, settings.baud, int(data), parity, int(stop), 0, write_timeout=0, exclusive=True
        )
        port.port, port.rts = settings.port, not (settings.keyed or settings.rs485)
        port.open()
        _set_exclusive(port, True)
        try:
            if settings.rs485:
                port.rs485_mode = serial.rs485.RS485Settings(
                    delay_before_tx=settings.rts_lead, delay_before_rx=settings.rts_tail
                )
            elif settings.keyed:
                port.rts, self._keyed = False, True
        except (OSError, ValueError):
            self.shortfall = f"{settings.port} has no {'RS-485 mode' if settings.rs485 else 'RTS line'}"
            port.rs485_mode = None
        return port

    def _fileno(self) -> int:
        return self._port.fileno()

    async def close(self) -> None:
        if self._transport and not self._transport.is_closing():
            if self.unsent():
                with contextlib.suppress(Exception):  # termios has errors of its own
                    self._port.reset_output_buffer()
            _set_exclusive(self._port, False)
        await super().close()

    async def _write(self, frame: bytes) -> None:
        """pyserial spins for as long as a port takes no bytes, which would stop every other line."""
        if sys.platform == "win32" or self._transport is None or self._transport.is_closing():
            return await super().send(frame)
        try:
            if os.write(self._fileno(), frame) < len(frame):
                raise BlockingIOError
        except BlockingIOError:
            with contextlib.suppress(termios.error):
                self._port.reset_output_buffer()
            raise Stalled(f"{self._settings.port} takes no more bytes") from None
        except OSError as error:
            self._receiver.lost(str(error))
            raise LinkDown(f"lost {self._settings.port}: {error}") from None

    async def send(self, frame: bytes) -> None:
        if not self._keyed:
            return await self._write(frame)
        settings = self._settings
        try:
            self._port.rts = True
            await asyncio.sleep(settings.rts_lead or 0)
            await self._write(frame)
            # By the clock, not by draining: many USB adapters report an empty buffer too early.
            await asyncio.sleep(len(frame) * settings.timing.character + (settings.rts_tail or 0))
        except OSError as error:
            raise LinkDown(f"cannot key {settings.port}: {error}") from None
        finally:
            with contextlib.suppress(OSError):
                self._port.rts = False


def _set_exclusive(port: serial.Serial, exclusive: bool) -> None:
    """pyserial's lock stops only programs that ask for it. This stops all but root's."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            fcntl.ioctl(port.fileno(), termios.TIOCEXCL if exclusive else termios.TIOCNXCL)
