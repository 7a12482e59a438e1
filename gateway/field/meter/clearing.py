"""Clearing reads: small reads whose reply length no unanswered request shares.

When one returns, the line is clear. Until then it is unanswered itself, so each needs a new length.
"""

from collections.abc import Callable, Iterable

from gateway.field.meter.blocks import Block
from gateway.profiles.points import Bank
from gateway.wire.requests import Request

_MOST_KEPT = 6


class ClearingReads:
    """Each is the start of a block that the meter has answered, or failing that of one that it should."""

    def __init__(self, likely: Iterable[Block]) -> None:
        self._likely = [block for block in likely if _usable(block)]
        self._proven: list[Block] = []

    def answered(self, block: Block) -> None:
        if _usable(block) and not any(_begins_with(known, block) for known in self._proven):
            self._proven = sorted([*self._proven, block], key=lambda known: -len(known.points))[:_MOST_KEPT]

    def refused(self, read: Block) -> None:
        self._proven = [block for block in self._proven if not _begins_with(block, read)]
        self.put_last(read)

    def put_last(self, read: Block) -> None:
        """It may have been refused, so try another block next."""
        self._likely.sort(key=lambda block: block.points[0] is read.points[0])

    def proven(self, is_fresh: Callable[[Request], bool]) -> Block | None:
        return _shortest_fresh(self._proven, is_fresh)

    def likely(self, is_fresh: Callable[[Request], bool]) -> Block | None:
        return _shortest_fresh(self._likely, is_fresh)


def _shortest_fresh(blocks: list[Block], is_fresh: Callable[[Request], bool]) -> Block | None:
    starts = (Block(b.addressing, b.points[:count]) for b in blocks for count in range(1, len(b.points) + 1))
    return next((read for read in starts if is_fresh(read.request)), None)


def _begins_with(block: Block, start: Block) -> bool:
    return block.points[: len(start.points)] == start.points and block.addressing == start.addressing


def _usable(block: Block) -> bool:
    return block.bank not in (Bank.BOOLEANS, Bank.STATUS)
