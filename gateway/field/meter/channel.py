"""Asking one meter: taking turns on the line, retrying, and clearing the line when a reply is in doubt."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable

from gateway.field.line.arbiter import Priority
from gateway.field.line.ledger import Entry
from gateway.field.line.line import Line
from gateway.field.meter.blocks import Block
from gateway.field.meter.clearing import ClearingReads
from gateway.field.meter.retry import PASSING, Next, RetryPolicy
from gateway.state.live import DeviceState
from gateway.wire.errors import Ambiguous, Garbled, LinkDown, NoAnswer, NotSent, Refused, WrongLength
from gateway.wire.requests import Request

_BUSY_PAUSE = 0.1


class Channel:
    def __init__(self, line: Line, state: DeviceState, likely: Iterable[Block]) -> None:
        self.address = state.device.address
        self._line = line
        self._state = state
        self._peer = line.master.peer(state.device.address, state.traffic, state.device.radio_group)
        self._clearing = ClearingReads(likely)
        self._loop = asyncio.get_running_loop()

    async def ask(
        self,
        request: Request,
        priority: Priority,
        *,
        since: float | None = None,
        once: bool = False,
        before_send: Callable[[], None] = lambda: None,
    ) -> bytes:
        """The data of the reply. Raises Refused or NoAnswer.

        With `once` the request goes out once at most, and NotSent tells that it did not go out at all.
        `before_send` is called just before each sending, and can stop it by raising.
        """
        transaction, policy, sent = object(), RetryPolicy(self._line.settings.retries, once=once), False
        trusted_until = self._loop.time() + self._state.device.stale_after / 2
        while True:
            try:
                async with self._line.turn(self._state, priority, since or self._loop.time()):
                    if self._loop.time() > trusted_until:
                        transaction = (
                            object()
                        )  # A reply to an earlier try would now be too old to pass as fresh.
                    await self._make_certain(
                        Entry(request, self._peer.meter, transaction, 0), policy.must_clear
                    )
                    before_send()
                    sent = True
                    return await self._line.master.exchange(self._peer, request, transaction)
            except (NoAnswer, Refused) as error:
                if not isinstance(error, Ambiguous | Refused):
                    self._state.note_miss()
                step = policy.after(error, sent=sent)
                if step is Next.GIVE_UP:
                    raise (NotSent(str(error)) if once and not sent else error) from None
                if step is not Next.CLEAR_AND_REPEAT:
                    since, priority = None, Priority.RETRY if priority is Priority.LIVE else priority
                if step is Next.PAUSE_AND_REPEAT:
                    await asyncio.sleep(_BUSY_PAUSE)

    async def fetch(self, block: Block, priority: Priority, since: float | None = None) -> bytes:
        data = await self.ask(block.request, priority, since=since)
        self._clearing.answered(block)
        return data

    async def probe(self, priority: Priority, since: float) -> None:
        """One small request, to learn whether the meter is there. Raises NoAnswer."""
        async with self._line.turn(self._state, priority, since):
            with contextlib.suppress(WrongLength):
                await self._clear(self._clearing_read(None))

    async def _make_certain(self, entry: Entry, must_clear: bool) -> None:
        ledger, now = self._peer.ledger, self._loop.time()
        if self._line.master.link is None:
            raise LinkDown(self._line.master.why_down)
        if must_clear or ledger.in_doubt(entry, now):
            read = self._clearing_read(entry.request)
        elif not ledger.follows_refusal(entry, now):
            return
        elif (read := self._clearing.proven(self._is_fresh)) is None or read.request == entry.request:
            return  # Clearing first would only have saved the wait after a second, equal exception.
        try:
            await self._clear(read)
        except WrongLength as error:
            raise Garbled(str(error)) from None
        if ledger.in_doubt(entry, self._loop.time()):
            raise Garbled("an earlier request of the same length is still unanswered")

    def _is_fresh(self, request: Request) -> bool:
        return self._peer.ledger.is_fresh(request, self._loop.time())

    def _clearing_read(self, coming: Request | None) -> Block | None:
        """Best is one that the meter has answered, and whose reply the coming request's cannot resemble."""

        def apart(request: Request) -> bool:
            return not (coming and coming.resembles(request)) and self._is_fresh(request)

        read = self._clearing.proven(apart)
        if read is None and coming and not coming.exclusive:
            read = self._clearing.proven(self._is_fresh)
        return read or self._clearing.likely(apart)

    async def _clear(self, read: Block | None) -> None:
        if read is None:
            raise Garbled("too many requests are unanswered to tell their replies apart")
        try:
            await self._line.master.exchange(self._peer, read.request, object())
        except Refused as error:
            if error.code in PASSING:
                raise Garbled(str(error)) from None
            self._clearing.refused(read)
        except WrongLength:
            self._clearing.refused(read)
            raise
        except Ambiguous:
            self._clearing.put_last(read)
            raise
        else:
            self._clearing.answered(read)
