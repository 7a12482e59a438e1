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
from gateway.field.line.streams import Reply, SerialStream, Stream, TcpStream
from gateway.state.traffic import Traced, Traffic
from gateway.wire.errors import (
    Ambiguous,
    Code,
    CutOff,
    Garbled,
    LinkClosed,
    LinkDown,
    NoAnswer,
    NoResponse,
    Refused,
    Silence,
    Stalled,
    TwoReplies,
    WrongConfirmation,
    WrongLength,
)
from gateway.wire.framing import Framing
from gateway.wire.mbap import NotModbus
from gateway.wire.requests import BROADCAST, Request, is_exception, reply_data

Tracer = Callable[[Traced], None]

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
        self.replies = 0
        """Frames since the port was opened: sound ones, and one that its closing cut off."""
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
        self._is_tcp = settings.framing is Framing.TCP
        self._stream: Stream = (
            TcpStream() if self._is_tcp else SerialStream(settings.framing, echo, self._trace_echo)
        )
        self._sent_until = -math.inf
        self._current: Exchange | None = None

    def peer(self, address: int, traffic: Traffic, radio_group: int | None = None) -> Peer:
        known = self._peers.get(address)
        ledger = known.ledger if known else Ledger(self._settings.max_reply_delay)
        self._peers[address] = Peer(address, ledger, traffic, (address, radio_group))
        return self._peers[address]

    async def exchange(
        self,
        peer: Peer,
        request: Request,
        transaction: object,
        before_send: Callable[[], None] = lambda: None,
    ) -> bytes:
        """The data of the meter's reply. Raises Refused or NoAnswer."""
        reply = await self.transact(peer, request, transaction, before_send)
        if _is_given_up(reply):
            raise NoResponse(str(Refused(reply[1])))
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
        try:
            for reply in self._stream.receive(data, self.heard_at, waiting=self._current is not None):
                self._judge(reply)
        except NotModbus as error:
            self._trace(None, data[:64], remark=str(error))
            cure = 'if the converter passes serial frames through, set framing = "rtu" or "ascii"'
            self.lost(str(error), cure)
        exchange = self._current
        if exchange is None or exchange.failure or exchange.outcome.done():
            return
        if exchange.entry.request.open_ended:
            self._loop.call_later(
                max(_END_OF_FRAME, self._timing.gap), self._fell_quiet, exchange, self.heard_at
            )
        if self._stream.begun and (not exchange.reply or ends_in_start(self._stream.rest, exchange.head)):
            timeout = self._settings.timeout
            latest = exchange.sent + _MOST_TIMEOUTS * timeout
            exchange.deadline = max(exchange.deadline, min(self.heard_at + timeout, latest))
        elif exchange.reply and exchange.deadline <= self.heard_at:
            exchange.outcome.set_result(exchange.reply)

    def lost(self, reason: str, cure: str = "") -> None:
        cut = self._stream.fault() if self._stream.begun else None
        if self._is_tcp:
            self._stream.rest, self._stream.begun = b"", False
        if self.link:
            self.link, self.why_down = None, f"lost {self._settings.port}: {reason}"
        self.link_lost.set()
        if (exchange := self._current) and not exchange.outcome.done():
            closed: NoAnswer = LinkClosed(self.why_down, cure)
            if isinstance(cut, CutOff) and not (cure or exchange.entry.request.exclusive):
                # A converter that cuts long replies short may also hang up after each.
                closed, self.replies = cut, self.replies + 1
            exchange.outcome.set_result(exchange.failure or exchange.reply or closed)

    def _fell_quiet(self, exchange: Exchange, heard_at: float) -> None:
        """A reply of unknown length has ended if nothing has come since."""
        if exchange is self._current and heard_at == self.heard_at:
            for reply in self._stream.fell_quiet():
                self._judge(reply)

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
        elif self._is_tcp and isinstance(outcome, CutOff):
            self.lost("a reply broke off, so connecting anew")  # The next would be taken for its rest.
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
        frame = self._stream.send(address, request, self._loop.time())
        self._sent_until = self._loop.time() + len(frame) * self._timing.character
        self._trace(self._peers.get(address), frame, sent=True, address=address, pdu=request.pdu)
        await link.send(frame)

    def _judge(self, frame: Reply) -> None:
        peer, exchange = self._peers.get(frame.address), self._current
        self.replies += 1
        if exchange and (exchange.peer is not peer or exchange.outcome.done()):
            exchange = None
        if peer is None:
            self._trace(
                None, frame.data, address=frame.address, pdu=frame.pdu, remark="not one of our meters"
            )
            if frame.address != BROADCAST:
                self._strays.note(frame.address, ours=False)
        elif frame.for_earlier or _is_given_up(frame.pdu):
            self._judge_by_converter(peer, exchange, frame)
        else:
            self._judge_by_ledger(peer, exchange, frame)

    def _judge_by_converter(self, peer: Peer, exchange: Exchange | None, frame: Reply) -> None:
        """Neither of these settles a request: a converter can pair a late serial reply with any id."""
        remark = "has an earlier request's transaction id, set aside" if frame.for_earlier else ""
        self._trace(peer, frame.data, address=frame.address, pdu=frame.pdu, remark=remark)
        if (
            exchange
            and not (frame.for_earlier or exchange.reply)
            and exchange.entry.request.answered_by(frame.pdu)
        ):
            self._sent_until, self.answered_at = -math.inf, self.heard_at
            exchange.outcome.set_result(frame.pdu)
        else:
            peer.traffic.counters.late_replies += 1

    def _judge_by_ledger(self, peer: Peer, exchange: Exchange | None, frame: Reply) -> None:
        data, waiting = frame.data, exchange if exchange and not exchange.reply else None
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
        elif failure is None and self._stream.rest:
            counters.bad_checksums += 1
            failure = self._stream.fault()
        elif failure is None:
            counters.silences += 1
            failure = Silence(f"no reply within {self._settings.timeout:g} s")
        self._trace(exchange.peer, self._stream.rest[-64:], remark=str(failure))
        exchange.outcome.set_result(failure)

    def _trace_echo(self, frame: bytes) -> None:
        self._trace(self._current.peer if self._current else None, frame, remark="our own echo")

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


def _is_given_up(reply: bytes) -> bool:
    return is_exception(reply) and reply[1] == Code.NO_RESPONSE
