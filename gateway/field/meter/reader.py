"""Reading points from a meter whose firmware may lack some of them, and learning which."""

from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, replace

from gateway.config.site import Device
from gateway.field.line.arbiter import Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.planner import Costs, Rules, plan
from gateway.profiles.points import Bank, Point
from gateway.wire.errors import Code, Refused

Fetch = Callable[[Block, Priority, float | None], Awaitable[bytes]]
Take = Callable[[dict[Point, bytes]], None]


@dataclass(slots=True)
class _Lengths:
    """What is known of one bank's limit, in data bytes."""

    answered: int = 0
    refused: int | None = None


class Reader:
    """Plans a meter's reads around what it has refused so far."""

    def __init__(self, device: Device, fetch: Fetch, on_refusal: Callable[[Collection[Point]], None]) -> None:
        self.refused: dict[Point, None] = {}
        self._fetch = fetch
        self._on_refusal = on_refusal
        self._costs = Costs.of(device.line)
        self._rules = self._documented = Rules.of(device)
        self._lengths: dict[Bank, _Lengths] = {}

    def plan(self, points: frozenset[Point]) -> tuple[Block, ...]:
        return plan(points.difference(self.refused) if self.refused else points, self._rules, self._costs)

    def longest_refused(self, count: int) -> list[Point]:
        """Refused points to try again. Each call gives the next ones."""
        points = list(self.refused)[:count]
        for point in points:
            self.refused[point] = self.refused.pop(point)
        return points

    def forget(self) -> None:
        """The meter may have changed: find out afresh what it refuses."""
        self.refused.clear()
        self._lengths.clear()
        self._rules = self._documented

    async def read(self, block: Block, priority: Priority, since: float | None, take: Take) -> bool:
        """Hand each reply's points to `take`, halving a refused block until the cause is found.

        Returns whether the meter answered the block whole. Raises NoAnswer, or Refused for a passing fault.
        """
        try:
            data = await self._fetch(block, priority, since)
        except Refused as error:
            if error.code > Code.ILLEGAL_VALUE:
                raise
            if len(block.points) == 1 or error.code == Code.ILLEGAL_FUNCTION:
                self._refuse(block.points)
            else:
                await self._halve(block, error.code, priority, since, take)
            return False
        lengths = self._lengths.setdefault(block.bank, _Lengths())
        if block.size > lengths.answered:
            lengths.answered = block.size
            self._set_limits()
        take(block.cut(data))
        return True

    async def _halve(
        self, block: Block, code: int, priority: Priority, since: float | None, take: Take
    ) -> None:
        left, right = block.halves()
        if not all([await self.read(half, priority, since, take) for half in (left, right)]):
            return
        # Both halves are fine, so it was the length, or a register that lies between them.
        lengths = self._lengths[block.bank]
        gap = left.registers.stop < right.registers.start
        if block.size > lengths.answered and (code == Code.ILLEGAL_VALUE or not gap):
            lengths.refused = min(block.size, lengths.refused or block.size)
            self._set_limits()
        else:
            self._cut([left.registers[-1]])

    def _set_limits(self) -> None:
        """Plan midway between the longest answered and the shortest refused, which closes in on the limit."""
        limits = [
            (bank, max(known.answered, (known.answered + known.refused) // 2))
            for bank, known in self._lengths.items()
            if known.refused
        ]
        self._rules = replace(self._rules, bank_bytes=tuple(limits))

    def _refuse(self, points: Collection[Point]) -> None:
        self.refused.update(dict.fromkeys(points))
        self._cut(edge for point in points for edge in (point.register - 1, point.registers[-1]))
        self._on_refusal(points)

    def _cut(self, registers: Iterable[int]) -> None:
        self._rules = replace(self._rules, cuts=self._rules.cuts.union(registers))
