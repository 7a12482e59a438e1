"""Topics that the broker does not take, remembered across connections.

A broker may refuse a message, hang up after refusing (Mosquitto 2.0.11) or in place of it, or say nothing.
Sending on such a topic at once again would keep other topics from getting through, so it rests, and is tried
at growing intervals.
"""

import asyncio
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from gateway.outputs.mqtt.packets import Packet
from gateway.runtime.backoff import Backoff
from gateway.runtime.deadlines import Cause
from gateway.runtime.problems import Problems
from gateway.state.brokers import BrokerState

MOST_ROOM = 7680
"""Divisible messages are always cut to this, since a broker may discard one over 8 KB without a sign."""
_LEAST_ROOM = 256
_LARGE = 4096
"""A hang-up on a message over this, and larger than any that was taken, is put down to its size."""
_FIRST_REST, _LONGEST_REST = 1.0, 300.0
_FIRST_SIZE_REST, _LONGEST_SIZE_REST = 120.0, 3600.0
"""Longer, since each try costs the connection."""
_HANG_UPS = 2
_TOPICS_NAMED = 3

_ACCESS = "check the broker's access list and limits; records are kept, and tried again"
_SIZE = 'publish fewer points, as with points = "live", or raise the broker\'s size limit'
_DISCARDS = (
    "it is sent again; if this lasts, lower backlog_rate, and check the broker's limits and access list"
)


@dataclass(slots=True)
class _Rest:
    cause: Cause
    backoff: Backoff
    until: float = -math.inf
    wanted_at: float = 0.0
    """When there was last a message for it."""


class Refusals:
    """`affordable` gives the seconds that the data plan wants between fruitless tries of so many bytes."""

    def __init__(self, status: BrokerState, problems: Problems, affordable: Callable[[int], float]) -> None:
        self.room = MOST_ROOM
        self._status = status
        self._problems = problems
        self._affordable = affordable
        self._loop = asyncio.get_running_loop()
        self._topics: dict[str, _Rest] = {}
        self._hang_ups: dict[str, int] = {}
        self._largest_taken = 0
        """On this connection."""
        self._too_large: tuple[float, _Rest] | None = None
        """The size that the broker hangs up on. All topics with such messages share one rest."""

    @property
    def cause(self) -> Cause | None:
        """What the broker does not take, if anything."""
        if not self._topics:
            return None
        named = [f"{topic} ({rest.cause.text})" for topic, rest in self._topics.items()]
        more = f" and {len(named) - _TOPICS_NAMED} more" if len(named) > _TOPICS_NAMED else ""
        cures = dict.fromkeys(rest.cause.cure for rest in self._topics.values())
        return Cause(f"the broker refuses {', '.join(named[:_TOPICS_NAMED])}{more}", "; ".join(cures))

    def connected(self) -> None:
        self._largest_taken = 0

    def bar(self, packet: Packet, largest: int | None) -> str | None:
        """Why a message should not be sent now. Once a rest is over, one message is let through."""
        if largest and packet.size > largest:
            reason = f"larger than the broker's limit of {largest} bytes, at {packet.size}"
            self._note(packet, Cause(reason, _SIZE), rests=False)
            return reason
        if self._too_large and packet.size >= self._too_large[0]:
            self._topics[packet.topic] = self._too_large[1]
            self._tell()
        if (rest := self._topics.get(packet.topic)) is None:
            return None
        rest.wanted_at = now = self._loop.time()
        if now < rest.until:
            return rest.cause.text
        rest.until = now + rest.backoff.next()
        return None

    def untried(self, packet: Packet) -> bool:
        """Whether the broker has yet to show that it takes such a message."""
        return packet.size > self._largest_taken or self.suspects(packet.topic)

    def suspects(self, topic: str) -> bool:
        """Whether its next message should go alone, so that a hang-up shows its cause."""
        rest = self._topics.get(topic)
        return topic in self._hang_ups or (rest is not None and rest.cause.cure != _DISCARDS)

    def taken(self, packet: Packet, *, proven: bool = True) -> None:
        self._status.published += 1
        if proven:
            self._largest_taken = max(self._largest_taken, packet.size)
            self.room = max(self.room, min(packet.size, MOST_ROOM))
            if self._too_large and packet.size >= self._too_large[0]:
                self._too_large[1].until, self._too_large = -math.inf, None
        self._hang_ups.pop(packet.topic, None)
        if self._topics:
            self._topics.pop(packet.topic, None)
            for topic in list(self._forgotten()):
                del self._topics[topic]
            self._tell()

    def refused(self, packet: Packet, reason: str) -> None:
        """A retained message that closely followed another may be refused for that alone."""
        too_large = reason == "packet too large"
        if packet.repeated and not too_large and reason != "not authorized":
            return
        if not (too_large and self._shrink(packet)):
            self._note(packet, Cause(reason, _SIZE if too_large else _ACCESS))

    def unacknowledged(self, packet: Packet, reason: str) -> None:
        self._shrink(packet)
        if not packet.repeated:
            self._note(packet, Cause(reason, _DISCARDS))

    def hung_up(self, unanswered: list[Packet]) -> None:
        """The broker ended a connection with these under way. Only a lone topic can be blamed."""
        largest = {packet.topic: packet for packet in sorted(unanswered, key=lambda packet: packet.size)}
        for topic, packet in largest.items():
            if self._shrink(packet):
                continue
            self._hang_ups[topic] = self._hang_ups.get(topic, 0) + (len(largest) == 1)
            if self._hang_ups[topic] < _HANG_UPS:
                continue
            if packet.size > max(_LARGE, self._largest_taken):
                self._blame_size(packet)
            else:
                self._note(packet, Cause("it hangs up on this topic", _ACCESS))

    def _shrink(self, packet: Packet) -> bool:
        """Whether its size may be the trouble, and smaller pieces will be tried."""
        if not packet.divisible or packet.size <= max(self._largest_taken, _LEAST_ROOM):
            return False
        room = max(self._largest_taken, packet.size // 2, _LEAST_ROOM)
        self.room = min(self.room, room)
        return True

    def _blame_size(self, packet: Packet) -> None:
        cause = Cause(f"it hangs up on a message of {packet.size} bytes", _SIZE)
        longest = max(_LONGEST_SIZE_REST, self._affordable(packet.size))
        rest = self._too_large[1] if self._too_large else _Rest(cause, Backoff(_FIRST_SIZE_REST, longest))
        rest.cause, rest.wanted_at = cause, self._loop.time()
        rest.until = rest.wanted_at + rest.backoff.next()
        # The next birth of the same meter is a few bytes longer or shorter.
        self._too_large, self._topics[packet.topic] = (0.98 * packet.size, rest), rest
        self._status.refused += 1
        self._tell()

    def _note(self, packet: Packet, cause: Cause, *, rests: bool = True) -> None:
        self._status.refused += 1
        now, longest = self._loop.time(), max(_LONGEST_REST, self._affordable(packet.size))
        if (rest := self._topics.get(packet.topic)) is None:
            rest = self._topics[packet.topic] = _Rest(cause, Backoff(_FIRST_REST, longest))
            rest.until = now + rest.backoff.next() if rests else now
        rest.cause, rest.wanted_at = cause, now
        self._tell()

    def _forgotten(self) -> Iterator[str]:
        """A topic that nothing is sent on any more, such as a removed device's, is no longer a problem."""
        long_ago = self._loop.time() - 2 * _LONGEST_REST
        return (topic for topic, rest in self._topics.items() if rest.wanted_at < long_ago)

    def _tell(self) -> None:
        if cause := self.cause:
            self._problems.report(self._status.name, "refused", *cause)
        else:
            self._problems.clear(self._status.name, "refused")
