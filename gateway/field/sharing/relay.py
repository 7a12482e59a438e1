"""Passing a host's request to a meter, under the same late-reply rule as the gateway's own.

It goes out once: the host has its own retries. A read is asked again only if its reply could not be told from
another's, or if the connection to a terminal server ended under it.
"""

import asyncio
import itertools
from collections import deque

from gateway.field.line.arbiter import Priority
from gateway.field.line.ledger import Entry
from gateway.field.line.line import Line
from gateway.field.meter.channel import MustWait
from gateway.field.meter.meter import Meter
from gateway.field.sharing.call import Call
from gateway.field.sharing.lengths import ReplyLengths
from gateway.state.traffic import Traffic
from gateway.wire import functions, requests
from gateway.wire.errors import Ambiguous, Garbled, LinkClosed, Silence, WrongConfirmation, WrongLength
from gateway.wire.requests import Request

_OTHER_FUNCTIONS = tuple(
    requests.read(function, 0, 1, sizes) for function, sizes in ((4, [2, 4]), (1, [1]), (3, [2, 4]), (2, [1]))
)
"""Clearing reads for a meter of which nothing is known. An exception does as well as data."""
_MOST_CLEARING_READS = 4
_MOST_RESENDS = 2
_IN_DOUBT = "an earlier request of the same length is still unanswered"


class Relay:
    """`meter` is None for an address that the gateway does not poll."""

    def __init__(self, line: Line, address: int, lengths: ReplyLengths, meter: Meter | None) -> None:
        self._line = line
        self._lengths = lengths
        self._meter = meter
        # Its own traffic: what a host asks for is no fault of the meter's, and may be a secret.
        self._peer = line.master.peer(address, Traffic())
        self._ignored: deque[Request] = deque(maxlen=16)
        """Clearing reads that were met with silence."""
        self._loop = asyncio.get_running_loop()

    async def ask(self, call: Call, *, exclusive: bool = False) -> bytes:
        """The meter's reply, which may be an exception. Raises NoAnswer or Withdrawn."""
        transaction, must_clear, resends = object(), False, _MOST_RESENDS * functions.is_read(call.pdu)
        async with self._line.turn(self._meter.state if self._meter else None, Priority.HOST, call.came):
            while True:
                request = self._lengths.request(call.pdu, exclusive=exclusive)
                try:
                    return await self._try(call, request, transaction, must_clear=must_clear)
                except LinkClosed:
                    if not resends:
                        raise
                    resends -= 1
                except (Ambiguous, WrongLength) as error:
                    if isinstance(error, WrongLength):
                        self._lengths.misjudged(call.pdu)
                    if request.exclusive or must_clear:
                        raise
                    must_clear = True

    async def _try(self, call: Call, request: Request, transaction: object, *, must_clear: bool) -> bytes:
        call.require_wanted()
        await self._line.require_port()
        entry = Entry(request, self._peer.meter, transaction, 0)
        if must_clear or self._peer.ledger.in_doubt(entry, self._loop.time()):
            await self._clear(call, entry, must_clear)
            await self._line.require_port()
        try:
            reply = await self._line.master.transact(self._peer, request, transaction, call.going_out)
        except WrongConfirmation as error:
            return error.reply  # It can answer no other request, and the host may know this meter's ways.
        self._lengths.answered(call.pdu, reply)
        return reply

    async def _clear(self, call: Call, entry: Entry, must_clear: bool) -> None:
        if self._meter is None:
            await self._clear_unpolled(call, entry, must_clear)
            return
        try:
            await self._meter.channel.make_certain(entry, must_clear)
        except MustWait:
            raise Garbled(_IN_DOUBT, Ambiguous.cure) from None

    async def _clear_unpolled(self, call: Call, entry: Entry, must_clear: bool) -> None:
        """For an address with no profile to choose a clearing read from.

        One whose reply is itself in doubt still accounts for an earlier request, so the next may do.
        """
        ledger, now = self._peer.ledger, self._loop.time
        tried: set[Request] = set()
        for _ in range(_MOST_CLEARING_READS):
            call.require_wanted()
            tried.add(read := self._clearing_read(entry.request, tried))
            try:
                await self._line.master.transact(self._peer, read, object())
            except Silence:
                self._ignored.extend(_OTHER_FUNCTIONS if read in _OTHER_FUNCTIONS else [read])
                if not must_clear:  # Otherwise the meter has only just answered.
                    raise
                continue
            except (Ambiguous, WrongLength):
                pass
            if not ledger.in_doubt(entry, now()):
                return
        raise Garbled(_IN_DOUBT, Ambiguous.cure)

    def _clearing_read(self, coming: Request, tried: set[Request]) -> Request:
        """Best is one whose reply can be nothing else's, and that the meter has not ignored."""
        ledger, now = self._peer.ledger, self._loop.time()

        def rank(read: Request) -> tuple[bool, ...]:
            clashes = coming.exclusive and coming.resembles(read)
            return read in tried, clashes, read in self._ignored, not ledger.is_fresh(read, now)

        best = _OTHER_FUNCTIONS[0]
        for read in itertools.chain(self._lengths.harmless_reads(), _OTHER_FUNCTIONS):
            if not any(rank(read)):
                return read
            best = min(best, read, key=rank)
        return best
