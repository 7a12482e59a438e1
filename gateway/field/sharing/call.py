"""One request of a host, from its arrival until it is answered or dropped."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from gateway.config.hosts import Host
from gateway.state.hosts import HostState
from gateway.wire.errors import Code
from gateway.wire.requests import BROADCAST, is_exception


class Withdrawn(Exception):
    """The host no longer waits for this request. Not a LineError, so that nothing on the way retries it."""


@dataclass(eq=False, slots=True)
class Call:
    state: HostState
    address: int
    pdu: bytes
    came: float
    deadline: float
    """The last moment at which the request may go to the meter, or its reply to the host."""
    send: Callable[["Call", bytes], Awaitable[bool]]
    withdrawn: str = ""
    """Why the host has stopped waiting before the deadline, if it has."""
    answered: bool = False
    reached_meter: bool = False
    finished: bool = False

    @property
    def host(self) -> Host:
        return self.state.host

    @property
    def objection(self) -> str:
        """Why nothing more should be sent for it; empty while it is wanted."""
        if self.withdrawn or asyncio.get_running_loop().time() <= self.deadline:
            return self.withdrawn
        return f"it took longer than reply_within, {self.host.settings.reply_within:g} s"

    def require_wanted(self) -> None:
        """Raises Withdrawn."""
        if objection := self.objection:
            raise Withdrawn(objection)

    def going_out(self) -> None:
        """To be called at the last moment before it is sent to the meter. Raises Withdrawn."""
        self.require_wanted()
        self.reached_meter = True

    async def answer(self, reply: bytes) -> bool:
        """False when it is too late, and the reply has been dropped."""
        self.answered = await self.send(self, reply)
        self.state.counters.replies += self.answered
        self.state.counters.exceptions += self.answered and is_exception(reply)
        return self.answered

    async def refuse(self, code: Code) -> None:
        if self.address != BROADCAST:
            await self.answer(bytes([self.pdu[0] | 0x80, code]))
