"""Reading all of a listener's connections in one turn of the event loop.

asyncio schedules a callback for each connection that has bytes, which costs more than answering a read.
So the connections are watched by an epoll of their own. Writing and closing stay with asyncio.
"""

import asyncio
import os
import select
import sys
from collections.abc import Callable
from typing import Protocol

_BUFFER = 4096


class Valve(Protocol):
    """Stops and starts the reading of one connection."""

    def pause_reading(self) -> None: ...

    def resume_reading(self) -> None: ...


class Intake:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._watched: dict[int, _Watched] = {}
        if sys.platform == "linux":
            self._epoll = select.epoll()
            self._loop.add_reader(self._epoll, self._read_ready)

    def take_over(self, transport: asyncio.Transport, receive: Callable[[bytes], None]) -> Valve:
        """Pause the valve before the connection's socket is closed. Off Linux, asyncio goes on reading."""
        if sys.platform != "linux":
            return transport
        transport.pause_reading()
        valve = _Watched(self, transport, receive)
        valve.resume_reading()
        return valve

    def close(self) -> None:
        self._watched.clear()
        if sys.platform == "linux":
            self._loop.remove_reader(self._epoll)
            self._epoll.close()

    def watch(self, connection: "_Watched") -> None:
        if connection.number not in self._watched and not self._epoll.closed:
            self._watched[connection.number] = connection
            self._epoll.register(connection.number, select.EPOLLIN)

    def ignore(self, connection: "_Watched") -> None:
        if self._watched.get(connection.number) is connection:
            del self._watched[connection.number]
            self._epoll.unregister(connection.number)

    def _read_ready(self) -> None:
        for number, _ in self._epoll.poll(0, len(self._watched) + 1):
            connection = self._watched[number]
            try:
                data = os.read(number, _BUFFER)
            except BlockingIOError:
                continue
            except OSError:
                data = b""
            if data:
                connection.receive(data)
            else:
                self.ignore(connection)
                connection.transport.close()


class _Watched:
    def __init__(
        self, intake: Intake, transport: asyncio.Transport, receive: Callable[[bytes], None]
    ) -> None:
        self.number: int = transport.get_extra_info("socket").fileno()
        self.transport = transport
        self.receive = receive
        self._intake = intake

    def pause_reading(self) -> None:
        self._intake.ignore(self)

    def resume_reading(self) -> None:
        if not self.transport.is_closing():
            self._intake.watch(self)
