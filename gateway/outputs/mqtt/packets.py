"""What passes between an output and its broker."""

import asyncio
from dataclasses import dataclass
from enum import Enum, auto


class Kind(Enum):
    """What a message is to the data plan. `costs.STRETCH` says which kinds give way, and how far."""

    ESSENTIAL = auto()
    """Records, gaps, alarms, status, and whatever names no other kind: never held back."""
    ONE_OFF = auto()
    """Never held back either, but no guide to the rest of the month: a backfill, or `meta`."""
    LIVE = auto()
    SLOW = auto()
    FILLING = auto()
    REFRESH = auto()
    KEEPALIVE = auto()


@dataclass(frozen=True, slots=True)
class Packet:
    topic: str
    payload: bytes | str
    """Text is ASCII, so its length is its size."""
    qos: int = 1
    retain: bool = False
    kind: Kind = Kind.ESSENTIAL
    divisible: bool = False
    """Its sender can cut it into smaller messages."""
    repeated: bool = False
    """It is going to be sent again whatever becomes of it, so its loss is no problem."""

    @property
    def size(self) -> int:
        """As an MQTT packet, at most."""
        return len(self.topic.encode()) + len(self.payload) + 10


Receipt = asyncio.Future[str | None]
"""None when the broker took the message, or else why it did not. Cancelled if the link ends first.

At QoS 0 it says only that the message was sent.
"""


@dataclass(frozen=True, slots=True)
class Incoming:
    topic: str
    payload: bytes
    retained: bool


@dataclass(frozen=True, slots=True)
class Limits:
    """What an MQTT 5 broker says of itself."""

    unacknowledged: int = 65535
    packet_size: int | None = None
    retain: bool = True
    qos: int = 1
    keepalive: int | None = None
