"""Clearing reads: small reads whose reply length no unanswered request shares.

When one returns, the line is clear. Until then it is unanswered itself, so each needs a new length.
"""

from collections.abc import Callable, Iterable

from gateway.field.blocks import Block
from gateway.profiles.points import Bank
from gateway.wire.requests import Request

_MOST_KEPT = 6


class ClearingReads:
    """Each is the start of a block that the meter has answered, or failing that of one that it should."""

    def __init__(self, likely: Iterable[Block]) -> None:
        self._likely = [block for block in likely if _usable(block)]
        self._proven: list[Block] = []

    def answered(self, block: Block) -> None:
        if _usable(block) and all(block.request != known.request for known in self._proven):
            self._proven = sorted([*self._proven, block], key=lambda known: -len(known.points))[:_MOST_KEPT]

    def refused(self, read: Block) -> None:
        def tried(block: Block) -> bool:
            return block.points[0] is read.points[0]

        self._proven = [block for block in self._proven if not tried(block)]
        self._likely.sort(key=tried)

    def choose(self, is_fresh: Callable[[Request], bool]) -> Block | None:
        for block in (*self._proven, *self._likely):
            for count in range(1, len(block.points) + 1):
                read = Block(block.addressing, block.points[:count])
                if is_fresh(read.request):
                    return read
        return None


def _usable(block: Block) -> bool:
    return block.bank not in (Bank.BOOLEANS, Bank.STATUS)
