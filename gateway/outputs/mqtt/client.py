"""One connection to a broker, from CONNECT to its end. It is never used again after that.

A broker reads a client's packets in order. So an answer to any packet shows that all before it have crossed
the link, and a message that has crossed and is still not acknowledged was dropped by the broker.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from gateway.outputs.mqtt.faults import Closed, Silent
from gateway.outputs.mqtt.pace import Pace
from gateway.outputs.mqtt.packets import Incoming, Limits, Packet, Receipt
from gateway.outputs.mqtt.plan import DataPlan
from gateway.outputs.mqtt.refusals import Refusals
from gateway.outputs.mqtt.transport import Hello, Transport

_WINDOW = 20
"""Messages on the link at once."""
WINDOW_BYTES = 16384
"""On a slow link, more than this would hold up current values, and the keepalive too."""
_STORED_SHARE = 0.8
"""Of the window. The rest is kept for live values and status."""
_SLOWEST_LINK = 1000
"""Bytes a second. A long message is given its time on such a link, on top of the timeout."""
_MOST_LOST = 500
"""A message that is never acknowledged takes up memory and a packet id until the connection ends."""
_LEAST_RATE, _BURST = 75, 15
"""For all but live values together, which keeps the births of many meters below 100 a second."""


@dataclass(slots=True)
class _Sent:
    packet: Packet
    receipt: Receipt
    at: float
    position: int
    """Bytes sent on this connection up to its end."""
    stored: bool
    crossed_at: float | None = None


@dataclass(frozen=True, slots=True)
class _Question:
    """A ping or a subscription that awaits its answer."""

    what: str
    at: float
    position: int
    answer: asyncio.Future[bool]


class Client:
    def __init__(self, hello: Hello, refusals: Refusals, plan: DataPlan) -> None:
        self.version_5 = hello.version_5
        self.limits = Limits()
        self.on_message: Callable[[Incoming], None] = lambda _: None
        self.stored_pace = Pace(hello.settings.backlog_rate)
        self._pace = Pace(max(_LEAST_RATE, 1.5 * hello.settings.backlog_rate), _BURST)
        self._settings = hello.settings
        self._keepalive = hello.keepalive
        self._refusals = refusals
        self._plan = plan
        self._loop = asyncio.get_running_loop()
        self._transport = Transport(hello, self)
        self._accepted: asyncio.Future[None] = self._loop.create_future()
        self._end: asyncio.Future[Exception] = self._loop.create_future()
        self._turn, self._stored_turn = asyncio.Lock(), asyncio.Lock()
        self._answered = asyncio.Event()
        self._under_way: dict[int, _Sent] = {}
        self._lost: set[int] = set()
        self._questions: dict[int | None, _Question] = {}
        """By packet id; a ping has none."""
        self._position = self._crossed = 0
        self._sent_at = self._heard_at = self._progress_at = self._loop.time()
        self._just_refused = False
        self._watch: asyncio.TimerHandle | None = None

    @property
    def reached(self) -> bool:
        """Whether it got as far as sending CONNECT."""
        return self._transport.reached

    @property
    def unanswered(self) -> list[Packet]:
        """What may have made the broker hang up; nothing, if its last word was a refusal."""
        return [] if self._just_refused else [each.packet for each in self._on_link()]

    @property
    def room(self) -> int:
        """The size that a divisible packet should keep to."""
        return min(self._refusals.room, self.limits.packet_size or self._refusals.room)

    async def open(self) -> None:
        """Raises Fault. Call `drop` afterwards, whatever the outcome."""
        self._plan.attach(self._transport)
        self._transport.dial()
        seconds = 2 * self._settings.timeout
        either: list[asyncio.Future[Any]] = [self._accepted, self._end]
        await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        if self._end.done():
            await self.lost()
        if not self._accepted.done():
            raise Silent(f"no answer in {seconds:g} s")

    async def lost(self) -> None:
        """Raises Fault as soon as the connection ends."""
        raise await asyncio.shield(self._end)

    async def send(self, packet: Packet, *, live: bool = False) -> Receipt:
        """Waits for room in the window, and unless it is `live` for its turn. A sender's order is kept."""
        if not live:
            await self._pace.wait()
        return await self._publish(packet, stored=False)

    async def send_stored(self, packet: Packet) -> Receipt:
        """As `send`, at `backlog_rate`, and never in the way of other messages."""
        async with self._stored_turn:
            count = int(_STORED_SHARE * min(_WINDOW, self.limits.unacknowledged))
            size = _STORED_SHARE * WINDOW_BYTES - packet.size
            await self._until(lambda: _within([x for x in self._under_way.values() if x.stored], count, size))
            await self.stored_pace.wait()
            await self._pace.wait()
            return await self._publish(packet, stored=True)

    async def send_checked(self, packet: Packet) -> str | None:
        """For QoS 0: returns once the broker has read it and not hung up, or with the reason against it."""
        await self._pace.wait()
        doubtful = self._refusals.untried(packet)
        if doubtful:
            await self.confirm()
        receipt = await self._publish(packet, stored=False, tracked=doubtful)
        return await asyncio.shield(receipt)

    async def listen(self, topic: str) -> bool:
        """Subscribe at QoS 1. False when the broker refuses."""
        self._plan.sent(Packet(topic, ""))
        return await asyncio.shield(self._ask(self._transport.send_subscribe(topic), "a subscription"))

    async def confirm(self, backlog: int = 0) -> None:
        """Wait until the broker has read all that was sent, unless that is `backlog` bytes at most."""
        goal = self._position
        while goal - self._crossed > backlog:
            await asyncio.shield(self._ping())

    async def close(self, *, with_will: bool = False) -> None:
        """Send DISCONNECT. The broker then discards the will, unless asked otherwise in MQTT 5."""
        self._transport.send_disconnect(with_will)
        await asyncio.wait([self._end])

    def drop(self) -> None:
        """Let go of the socket with no DISCONNECT, so that the broker publishes the will."""
        self.ended(Closed())
        if self._watch:
            self._watch.cancel()
        for each in self._under_way.values():
            each.receipt.cancel()
        self._under_way.clear()
        self._transport.drop()
        self._plan.detach(self._transport)

    async def _publish(self, packet: Packet, *, stored: bool, tracked: bool = False) -> Receipt:
        receipt: Receipt = self._loop.create_future()
        tracked, limits = tracked or packet.qos > 0, self.limits
        if packet.qos > limits.qos or packet.retain > limits.retain:
            packet = replace(packet, qos=min(packet.qos, limits.qos), retain=packet.retain and limits.retain)
        async with self._turn:
            if refusal := self._refusals.bar(packet, limits.packet_size):
                receipt.set_result(refusal)
                return receipt
            alone = tracked and self._refusals.suspects(packet.topic)
            await self._until(lambda: self._has_room(packet, 1 if alone else _WINDOW))
            number = self._transport.send_publish(packet)
            self._position += packet.size
            self._sent_at = self._loop.time()
            self._plan.sent(packet)
            if tracked:
                self._under_way[number] = _Sent(packet, receipt, self._sent_at, self._position, stored)
                self._look_by(self._sent_at + self._settings.timeout / 3)
                if not packet.qos:
                    self._ping()
            else:
                self._refusals.taken(packet, proven=False)
                receipt.set_result(None)
            if alone:
                await self._until(lambda: not self._on_link())
        return receipt

    def _has_room(self, packet: Packet, window: int) -> bool:
        allowed = len(self._under_way) + len(self._lost) < self.limits.unacknowledged
        return allowed and _within(self._on_link(), window, WINDOW_BYTES - packet.size)

    def _on_link(self) -> list[_Sent]:
        return [each for each in self._under_way.values() if each.crossed_at is None]

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._answered.clear()
            await self._answered.wait()

    def _ping(self) -> asyncio.Future[bool]:
        """One at a time."""
        if None in self._questions:
            return self._questions[None].answer
        self._transport.send_ping()
        self._plan.pinged()
        return self._ask(None, "a keepalive")

    def _ask(self, number: int | None, what: str) -> asyncio.Future[bool]:
        self._position += 1
        self._sent_at = self._loop.time()
        question = _Question(what, self._sent_at, self._position, self._loop.create_future())
        self._questions[number] = question
        self._look_by(self._sent_at + self._settings.keepalive)
        return question.answer

    # What the transport tells

    def accepted(self, limits: Limits) -> None:
        if not self._accepted.done():
            self.limits, self._keepalive = limits, limits.keepalive or self._keepalive
            self._accepted.set_result(None)
            self._look()

    def acknowledged(self, number: int, refusal: str | None) -> None:
        self._lost.discard(number)
        sent = self._under_way.pop(number, None)
        if sent:
            self._just_refused = refusal is not None
            if refusal:
                self._refusals.refused(sent.packet, refusal)
            else:
                self._refusals.taken(sent.packet)
            sent.receipt.set_result(refusal)
        self._note_answer(sent.position if sent else 0)

    def subscribed(self, number: int | None, granted: bool) -> None:
        if question := self._questions.pop(number, None):
            question.answer.set_result(granted)
            self._note_answer(question.position)

    def ponged(self) -> None:
        self.subscribed(None, True)
        # Nothing else acknowledges QoS 0.
        for number, sent in [(n, each) for n, each in self._under_way.items() if not each.packet.qos]:
            if sent.crossed_at is None:
                self._ping()
            else:
                self.acknowledged(number, None)

    def received(self, message: Incoming) -> None:
        self._heard_at = self._loop.time()
        self.on_message(message)

    def ended(self, fault: Exception) -> None:
        if not self._end.done():
            self._end.set_result(fault)

    def _note_answer(self, position: int) -> None:
        self._heard_at = now = self._loop.time()
        if position > self._crossed:
            self._crossed, self._progress_at = position, now
            for each in self._on_link():
                if each.position <= position:
                    each.crossed_at = now
        if self._under_way:
            self._look_by(now + self._settings.timeout / 3)
        self._answered.set()

    # Deadlines

    def _look_by(self, moment: float) -> None:
        if not self._end.done() and (self._watch is None or moment < self._watch.when()):
            if self._watch:
                self._watch.cancel()
            self._watch = self._loop.call_at(moment, self._look)

    def _look(self) -> None:
        """Do what is due, and come back when the next thing is."""
        self._watch, now, following = None, self._loop.time() + 1e-3, math.inf
        for moment, action in self._timetable():
            if moment > now:
                following = min(following, moment)
            elif not self._end.done():
                action()
        self._look_by(min(following, now + self._keepalive))

    def _timetable(self) -> list[tuple[float, Callable[[], object]]]:
        timeout, table = self._settings.timeout, list[tuple[float, Callable[[], object]]]()

        def give_up(text: str, sent: _Sent | _Question, patience: float) -> None:
            travel = max(0, sent.position - self._crossed) // _SLOWEST_LINK
            table.append(
                (max(sent.at, self._progress_at) + patience + travel, lambda: self.ended(Silent(text)))
            )

        if on_link := self._on_link():
            give_up(f"nothing acknowledged for {timeout:g} s", on_link[0], timeout)
            table.append((max(on_link[0].at, self._progress_at) + timeout / 3, self._ping))
        for question in self._questions.values():
            give_up(f"no answer to {question.what}", question, self._settings.keepalive)
        table.append((min(self._sent_at, self._heard_at) + self._keepalive, self._ping))
        if crossed := [each for each in self._under_way.values() if each.crossed_at is not None]:
            table.append((min(map(self._lost_at, crossed)), self._write_off))
        return table

    def _lost_at(self, sent: _Sent) -> float:
        timeout = self._settings.timeout
        return math.inf if sent.crossed_at is None else max(sent.at + timeout, sent.crossed_at + timeout / 2)

    def _write_off(self) -> None:
        reason, now = f"no acknowledgement in {self._settings.timeout:g} s", self._loop.time() + 1e-3
        for number, sent in list(self._under_way.items()):
            if self._lost_at(sent) <= now:
                del self._under_way[number]
                self._lost.add(number)
                self._refusals.unacknowledged(sent.packet, reason)
                sent.receipt.set_result(reason)
        self._answered.set()
        self._look_by(now)
        # Each goes on counting against the broker's Receive Maximum.
        if 2 * len(self._lost) >= min(self.limits.unacknowledged, 2 * _MOST_LOST):
            self.ended(Silent(f"{len(self._lost)} messages were never acknowledged"))


def _within(sent: list[_Sent], count: int, size: float) -> bool:
    """Whether one more may join these. One alone always may."""
    return not sent or (len(sent) < count and sum(each.packet.size for each in sent) <= size)
