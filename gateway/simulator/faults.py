"""What can go wrong on a line, by chance from a seed or on demand."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from gateway.wire.framing import Framing
from gateway.wire.requests import READ_INPUTS

FAULT_KINDS = (
    "late",
    "drop_request",
    "drop_reply",
    "double",
    "foreign",
    "noise_before",
    "noise_after",
    "flip",
    "cut",
    "dribs",
    "echo",
    "busy",
    "babble",
)
_MOST_NOISE = 12
_LARGEST_DRIB = 8


@dataclass(kw_only=True, slots=True)
class Faults:
    """Each kind has a probability for each request. All can be changed while the line runs."""

    late: float = 0
    """The reply is late by `late_by` timeouts. What was asked meanwhile is answered after it, in order."""
    drop_request: float = 0
    drop_reply: float = 0
    """The meter acts on the request, and its reply is lost."""
    double: float = 0
    foreign: float = 0
    """A sound frame of the same shape, with other data and another address, comes first."""
    noise_before: float = 0
    noise_after: float = 0
    flip: float = 0
    cut: float = 0
    dribs: float = 0
    """The reply comes a few bytes at a time, over half a timeout at most."""
    echo: float = 0
    """The master hears its own request. 1 is a two-wire adapter."""
    busy: float = 0
    """Exception 6, and the request is not acted on."""
    babble: float = 0
    """Noise drowns every reply, for `babble_seconds` or until this is set to 0."""

    timeout: float = 1.0
    """The master's timeout, by which lateness and dribs are measured."""
    late_by: tuple[float, float] = (1, 10)
    flip_bits: int = 1
    """Up to this many in a frame. A CRC catches any three; two can get past ASCII's LRC."""
    babble_seconds: float = math.inf
    seed: int = 0
    counts: Counter[str] = field(default_factory=Counter, init=False)
    """How many of each kind were injected."""
    _chance: random.Random = field(init=False, repr=False)
    _forced: list[tuple[str, Callable[[bytes], bool]]] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        self._chance = random.Random(self.seed)

    def once(self, kind: str, when: Callable[[bytes], bool] = lambda pdu: True) -> None:
        """Inject this fault at the next request whose PDU `when` accepts."""
        if kind not in FAULT_KINDS:
            raise ValueError(f"unknown fault {kind!r}; use one of: {', '.join(FAULT_KINDS)}")
        self._forced.append((kind, when))

    def clear(self) -> None:
        """Make the line sound again. The counts stay."""
        self._forced.clear()
        for kind in FAULT_KINDS:
            setattr(self, kind, 0)

    def strikes(self, kind: str, request: bytes) -> bool:
        probability = getattr(self, kind)
        struck = probability > 0 and self._chance.random() < probability
        for index, (forced, when) in enumerate(self._forced):
            if forced == kind and when(request):
                del self._forced[index]
                struck = True
                break
        if struck:
            self.counts[kind] += 1
        return bool(struck)

    def lateness(self) -> float:
        return self._chance.uniform(*self.late_by) * self.timeout

    def noise(self, size: int = 0) -> bytes:
        return self._chance.randbytes(size or self._chance.randint(1, _MOST_NOISE))

    def spoil(self, request: bytes, frame: bytes) -> bytes:
        """What the master hears of a reply's frame."""
        if self.strikes("flip", request):
            bits = self._chance.sample(range(8 * len(frame)), self._chance.randint(1, self.flip_bits))
            frame = (int.from_bytes(frame) ^ sum(1 << bit for bit in bits)).to_bytes(len(frame))
        if self.strikes("cut", request):
            frame = frame[: self._chance.randrange(1, len(frame))]
        if self.strikes("double", request):
            frame *= 2
        if self.strikes("noise_before", request):
            frame = self.noise() + frame
        if self.strikes("noise_after", request):
            frame += self.noise()
        return frame

    def foreign_frame(self, framing: Framing, reply: bytes, taken: set[int]) -> bytes:
        """From an address not on the line, as no master could tell a forgery from one of its own meters."""
        address = self._chance.choice([address for address in range(1, 256) if address not in taken])
        if reply[0] <= READ_INPUTS:
            reply = reply[:2] + self._chance.randbytes(reply[1])
        return framing.frame(address, reply)

    def drip(self, data: bytes) -> list[tuple[float, bytes]]:
        """Pieces, each with the pause before it."""
        pieces = []
        while data:
            size = self._chance.randint(1, min(_LARGEST_DRIB, len(data) // 2 + 1))
            pieces.append(data[:size])
            data = data[size:]
        longest = self.timeout / 2 / len(pieces)
        return [(self._chance.uniform(0.2, 1) * longest, piece) for piece in pieces]
