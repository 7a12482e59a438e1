"""Asking one meter: taking turns on the line, retrying, and clearing the line when a reply is in doubt."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable

from gateway.field.line.arbiter import Priority
from gateway.field.line.ledger import Entry
from gateway.field.line.line import Line
from gateway.field.meter.blocks import Block
from gateway.field.meter.clearing import ClearingReads
from gateway.field.meter.retry import PASSING, Next, RetryPolicy
from gateway.state.live import DeviceState
from gateway.wire.errors import (
    Ambiguous,
    Garbled,
    LinkClosed,
    LinkDown,
    NoAnswer,
    NotSent,
    Refused,
    Silence,
    WrongLength,
)
from gateway.wire.requests import Request

_BUSY_PAUSE = 0.1
_MOST_RESENDS = 3
"""Of a read whose connection ended under it. They cost no retry."""


class MustWait(Exception):
    """No clearing read is left, so only time can end the doubt."""

    def __init__(self, until: float) -> None:
        self.until = until


async def _nothing() -> None:
    pass


class Channel:
    """The way to one address on a line."""

    def __init__(self, line: Line, state: DeviceState, likely: Iterable[Block]) -> None:
        self.address = state.device.address
        self.silences = 0
        """Requests that brought nothing at all. In each of those the meter may have been swapped."""
        self.peer = line.master.peer(state.device.address, state.traffic, state.device.radio_group)
        self._line = line
        self._state = state
        self._clearing = ClearingReads(likely)
        self._loop = asyncio.get_running_loop()

    async def ask(
        self,
        request: Request,
        priority: Priority,
        *,
        since: float | None = None,
        once: bool = False,
        retries: int | None = None,
        before_retry: Callable[[], Awaitable[None]] = _nothing,
        before_send: Callable[[], None] = lambda: None,
    ) -> bytes:
        """The data of the reply. Raises Refused or NoAnswer.

        With `once` the request goes out once at most, and NotSent tells that it did not go out at all.
        `before_retry` is awaited between tries and `before_send` is called just before each sending.
        Either can stop it by raising.
        """
        policy = RetryPolicy(self._line.settings.retries if retries is None else retries, once=once)
        entry, sent = Entry(request, self.peer.meter, object(), 0), False
        trusted_until = self._loop.time() + self._state.device.stale_after / 2

        def note_sending() -> None:
            nonlocal sent
            before_send()
            sent = True

        while True:
            try:
                async with self._line.turn(self._state, priority, since or self._loop.time()):
                    if self._loop.time() > trusted_until:
                        entry.transaction = object()  # A reply to an earlier try would be too old by now.
                    await self.make_certain(entry, policy.must_clear)
                    return await self._exchange(request, entry.transaction, note_sending)
            except MustWait as wait:
                if self._loop.time() > trusted_until + self._line.settings.max_reply_delay:
                    error = Ambiguous("earlier requests of the same length are still unanswered")
                    raise (NotSent(str(error), error.cure) if once and not sent else error) from None
                await asyncio.sleep(min(wait.until - self._loop.time(), self._line.settings.timeout))
                continue
            except (NoAnswer, Refused) as error:
                step = policy.after(error, sent=sent)
                if step is Next.GIVE_UP:
                    raise (NotSent(str(error), error.cure) if once and not sent else error) from None
            if step is not Next.CLEAR_AND_REPEAT:
                since, priority = None, Priority.RETRY if priority is Priority.LIVE else priority
            if step is Next.PAUSE_AND_REPEAT:
                await asyncio.sleep(_BUSY_PAUSE)
            await before_retry()

    async def fetch(self, block: Block, priority: Priority, since: float | None = None) -> bytes:
        data = await self.ask(block.request, priority, since=since)
        self.note_answered(block)
        return data

    def note_answered(self, block: Block) -> None:
        """Its start will do for a clearing read."""
        self._clearing.answered(block)

    def forget(self) -> None:
        """The meter may have changed."""
        self._clearing.forget()

    async def probe(self, priority: Priority, since: float) -> None:
        """One small request, to learn whether the meter is there. Raises NoAnswer."""
        async with self._line.turn(self._state, priority, since):
            with contextlib.suppress(WrongLength):
                if read := self._clearing_read(None):
                    await self._clear(read)
                elif read := self._clearing.likely(lambda _: True):
                    with contextlib.suppress(Ambiguous):  # Whichever request it answers, the meter is there.
                        await self._clear(read)

    async def _exchange(
        self, request: Request, transaction: object, before_send: Callable[[], None] = lambda: None
    ) -> bytes:
        """A read goes out again as soon as a converter that closed its connection is back."""
        resends = 0 if request.exclusive else _MOST_RESENDS
        while True:
            try:
                await self._line.require_port()
                data = await self._line.master.exchange(self.peer, request, transaction, before_send)
            except (NoAnswer, Refused) as error:
                if isinstance(error, LinkClosed) and resends:
                    resends -= 1
                    continue
                self.silences += isinstance(error, Silence | LinkDown)
                self._state.note_request(answered=isinstance(error, Ambiguous | Refused))
                raise
            self._state.note_request(answered=True)
            return data

    async def make_certain(self, entry: Entry, must_clear: bool) -> None:
        """Prove the line clear, if a reply to this request could be taken for another's. Raises MustWait."""
        ledger, now = self.peer.ledger, self._loop.time()
        if must_clear or ledger.in_doubt(entry, now):
            read = self._clearing_read(entry.request)
        elif not ledger.refusal_in_doubt(entry, now):
            return
        elif (read := self._clearing.proven(self._is_fresh)) is None or read.request == entry.request:
            return  # Clearing first would only have saved the wait after a second, equal exception.
        try:
            if read:
                await self._clear(read)
        except WrongLength as error:
            raise Garbled(str(error), error.cure) from None
        if read is None or ledger.in_doubt(entry, self._loop.time()):
            await self._clear_with_no_length(entry)

    async def _clear_with_no_length(self, entry: Entry) -> None:
        """Try another function, and failing that wait. A wait of about one timeout keeps the turn."""
        ledger = self.peer.ledger
        while read := self._clearing.other_function(self._is_fresh):
            try:
                with contextlib.suppress(Refused):
                    await self._exchange(read, object())
            except (Silence, Garbled):
                self._clearing.note_function(read, answered=False)
                continue
            self._clearing.note_function(read, answered=True)
            if not ledger.in_doubt(entry, self._loop.time()):
                return
            break
        until = ledger.clear_at(entry)
        if until > self._loop.time() + 2 * self._line.settings.timeout:
            raise MustWait(until)
        await asyncio.sleep(max(0.0, until - self._loop.time()) + self._line.settings.timing.gap)
        ledger.forget_copies(self._loop.time())
        if ledger.in_doubt(entry, self._loop.time()):
            raise Ambiguous("an earlier request of the same length is still unanswered")

    def _is_fresh(self, request: Request) -> bool:
        return self.peer.ledger.is_fresh(request, self._loop.time())

    def _clearing_read(self, coming: Request | None) -> Block | None:
        """Best is one that the meter has answered, and whose reply the coming request's cannot resemble."""

        def apart(request: Request) -> bool:
            return not (coming and coming.resembles(request)) and self._is_fresh(request)

        read = self._clearing.proven(apart)
        if read is None and coming and not coming.exclusive:
            read = self._clearing.proven(self._is_fresh)
        return read or self._clearing.likely(apart)

    async def _clear(self, read: Block) -> None:
        try:
            await self._exchange(read.request, object())
        except Refused as error:
            if error.code in PASSING:
                raise Garbled(str(error), error.cure) from None
            self._clearing.refused(read)
        except WrongLength:
            self._clearing.refused(read)
            raise
        except (Ambiguous, Silence):
            self._clearing.put_last(read)
            raise
        else:
            self._clearing.answered(read)
