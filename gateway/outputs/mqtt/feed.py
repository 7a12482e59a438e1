"""One meter's `status`, `meta`, `alarms` and `values`: what the broker has yet to hear.

Nothing queues up here. On a link too slow for the polls, samples that are overtaken go to the buffer,
and the next message has the present values.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial

from gateway.config.brokers import Selection
from gateway.outputs.mqtt import payloads
from gateway.outputs.mqtt.buffer import SampleBuffer
from gateway.outputs.mqtt.changes import Changes, Samples
from gateway.outputs.mqtt.client import Client
from gateway.outputs.mqtt.metas import SentMetas
from gateway.outputs.mqtt.packets import Kind, Packet, Receipt
from gateway.outputs.mqtt.plan import DataPlan
from gateway.outputs.mqtt.retained import Retained
from gateway.outputs.mqtt.selection import is_live
from gateway.outputs.mqtt.throttle import Throttle, kind_of
from gateway.profiles.points import Point
from gateway.runtime.clock import BoxClock, boot_time
from gateway.state.life import Status
from gateway.state.live import NOT_YET_HEARD, DeviceState


@dataclass(frozen=True, slots=True)
class Shared:
    """What the feeds of one output have in common."""

    root: str
    selection: Selection
    clock: BoxClock
    plan: DataPlan
    buffer: SampleBuffer
    retained: Retained
    metas: SentMetas
    on_news: Callable[["Feed"], None]
    on_delivery: Callable[[], None]


class Feed:
    def __init__(self, state: DeviceState, shared: Shared) -> None:
        self.state = state
        self._name = state.device.name
        self._topic = f"{shared.root}/{self._name}"
        self._shared = shared
        self._changes = Changes(state, shared.selection)
        self.throttle = Throttle(self._changes, shared.plan.period, self._take)
        self._fresh: Samples = {}
        self._owed: dict[Point, None] = {}
        """To be sent as they are when their turn comes."""
        self._refreshing = False
        self._missed: dict[Point, None] = {}
        """In messages that the broker did not take. Their present values go with the next message."""
        self._under_way = 0
        self._change = self._note_change()
        self._retained: dict[str, object] = {}
        """By last level of the topic: what the broker's retained message was made from."""

    @property
    def waiting(self) -> bool:
        """Whether values are due that the broker does not have."""
        return bool(self._fresh or self._missed or self._under_way)

    def on_values(self, points: Collection[Point]) -> None:
        self._changes.note_presence()
        if self.state.since != self._change[0]:
            self._change = self._note_change()
        self.throttle.offer(points)
        self._shared.on_news(self)

    def _note_change(self) -> tuple[float, float | None]:
        """The status's time; and the same by the monotonic clock, if the box's clock is wrong."""
        return self.state.since, None if self._shared.clock.believable else time.monotonic()

    def _status_since(self) -> float:
        since, monotonic = self._change
        return self.state.since if monotonic is None or since != self.state.since else boot_time() + monotonic

    def _take(self, changed: Samples) -> None:
        if changed:
            if not self._fresh.keys().isdisjoint(changed):
                self.shelve()
            self._fresh.update(changed)
            self._shared.on_news(self)

    def shelve(self) -> None:
        """Put what has not been sent in the buffer."""
        for _, message in self._messages(self._fresh):
            self._shared.buffer.add(self._name, payloads.historical(message))
        self._owed.update(dict.fromkeys(self._fresh))
        self._fresh = {}

    def refresh(self, *, retained: bool) -> None:
        """Send every value again; status and alarms too, if the broker keeps none for latecomers."""
        self._owed.update(self.state.points)
        self._refreshing = True
        self.throttle.restart()
        if not retained:
            self._retained.pop("status", None)
            self._retained.pop("alarms", None)

    def owe_all(self) -> None:
        """For a new connection: the broker may be another, or may have lost its retained messages."""
        self._retained.clear()
        device, thrifty = self.state.device, self._shared.plan.allowance
        self._owed.update(
            {point: None for point in self.state.points if is_live(device, point) or not thrifty}
        )

    async def send(self, client: Client) -> None:
        state, shared = self.state, self._shared
        online = state.status is Status.ONLINE
        if self._stale("status", (state.since, online or state.reason, shared.clock.believable)):
            status = payloads.flagged(payloads.device_status(state, self._status_since()), shared.clock)
            await shared.retained.put(client, Packet(f"{self._topic}/status", status))
        # The identity and the units are read first, so the rest waits for a poll's values or its failure.
        failed = not online and state.reason != NOT_YET_HEARD
        if not (state.polls or failed or any(point in state.device.points for point in self._fresh)):
            return
        if self._stale("meta", (self._changes.description(), shared.metas.edition)):
            meta = payloads.meta(state, self._changes.published())
            if shared.metas.is_news(self._name, meta, heard=online or state.polls > 0):
                packet = Packet(f"{self._topic}/meta", meta, kind=Kind.ONE_OFF)
                await shared.retained.put(client, packet, partial(shared.metas.taken, self._name, meta))
        since, active = state.alarms.since, state.alarms.active
        if since is not None and self._stale("alarms", (active, shared.clock.believable)):
            alarms = payloads.flagged(payloads.alarms(active, since), shared.clock)
            await shared.retained.put(client, Packet(f"{self._topic}/alarms", alarms))
        if self._fresh or self._owed or self._missed:
            await self._send_values(client)

    async def _send_values(self, client: Client) -> None:
        owed = (point for point in self._owed | self._missed if point not in self._fresh)
        samples = self._fresh | self._changes.current(owed)
        refreshing, topic = self._refreshing, f"{self._topic}/values"
        # A value that the broker did not take is in the buffer already, unless it has changed since.
        news = self._fresh.keys() | self._owed.keys()
        self._fresh, self._owed, self._missed, self._refreshing = {}, {}, {}, False
        room = client.room - Packet(topic, "").size
        messages, first = deque(self._messages(samples, room)), True
        try:
            while messages:
                points, message = messages[0]
                kind = Kind.REFRESH if refreshing else kind_of(self._changes, points)
                packet = Packet(topic, message, kind=kind, divisible=len(points) > 1)
                receipt = await client.send(packet, live=first)
                messages.popleft()
                first, self._under_way = False, self._under_way + 1
                receipt.add_done_callback(
                    partial(self._note, points, "" if news.isdisjoint(points) else message)
                )
        finally:
            for points, message in messages:
                self._keep(points, message)

    def _messages(self, samples: Samples, room: float = math.inf) -> Iterator[tuple[list[Point], str]]:
        clock = self._shared.clock
        for points, message in payloads.values(
            self.state, samples, room - len(payloads.flagged("}", clock)) + 1
        ):
            yield points, payloads.flagged(message, clock)

    def _note(self, points: list[Point], message: str, receipt: Receipt) -> None:
        self._under_way -= 1
        if receipt.cancelled() or receipt.result():
            self._keep(points, message)
        else:
            self._shared.on_delivery()

    def _keep(self, points: list[Point], message: str) -> None:
        self._missed.update(dict.fromkeys(points))
        if message:
            self._shared.buffer.add(self._name, payloads.historical(message))

    def _stale(self, level: str, source: object) -> bool:
        stale = self._retained.get(level) != source
        self._retained[level] = source
        return stale
