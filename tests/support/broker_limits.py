"""The limits of a cloud's broker, and a proxy that puts them in front of a real one."""

import asyncio
import contextlib
import random
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from tests.support.broker import Link

TAKE, DISCARD, SWALLOW, NO_ACK, HANG_UP = "take", "discard", "swallow", "no ack", "hang up"
"""DISCARD is neither delivered nor acknowledged; SWALLOW is only acknowledged, and NO_ACK only delivered."""


@dataclass
class BrokerLimits:
    rate: int | None = None
    """Publishes in any second. The rest are discarded."""
    retained_each_second: str | None = None
    """What becomes of a retained message less than a second after the last on its topic."""
    size: int | None = None
    """It hangs up on a larger packet."""
    lose: float = 0.0
    """The share of QoS 1 messages that are never acknowledged. Half of them are delivered."""
    rule: Callable[[str, bytes], str | None] = lambda topic, payload: None
    seed: int = 1
    counts: Counter = field(default_factory=Counter)

    def __post_init__(self):
        self._chance = random.Random(self.seed)
        self._recent = deque()
        self._retained_at = {}

    def judge(self, topic, payload, qos, retain):
        verdict = self.rule(topic, payload) or self._verdict(topic, payload, qos, retain)
        self.counts[verdict] += 1
        return verdict

    def _verdict(self, topic, payload, qos, retain):
        now = time.monotonic()
        if self.size and len(topic) + len(payload) + 7 > self.size:
            return HANG_UP
        while self._recent and self._recent[0] <= now - 1:
            self._recent.popleft()
        if self.rate and len(self._recent) >= self.rate:
            return DISCARD
        self._recent.append(now)
        if retain and self.retained_each_second:
            if now < self._retained_at.get(topic, -1) + 1:
                return self.retained_each_second
            self._retained_at[topic] = now
        if qos and self._chance.random() < self.lose:
            return self._chance.choice([DISCARD, NO_ACK])
        return TAKE


async def _packet(reader):
    """Its first byte, its body, and all of its bytes."""
    head, size, shift = await reader.readexactly(1), 0, 0
    while True:
        head += await reader.readexactly(1)
        size, shift = size | (head[-1] & 0x7F) << shift, shift + 7
        if head[-1] < 0x80:
            body = await reader.readexactly(size)
            return head[0], body, head + body


class LimitedLink(Link):
    """A Link that reads the MQTT packets on it, and holds its clients to `limits`."""

    def __init__(self, target, limits):
        super().__init__(target)
        self.limits = limits

    async def _relay(self, reader, writer, far_reader, far_writer, sent):
        unanswered = set()

        def upward(kind, body):
            if kind >> 4 != 3:
                return True
            end, qos = 2 + int.from_bytes(body[:2]), kind >> 1 & 3
            number, payload = body[end : end + 2 * qos], body[end + 2 * qos :]
            verdict = self.limits.judge(body[2:end].decode(), payload, qos, kind & 1)
            if verdict == HANG_UP:
                raise ConnectionResetError
            if verdict == SWALLOW and qos and writer not in self._dead:
                writer.write(b"\x40\x02" + number)
            if verdict == NO_ACK:
                unanswered.add(number)
            return verdict in (TAKE, NO_ACK)

        def downward(kind, body):
            return not (kind >> 4 == 4 and body[:2] in unanswered)

        await asyncio.gather(self._sift(reader, far_writer, upward), self._sift(far_reader, writer, downward))

    async def _sift(self, reader, writer, passes):
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            while True:
                kind, body, whole = await _packet(reader)
                if passes(kind, body) and writer not in self._dead and not writer.is_closing():
                    writer.write(whole)
        if writer not in self._dead:
            writer.close()
