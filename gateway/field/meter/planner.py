"""The reads that fetch a set of points in the least time on the wire. No I/O."""

import bisect
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from gateway.config.line import LineSettings
from gateway.config.site import Device
from gateway.field.meter.blocks import Block, extent
from gateway.profiles.addressing import Addressing
from gateway.profiles.points import Bank, Point
from gateway.profiles.profile import Profile

METER_TURNAROUND = 0.02
"""Assumed time from the end of a request to the start of its reply."""
_READ_PDU = 5
_BANK_ORDER = (
    *(Bank.FLOATS, Bank.TYPED_WIDE, Bank.WORDS, Bank.LONGS, Bank.INTEGERS, Bank.TYPED_NARROW),
    *(Bank.BOOLEANS, Bank.TYPED_BITS, Bank.STATUS),
)


@dataclass(frozen=True, slots=True)
class Costs:
    """Seconds on a line."""

    request: float
    """Of a read, apart from its data."""
    byte: float

    @classmethod
    def of(cls, line: LineSettings) -> "Costs":
        timing = line.timing
        pauses = timing.gap + METER_TURNAROUND + line.turnaround + (line.rts_lead or 0) + (line.rts_tail or 0)
        return cls(timing.frame(_READ_PDU) + timing.frame(2) + pauses, timing.frame(1) - timing.frame(0))

    def read(self, size: int) -> float:
        return self.request + self.byte * size


@dataclass(frozen=True, slots=True)
class Rules:
    """What one read may hold."""

    addressing: Addressing
    max_bytes: int
    cuts: frozenset[int]
    """No read holds both such a register and the next."""
    bank_bytes: tuple[tuple[Bank, int], ...] = ()
    """Lower limits that a meter has shown for single banks."""

    @classmethod
    def of(cls, device: Device) -> "Rules":
        profile, addressing = device.profile, device.addressing
        unreadable = (register for register, point in profile.by_register.items() if not point.readable)
        unpaired = device.dialect.unpaired_floats if addressing.pairs else ()
        barred = {*profile.absent, *unreadable, *unpaired}
        cuts = frozenset(barred | {register - 1 for register in barred} | _width_changes(profile))
        return cls(addressing, device.dialect.max_bytes(device.line.framing), cuts)


def _width_changes(profile: Profile) -> set[int]:
    """With typed numbering, a register that the profile does not list could be of any width."""
    known = profile.by_register
    return {
        register
        for register, point in known.items()
        if point.bank.typed and (register + 1 not in known or known[register + 1].bank is not point.bank)
    }


@functools.lru_cache(maxsize=128)
def plan(points: frozenset[Point], rules: Rules, costs: Costs) -> tuple[Block, ...]:
    """Meters that are set up alike share one plan."""
    ordered = sorted(points, key=lambda point: (_BANK_ORDER.index(point.bank), point.register))
    cuts = sorted(rules.cuts)
    runs = itertools.groupby(ordered, lambda point: (point.bank, bisect.bisect_left(cuts, point.register)))
    return _interleave(block for _, run in runs for block in _cheapest(list(run), rules, costs))


def _interleave(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """Keep reads of equal length apart. Two equal replies in a row look like one doubled, at a cost."""
    order: list[Block] = []
    for block in blocks:
        alike = [block.request.resembles(other.request) for other in (*order, *order[:1])]
        places = (at for at in range(len(order), 0, -1) if not alike[at - 1] and not alike[at])
        order.insert(next(places, len(order)), block)
    return tuple(order)


def _cheapest(points: Sequence[Point], rules: Rules, costs: Costs) -> Iterator[Block]:
    """Dynamic programming from the back: `best[i]` is the least time for the points from i on."""
    bank, count = points[0].bank, len(points)
    most_bytes = dict(rules.bank_bytes).get(bank, rules.max_bytes)
    most_quantity = math.inf if bank.bits else rules.addressing.dialect.max_quantity
    best, ends = [math.inf] * count + [0.0], [0] * count
    for start in reversed(range(count)):
        for end in range(start + 1, count + 1):
            last = points[end - 1]
            quantity, size = extent(
                rules.addressing, bank, last.register + last.span - points[start].register
            )
            if end > start + 1 and (size > most_bytes or quantity > most_quantity):
                break
            if (seconds := costs.read(size) + best[end]) <= best[start] + 1e-9:
                best[start], ends[start] = seconds, end
    start = 0
    while start < count:
        yield Block(rules.addressing, points[start : ends[start]])
        start = ends[start]
