"""Reads that never succeed, though the meter is there: it ignores a register, or long replies are cut off.

Once that is proved, the read counts as refused, and is split up as any refused read is. A poor line must
not pass for it, so the proof is a run of failures of one kind with nothing wrong in between.
"""

import asyncio
import logging

from gateway.field.line.arbiter import Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.channel import Channel
from gateway.wire.errors import Code, CutOff, NoAnswer, Refused, Silence, WrongLength
from gateway.wire.requests import Request

_log = logging.getLogger("wellgate")

_ROUNDS, _ROUNDS_FOR_A_POINT = 3, 5
"""Each is two small reads that are answered at once, and the read itself, which is not."""
_SHORTEST_LIMIT = 8
_MOST_SUSPECTS = 64


class Ignored(Refused):
    """The meter answers other reads, and never this one."""

    def __init__(self) -> None:
        super().__init__(Code.ILLEGAL_ADDRESS, "no reply, though other reads are answered")


class Fetcher:
    """Reads registers through a channel, and turns a read that never succeeds into a refusal."""

    def __init__(self, channel: Channel, subject: str) -> None:
        self.address = channel.address
        self.has_ignored = False
        """Whether the meter has been seen to ignore a read."""
        self._channel = channel
        self._subject = subject
        self._suspects: set[Request] = set()
        self._most_bytes: int | None = None

    def forget(self) -> None:
        """What cut the replies off may have gone."""
        self._most_bytes = None

    async def fetch(self, block: Block, priority: Priority, since: float | None = None) -> bytes:
        data = await self.ask_or_refuse(block.request, priority, since, alone=len(block.points) == 1)
        self._channel.note_answered(block)
        return data

    async def probe(self, priority: Priority, since: float) -> None:
        await self._channel.probe(priority, since)

    async def ask(self, request: Request, priority: Priority, since: float | None) -> bytes:
        """A read whose reply is always cut off is Refused for its length. Raises NoAnswer too."""
        self._check_length(request)
        try:
            return await self._channel.ask(request, priority, since=since)
        except (CutOff, WrongLength) as error:
            cut = isinstance(error, CutOff) or not error.wrong_width
            if not cut or not _SHORTEST_LIMIT <= error.data_bytes < max(request.sizes):
                raise
            return await self._test_cut(request, priority, error)

    async def ask_or_refuse(
        self, request: Request, priority: Priority, since: float | None, *, alone: bool = True
    ) -> bytes:
        """As `ask`, and raises Ignored too. `alone`: it cannot be split, so a refusal gives up a point."""
        try:
            data = await self.ask(request, priority, since)
        except Silence:
            if request not in self._suspects and not self.has_ignored:
                # The first time, the meter has most likely gone, and more requests would hold up the line.
                if len(self._suspects) >= _MOST_SUSPECTS:
                    self._suspects.clear()
                self._suspects.add(request)
                raise
            data = await self._test_silence(request, priority, alone)
        self._suspects.discard(request)
        return data

    def _check_length(self, request: Request) -> None:
        if self._most_bytes and max(request.sizes) > self._most_bytes:
            raise Refused(Code.ILLEGAL_VALUE, f"replies are cut off after {self._most_bytes} data bytes")

    async def _test_silence(self, request: Request, priority: Priority, alone: bool) -> bytes:
        priority = Priority.RETRY if priority is Priority.LIVE else priority
        rounds = _ROUNDS_FOR_A_POINT if alone else 0 if self.has_ignored else _ROUNDS
        for _ in range(rounds):
            await self._prove_alive(priority)
            try:
                return await self._channel.ask(request, priority, retries=0)
            except Silence:
                continue
        await self._prove_alive(priority)
        self.has_ignored = True
        raise Ignored

    async def _prove_alive(self, priority: Priority) -> None:
        for _ in range(2):
            try:
                await self._channel.probe(priority, asyncio.get_running_loop().time())
            except NoAnswer:
                self.has_ignored = False
                raise

    async def _test_cut(self, request: Request, priority: Priority, first: CutOff | WrongLength) -> bytes:
        for _ in range(_ROUNDS):
            try:
                return await self._channel.ask(request, priority, retries=0)
            except (CutOff, WrongLength) as error:
                if error.data_bytes != first.data_bytes:
                    raise
        self._most_bytes = first.data_bytes
        _log.info(
            "%s: replies are cut off after %d data bytes; reading less at a time",
            self._subject,
            first.data_bytes,
        )
        self._check_length(request)
        raise first
