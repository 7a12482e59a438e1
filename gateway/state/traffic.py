"""What has passed on a line: counters, and the latest frames."""

from collections import deque
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from gateway.config.line import LineSettings
from gateway.wire.framing import Framing
from gateway.wire.requests import describe_reply, describe_request

RECENT_FRAMES = 24


@dataclass(slots=True)
class Counters:
    requests: int = 0
    replies: int = 0
    silences: int = 0
    bad_checksums: int = 0
    """Requests that brought bytes, but no sound frame: flipped bits, a cut-off reply, noise."""
    exceptions: int = 0
    late_replies: int = 0
    """Sound frames set aside because they did, or might, answer an earlier request."""
    wrong_lengths: int = 0


class Traced(NamedTuple):
    """A frame, or other bytes, as they went by."""

    time: float
    line: str
    framing: Framing
    sent: bool
    data: bytes
    address: int | None = None
    pdu: bytes = b""
    remark: str = ""

    @property
    def shown(self) -> str:
        return self.framing.show(self.data)

    @property
    def meaning(self) -> str:
        parts = [] if self.address is None else [f"address {self.address}"]
        if self.pdu:
            parts.append(describe_request(self.pdu) if self.sent else describe_reply(self.pdu))
        return ": ".join([*parts, self.remark] if self.remark else parts)

    def __str__(self) -> str:
        moment = datetime.fromtimestamp(self.time).strftime("%H:%M:%S.%f")[:-3]
        return f"{moment} {self.line} {'>' if self.sent else '<'} {self.shown or '-'}  ({self.meaning})"


@dataclass(eq=False, slots=True)
class Traffic:
    """One meter's share."""

    counters: Counters = field(default_factory=Counters)
    frames: deque[Traced] = field(default_factory=lambda: deque(maxlen=RECENT_FRAMES))


@dataclass(eq=False, slots=True)
class LineState:
    settings: LineSettings
    up: bool = False
    load: float = 0.0
    """The share of about the last half minute in which requests held the line."""
    busy_seconds: float = 0.0

    @property
    def subject(self) -> str:
        return f"line {self.settings.name}"
