"""Topics that hold a state, such as `status`: their last message must arrive.

A broker may keep one retained message a second for each topic, and discard the others without a sign (AWS IoT
Core). So a message that closely follows another goes at once, and once more when that second is over.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from gateway.outputs.mqtt.client import Client
from gateway.outputs.mqtt.packets import Packet, Receipt
from gateway.runtime.backoff import Backoff

SPACING = 1.25
_LONGEST_PAUSE = 60.0


@dataclass(slots=True)
class _Owed:
    packet: Packet
    on_taken: Callable[[], None]
    due: float = math.inf
    """When to send it again."""
    backoff: Backoff = field(default_factory=lambda: Backoff(SPACING, _LONGEST_PAUSE))


class Retained:
    def __init__(self, retain: bool) -> None:
        self.on_delivery: Callable[[], None] = lambda: None
        self._retain = retain
        self._loop = asyncio.get_running_loop()
        self._owed: dict[str, _Owed] = {}
        self._used_at: dict[str, float] = {}
        self._changed = asyncio.Event()

    def owes(self, level: str) -> bool:
        """Whether a topic that ends in this level has a message that the broker has not taken."""
        return any(topic.endswith(f"/{level}") for topic in self._owed)

    def assume_used(self, topic: str) -> None:
        """By the will, or by the run before this one, a moment ago."""
        self._used_at[topic] = self._loop.time()

    def reset(self) -> None:
        """For a new connection, on which everything is put anew."""
        self._owed.clear()

    async def put(self, client: Client, packet: Packet, on_taken: Callable[[], None] = lambda: None) -> None:
        owed = self._owed[packet.topic] = _Owed(replace(packet, retain=self._retain), on_taken)
        await self._send(client, owed)

    async def keep(self, client: Client, until: Callable[[], bool] = lambda: False) -> None:
        """Repeat what may have been discarded, and what was refused."""
        while not until():
            self._changed.clear()
            first = min(self._owed.values(), key=lambda owed: owed.due, default=None)
            if first and first.due <= self._loop.time() + 1e-3:
                await self._send(client, first)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(first.due if first and first.due < math.inf else None):
                    await self._changed.wait()

    async def _send(self, client: Client, owed: _Owed) -> None:
        topic, owed.due = owed.packet.topic, math.inf
        repeated = self._is_hasty(client, topic)
        receipt = await client.send(replace(owed.packet, repeated=repeated))
        # While it waited for room in the window, the topic's last message may have gone just ahead of it.
        hasty, self._used_at[topic] = repeated or self._is_hasty(client, topic), self._loop.time()
        if hasty:
            owed.due = self._loop.time() + SPACING
        else:
            receipt.add_done_callback(partial(self._note, owed))
        self._changed.set()

    def _is_hasty(self, client: Client, topic: str) -> bool:
        recent = self._loop.time() + 2e-3 < self._used_at.get(topic, -math.inf) + SPACING
        return recent and self._retain and client.limits.retain

    def _note(self, owed: _Owed, receipt: Receipt) -> None:
        if receipt.cancelled():
            return
        if receipt.result():
            owed.due = self._loop.time() + owed.backoff.next()
        else:
            if owed.packet.topic.endswith("/status"):
                self.on_delivery()
            if self._owed.get(owed.packet.topic) is owed:
                del self._owed[owed.packet.topic]
                owed.on_taken()
        self._changed.set()
