"""One transaction on a line: keep the gap, send, and pick the reply out of whatever comes back."""

import asyncio
import math
import time
from collections.abc import Callable

from gateway.config.line import LineSettings
from gateway.field.line.echo import Echo
from gateway.field.line.exchange import Exchange, Peer, ends_in_start, is_rival, misfit_of
from gateway.field.line.ledger import Entry, Ledger, Verdict
from gateway.field.line.links import Link
from gateway.field.line.strays import Strays
from gateway.state.traffic import Traced, Traffic
from gateway.wire.errors import (
    Ambiguous,
    CutOff,
    Garbled,
    LinkClosed,
    LinkDown,
    NoAnswer,
    Refused,
    Silence,
    Stalled,
    TwoReplies,
    WrongConfirmation,
    WrongLength,
)
from gateway.wire.framing import Frame, find_reply
from gateway.wire.open_replies import find_open_reply
from gateway.wire.requests import BROADCAST, Request, is_exception, reply_data

Tracer = Callable[[Traced], None]

_LONGEST_FRAME = 530
_MOST_TIMEOUTS = 10
"""A reply that keeps trickling in gets this many timeouts in all."""
_LEAST_PATIENCE = 0.05
_NETWORK_JITTER = 0.02
_END_OF_FRAME = 0.03
_HEAD = 3
"""Characters by which the start of a frame is known."""
_REMARKS = {
    Verdict.ANSWER: "",
    Verdict.AMBIGUOUS: "set aside, as it may answer an earlier request",
    Verdict.TWIN: "set aside, as it equals the last reply",
    Verdict.LATE: "late or doubled, set aside",
    Verdict.STRAY: "fits no request, set aside",
}


class Master:
    """The caller makes sure that only one request is under way at a time."""

    def __init__(
        self, settings: LineSettings, echo: Echo, strays: Strays, tracer: Tracer | None = None
    ) -> None:
        self.link: Link | None = None
        self.link_lost = asyncio.Event()
        self.why_down = f"{settings.port} is not open yet"
        self.heard_at = self.answered_at = -math.inf
        self.has_time = False
        """Whether the line is idle enough to listen for a second reply after each."""
        self._settings = settings
        self._timing = settings.timing
        self._echo = echo
        self._strays = strays
        self._settle = max(self._timing.gap, _NETWORK_JITTER if settings.server else 0)
        self._stuck = False
        self._previous: Exchange | None = None
        self._tracer = tracer
        self._loop = asyncio.get_running_loop()
        self._peers: dict[int, Peer] = {}
        self._buffer = b""
        self._searched = 0
        self._sent_until = -math.inf
        self._current: Exchange | None = None

    def peer(self, address: int, traffic: Traffic, radio_group: int | None = None) -> Peer:
        known = self._peers.get(address)
        ledger = known.ledger if known else Ledger(self._settings.max_reply_delay)
        self._peers[address] = Peer(address, ledger, traffic, (address, radio_group))
        return self._peers[address]

    async def exchange(self, peer: Peer, request: Request, transaction: object) -> bytes:
        """The data of the meter's reply. Raises Refused or NoAnswer."""
        reply = await self.transact(peer, request, transaction)
        if is_exception(reply):
            raise Refused(reply[1])
        return reply_data(reply)

    async def transact(
        self,
        peer: Peer,
        request: Request,
        transaction: object,
        before_send: Callable[[], None] = lambda: None,
    ) -> bytes:
        """The meter's reply as it came, which may be an exception. Raises NoAnswer."""
        link = await self._quiet_link()
        before_send()
        settings, timing, now = self._settings, self._timing, self._loop.time()
        allowed = timing.frame(len(request.pdu)) + timing.frame(request.longest_reply) + settings.timeout
        allowed += (settings.rts_lead or 0) + (settings.rts_tail or 0)
        entry = Entry(request, peer.meter, transaction, now + allowed + settings.max_reply_delay)
        exchange = Exchange(peer, entry, self._loop.create_future(), now, now + allowed)
        self._peers[peer.address], self._current = peer, exchange
        peer.ledger.note(entry)
        peer.traffic.counters.requests += 1
        reply: bytes | NoAnswer = Silence("given up")
        try:
            self._wait_until(exchange, exchange.deadline)
            await self._send(link, peer.address, request)
            reply = await exchange.outcome
        finally:
            self._current, self._previous = None, exchange if isinstance(reply, bytes) else None
            if exchange.timer:
                exchange.timer.cancel()
            stalled = self._abandon(link, request, reply)
        if isinstance(reply, NoAnswer):
            raise stalled or reply
        if is_exception(reply) and not request.may_be_refused:
            peer.traffic.counters.exceptions += 1
        else:
            peer.traffic.counters.replies += 1
        return reply

    async def broadcast(self, request: Request, before_send: Callable[[], None] = lambda: None) -> None:
        link = await self._quiet_link()
        before_send()
        await self._send(link, BROADCAST, request)

    def received(self, data: bytes) -> None:
        self.heard_at = self._loop.time()
        self._buffer += data
        if (stripped := self._echo.strip(self._buffer, self.heard_at)) is None:
            return
        if len(stripped) < len(self._buffer):
            self._trace(
                self._current.peer if self._current else None, self._echo.frame, remark="our own echo"
            )
            self._searched = 0
        self._buffer = stripped
        framing = self._settings.framing
        while isinstance(found := find_reply(framing, self._buffer, self._awaited, self._searched), Frame):
            self._judge(found, self._buffer[found.start : found.end])
            self._buffer, self._searched = self._buffer[found.end :], 0
        self._buffer = self._buffer[-_LONGEST_FRAME:]
        self._searched = 0 if found.begun else len(self._buffer)
        exchange = self._current
        if exchange is None or exchange.failure or exchange.outcome.done():
            return
        if exchange.entry.request.open_ended:
            self._loop.call_later(
                max(_END_OF_FRAME, self._timing.gap), self._fell_quiet, exchange, self.heard_at
            )
        exchange.begun = found.begun and (not exchange.reply or ends_in_start(self._buffer, exchange.head))
        if exchange.begun:
            timeout = self._settings.timeout
            latest = exchange.sent + _MOST_TIMEOUTS * timeout
            exchange.deadline = max(exchange.deadline, min(self.heard_at + timeout, latest))
        elif exchange.reply and exchange.deadline <= self.heard_at:
            exchange.outcome.set_result(exchange.reply)

    def lost(self, reason: str) -> None:
        if self.link:
            self.link, self.why_down = None, f"lost {self._settings.port}: {reason}"
        self.link_lost.set()
        if self._current and not self._current.outcome.done():
            believed = not self._current.failure and self._current.reply
            self._current.outcome.set_result(believed or LinkClosed(self.why_down))

    def _fell_quiet(self, exchange: Exchange, heard_at: float) -> None:
        """A reply of unknown length has ended if nothing has come since."""
        if exchange is self._current and heard_at == self.heard_at:
            address, request = exchange.peer.address, exchange.entry.request
            if found := find_open_reply(self._settings.framing, self._buffer, address, request):
                self._judge(found, self._buffer[found.start : found.end])
                self._buffer, self._searched = self._buffer[found.end :], 0

    def _abandon(self, link: Link, request: Request, outcome: bytes | NoAnswer) -> Stalled | None:
        """A request that is given up must not go out later, from some buffer. Closing the port sees to that.

        A read gets a second timeout first, since a poor network is often only slow.
        """
        was_stuck, self._stuck = self._stuck, False
        if isinstance(outcome, bytes) or link is not self.link:
            return None
        self._stuck = link.unsent() > 0
        if self._stuck and (was_stuck or request.exclusive):
            self.lost("what is sent does not leave the box")
            return Stalled(self.why_down)
        if request.exclusive and self._settings.server and isinstance(outcome, Silence):
            self.lost("a write went unanswered, so connecting anew")
        return None

    async def _quiet_link(self) -> Link:
        """Wait out the frame gap. A line that never falls quiet is spoken on after one timeout."""
        gap = self._timing.gap + self._settings.turnaround
        latest = max(self._loop.time(), self._sent_until) + gap + self._settings.timeout
        while (wait := min(max(self.heard_at, self._sent_until) + gap, latest) - self._loop.time()) > 1e-6:
            await asyncio.sleep(wait)
        if self.link is None:
            raise LinkDown(self.why_down)
        return self.link

    async def _send(self, link: Link, address: int, request: Request) -> None:
        frame = self._settings.framing.frame(address, request.pdu)
        self._buffer, self._searched = b"", 0
        self._echo.sending(frame, request, self._loop.time())
        self._sent_until = self._loop.time() + len(frame) * self._timing.character
        self._trace(self._peers.get(address), frame, sent=True, address=address, pdu=request.pdu)
        await link.send(frame)

    def _awaited(self, address: int, function: int, first: int) -> int | None:
        if self._current is None or address != self._current.peer.address:
            return None
        return self._current.entry.request.reply_length(function, first)

    def _judge(self, frame: Frame, data: bytes) -> None:
        peer, exchange = self._peers.get(frame.address), self._current
        if exchange and (exchange.peer is not peer or exchange.outcome.done()):
            exchange = None
        if peer is None:
            self._trace(None, data, address=frame.address, pdu=frame.pdu, remark="not one of our meters")
            self._strays.note(frame.address, ours=False)
            return
        waiting = exchange if exchange and not exchange.reply else None
        expected = peer.ledger.expects(frame.pdu, self.heard_at)
        verdict = peer.ledger.judge(frame.pdu, waiting.entry if waiting else None, self.heard_at)
        self._trace(peer, data, address=frame.address, pdu=frame.pdu, remark=_REMARKS[verdict])
        misfit, peer.misfit = (
            peer.misfit,
            frame.pdu if verdict is Verdict.STRAY or peer.misfit == frame.pdu else b"",
        )
        if waiting and verdict is Verdict.LATE and misfit == frame.pdu:
            # A copy of the last, or the same wrong answer to everything: either way it is no silence.
            wrong = misfit_of(waiting.entry.request, frame.pdu)
            waiting.failure = waiting.failure or (wrong and Garbled(str(wrong), wrong.cure))
            expected = True
        if waiting and self._bears_on(waiting, verdict, frame.pdu, data):
            return
        peer.traffic.counters.late_replies += 1
        if not expected:
            self._strays.note(frame.address, ours=True)
        if exchange and not waiting and is_rival(exchange, frame.pdu):
            exchange.failure = TwoReplies("two different replies came to one request, so neither counts")
        elif not expected and (last := self._previous) and last.peer is peer and is_rival(last, frame.pdu):
            self._previous = None
            if self.heard_at < last.sent + self._settings.timeout:
                peer.on_second_reply()

    def _bears_on(self, exchange: Exchange, verdict: Verdict, reply: bytes, frame: bytes) -> bool:
        """Act on a frame from the meter that was asked. False if it, or a twin before it, came late."""
        on_time = not exchange.twin
        exchange.twin = verdict is Verdict.TWIN
        if verdict is Verdict.ANSWER:
            if isinstance(exchange.failure, WrongLength | WrongConfirmation):
                self._strays.note(exchange.peer.address, ours=True)  # So that one was not its reply.
            self._hold(exchange, reply, frame)
        elif verdict in (Verdict.AMBIGUOUS, Verdict.TWIN):
            refusal = Refused(reply[1]) if is_exception(reply) else None
            said = f"its reply, {refusal}," if refusal else "its reply"
            text = f"{said} cannot be told from a late or doubled one"
            self._give_up_soon(exchange, Ambiguous(text, refusal.cure if refusal else ""))
            return on_time and exchange.twin
        elif verdict is Verdict.STRAY and (wrong := misfit_of(exchange.entry.request, reply)):
            self._give_up_soon(exchange, wrong)
        else:
            return False
        return on_time

    def _hold(self, exchange: Exchange, reply: bytes, frame: bytes) -> None:
        """Keep the reply back for as long as a second one is worth waiting for."""
        peer, request, took = exchange.peer, exchange.entry.request, self.heard_at - exchange.sent
        on_wire = self._timing.frame(len(request.pdu)) + self._timing.frame(len(reply))
        suspect = self._strays.wary or self._echo.too_soon(len(frame), took)
        if (
            request.sizes
            and not is_exception(reply)
            and any(reply_data(reply))
            and peer.recent.is_old(request.pdu, reply)
        ):
            suspect = True
        if suspect:
            usual = exchange.sent + on_wire + 2 * peer.lag
            until = max(usual, self.heard_at + self._timing.frame(len(reply))) + _LEAST_PATIENCE
        else:
            until = self.heard_at + self._settle * self.has_time
        peer.lag = max(0.0, took - on_wire, 0.5 * peer.lag) if not exchange.failure else peer.lag
        peer.lag = min(peer.lag, self._settings.timeout / 2)
        self._sent_until = -math.inf  # It has answered, so the request has left the wire.
        self._echo.answered(len(frame), took)
        self.answered_at = self.heard_at
        exchange.reply, exchange.head, exchange.failure = reply, frame[:_HEAD], None
        self._wait_until(exchange, until)

    def _give_up_soon(self, exchange: Exchange, failure: NoAnswer) -> None:
        """That frame was probably the reply. Leave time for another, so as not to talk over it."""
        exchange.failure = failure
        patience = _LEAST_PATIENCE + 2 * (self.heard_at - exchange.sent)
        self._wait_until(exchange, min(exchange.deadline, self.heard_at + patience))

    def _wait_until(self, exchange: Exchange, deadline: float) -> None:
        if exchange.timer:
            exchange.timer.cancel()
        exchange.deadline = deadline
        exchange.timer = self._loop.call_at(deadline, self._time_out, exchange, deadline)

    def _time_out(self, exchange: Exchange, deadline: float) -> None:
        if exchange.outcome.done():
            return
        if exchange.deadline > deadline:
            self._wait_until(exchange, exchange.deadline)
            return
        counters, failure = exchange.peer.traffic.counters, exchange.failure
        if exchange.reply and failure is None:
            exchange.outcome.set_result(exchange.reply)
            return
        if isinstance(failure, WrongLength):
            counters.wrong_lengths += 1
        elif failure is None and self._buffer:
            counters.bad_checksums += 1
            size, framing = len(self._buffer), self._settings.framing
            failure = Garbled("bytes came, but no frame with a good checksum")
            failure = (
                CutOff(size, framing.data_bytes(size)) if exchange.begun and size > 2 * _HEAD else failure
            )
        elif failure is None:
            counters.silences += 1
            failure = Silence(f"no reply within {self._settings.timeout:g} s")
        self._trace(exchange.peer, self._buffer[-64:], remark=str(failure))
        exchange.outcome.set_result(failure)

    def _trace(
        self,
        peer: Peer | None,
        data: bytes,
        *,
        sent: bool = False,
        address: int | None = None,
        pdu: bytes = b"",
        remark: str = "",
    ) -> None:
        line = self._settings
        traced = Traced(time.time(), line.name, line.framing, sent, data, address, pdu, remark)
        if peer:
            peer.traffic.frames.append(traced)
        if self._tracer:
            self._tracer(traced)
