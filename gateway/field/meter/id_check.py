"""Between two identifications: is this still the same meter, and is it running?

One point tells: the meter's id, or failing that a check that held. It is read again after a silence, before
zeros are believed, before a write, and from time to time.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable

from gateway.field.line.arbiter import Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.channel import Channel
from gateway.profiles.points import Point
from gateway.wire.errors import Code, Garbled, Refused
from gateway.wire.requests import Request

_MOST_ZERO_READS = 256
_SHORTEST_RESTART = 2.0


class IdCheck:
    """Reads the one point that shows the meter to be the same, and knows when that is due."""

    def __init__(self, channel: Channel, require: Callable[[dict[Point, bytes | None]], None]) -> None:
        """`require` raises IdentityInDoubt unless what it is given fits the meter. None is a refusal."""
        self.passed_at = self._running_at = -math.inf
        self._channel = channel
        self._require = require
        self._loop = asyncio.get_running_loop()
        self._witness: Block | None = None
        self._tells_meters_apart = False
        self._silences = 0
        self._zero: set[Request] = set()
        """Reads whose last reply was all zeros, and was believed."""

    def begin(self, witness: Block | None, *, is_id: bool) -> None:
        """The meter has just been identified."""
        self._witness, self._tells_meters_apart = witness, is_id
        self.passed_at, self._silences = self._loop.time(), self._channel.silences

    def forget(self) -> None:
        """It is about to be identified afresh."""
        self._witness, self._tells_meters_apart = None, False
        self._zero.clear()

    @property
    def is_due(self) -> bool:
        """Whether there has been a silence since, in which another meter could have taken its address."""
        return self._tells_meters_apart and self._channel.silences != self._silences

    async def run(self, priority: Priority, since: float | None = None) -> None:
        """Raises IdentityInDoubt, or another NoAnswer."""
        if (block := self._witness) is None:
            return
        try:
            raws: dict[Point, bytes | None] = {**block.cut(await self._channel.fetch(block, priority, since))}
        except Refused as error:
            if error.code > Code.ILLEGAL_VALUE:
                raise Garbled(str(error), error.cure) from None
            raws = dict.fromkeys(block.points)
        self._require(raws)
        self._running_at = self._loop.time()
        self.passed_at, self._silences = self._loop.time(), self._channel.silences

    async def checked(
        self,
        request: Request,
        read: Callable[[], Awaitable[bytes]],
        priority: Priority,
        since: float | None,
        *,
        polled: bool,
    ) -> bytes:
        """The data of a read that may be repeated. If it is `polled`, zeros are doubted only when new."""
        data = await read()
        if data and not any(data) and self._witness and request not in self._zero:
            running_at = self._running_at
            await self.run(priority, since)
            if polled or self._loop.time() > running_at + _SHORTEST_RESTART:
                data = await read()  # A restart may have ended between those two replies.
            if polled and not any(data) and len(self._zero) < _MOST_ZERO_READS:
                self._zero.add(request)
        elif any(data):
            self._running_at = self._loop.time()
            self._zero.discard(request)
        if self.is_due:
            await self.run(priority, since)
        return data
