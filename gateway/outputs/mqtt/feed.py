"""One meter's `status`, `meta` and `values`: what the broker has yet to hear.

Nothing queues up here. On a link too slow for the polls, samples that are overtaken go to the buffer,
and the next message has the present values.
"""

from collections import deque
from collections.abc import Collection
from functools import partial

from gateway.outputs.mqtt import payloads
from gateway.outputs.mqtt.buffer import SampleBuffer
from gateway.outputs.mqtt.changes import Changes, Samples
from gateway.outputs.mqtt.client import Client, Packet, Receipt
from gateway.profiles.points import Point
from gateway.state.life import Status
from gateway.state.live import NOT_YET_HEARD, DeviceState


class Feed:
    def __init__(self, state: DeviceState, root: str, buffer: SampleBuffer) -> None:
        self.state = state
        self._name = state.device.name
        self._topic = f"{root}/{self._name}"
        self._buffer = buffer
        self._changes = Changes(state)
        self._fresh: Samples = {}
        self._owed: dict[Point, None] = {}
        """To be sent as they are when their turn comes."""
        self._retained: dict[str, object] = {}
        """By last level of the topic: what the broker's retained message was made from."""
        self._refused: set[str] = set()
        self._behind = False
        """Whether the last values were refused, so that subscribers have missed a change."""

    def on_values(self, points: Collection[Point], away: bool) -> None:
        self._changes.note_presence()
        changed = self._changes.among(points)
        if not self._fresh.keys().isdisjoint(changed):
            self.shelve()
        self._fresh.update(changed)
        if away:
            self.shelve()

    def shelve(self) -> None:
        """Put what has not been sent in the buffer."""
        for message in payloads.values(self.state, self._fresh):
            self._buffer.add(self._name, payloads.historical(message))
        self._owed.update(dict.fromkeys(self._fresh))
        self._fresh = {}

    def refresh(self) -> None:
        """Send every value again, and try what the broker refused."""
        self._owed.update(self.state.points)
        while self._refused:
            self._retained.pop(self._refused.pop(), None)

    def owe_all(self) -> None:
        """For a new connection: the broker may be another, or may have lost its retained messages."""
        self._retained.clear()
        self.refresh()

    async def send(self, client: Client) -> None:
        state = self.state
        online = state.status is Status.ONLINE
        if self._stale("status", (state.since, online or state.reason)):
            await self._retain(client, "status", payloads.device_status(state))
        # The identity and the units are read first, so the rest waits for a poll's values or its failure.
        failed = not online and state.reason != NOT_YET_HEARD
        if not (state.polls or failed or any(point in state.device.points for point in self._fresh)):
            return
        if self._stale("meta", self._changes.description()):
            await self._retain(client, "meta", payloads.meta(state))
        if self._fresh or self._owed:
            samples = self._fresh | self._changes.current(p for p in self._owed if p not in self._fresh)
            self._fresh, self._owed = {}, {}
            await self._send_values(client, deque(payloads.values(state, samples)))

    async def _send_values(self, client: Client, messages: deque[str]) -> None:
        try:
            while messages:
                receipt = await client.send(Packet(f"{self._topic}/values", messages[0]))
                receipt.add_done_callback(partial(self._keep_if_lost, messages.popleft()))
        finally:
            for message in messages:
                self._buffer.add(self._name, payloads.historical(message))

    def _keep_if_lost(self, message: str, receipt: Receipt) -> None:
        if receipt.cancelled() or receipt.result():
            self._buffer.add(self._name, payloads.historical(message))
            self._behind = not receipt.cancelled()
        elif self._behind:
            self._behind = False
            self.refresh()

    def _stale(self, level: str, source: object) -> bool:
        stale = self._retained.get(level) != source
        self._retained[level] = source
        return stale

    async def _retain(self, client: Client, level: str, payload: str) -> None:
        receipt = await client.send(Packet(f"{self._topic}/{level}", payload, retain=True))
        receipt.add_done_callback(partial(self._note_refusal, level))

    def _note_refusal(self, level: str, receipt: Receipt) -> None:
        if not receipt.cancelled() and receipt.result():
            self._refused.add(level)
