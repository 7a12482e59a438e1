"""Clearing reads: small reads whose reply no unanswered request could produce.

When one returns, the line is clear. Until then it is unanswered itself, so each needs a new length. A profile
with too few points for that is asked with another function: even an exception to it names its request.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

from gateway.field.meter.blocks import Block
from gateway.wire import requests
from gateway.wire.requests import Request

_MOST_KEPT = 6
_MOST_SILENCES = 2


class ClearingReads:
    """Each is the start of a block that the meter has answered, or failing that of one that it should."""

    def __init__(self, likely: Iterable[Block]) -> None:
        blocks = list(likely)
        self._likely = [block for block in blocks if _usable(block)] or blocks
        self._proven: list[Block] = []
        self._other_functions = _other_functions(self._likely[0].request) if self._likely else []
        self._silences = Counter[Request]()

    def answered(self, block: Block) -> None:
        if _usable(block) and not any(_begins_with(known, block) for known in self._proven):
            self._proven = sorted([*self._proven, block], key=lambda known: -len(known.points))[:_MOST_KEPT]

    def refused(self, read: Block) -> None:
        self._proven = [block for block in self._proven if not _begins_with(block, read)]
        self.put_last(read)

    def put_last(self, read: Block) -> None:
        """It may have been refused or ignored, so try another block next."""
        for blocks in (self._likely, self._proven):
            blocks.sort(key=lambda block: block.points[0] is read.points[0])

    def proven(self, is_fresh: Callable[[Request], bool]) -> Block | None:
        return _shortest_fresh(self._proven, is_fresh)

    def likely(self, is_fresh: Callable[[Request], bool]) -> Block | None:
        return _shortest_fresh(self._likely, is_fresh)

    def other_function(self, is_fresh: Callable[[Request], bool]) -> Request | None:
        """None once the meter has shown that it ignores functions that it lacks."""
        usable = (read for read in self._other_functions if self._silences[read] < _MOST_SILENCES)
        return next(filter(is_fresh, usable), None)

    def note_function(self, read: Request, *, answered: bool) -> None:
        self._silences[read] = 0 if answered else self._silences[read] + 1

    def forget(self) -> None:
        """The silences may have been those of a meter that was away."""
        self._silences.clear()


def _other_functions(usual: Request) -> list[Request]:
    """At a point's address, so that a meter which takes one function for another gives only that point."""
    address = int.from_bytes(usual.pdu[1:3])
    sizes = {requests.READ_INPUTS: (2, 4), requests.READ_REGISTERS: (2, 4), requests.READ_BITS: (1,)}
    reads = (requests.read(code, address, 1, sizes[code]) for code in sizes if code != usual.function)
    return [replace(read, may_be_refused=True) for read in reads]


def _shortest_fresh(blocks: list[Block], is_fresh: Callable[[Request], bool]) -> Block | None:
    starts = (Block(b.addressing, b.points[:count]) for b in blocks for count in range(1, len(b.points) + 1))
    return next((read for read in starts if is_fresh(read.request)), None)


def _begins_with(block: Block, start: Block) -> bool:
    return block.points[: len(start.points)] == start.points and block.addressing == start.addressing


def _usable(block: Block) -> bool:
    return block.bank.width > 1
