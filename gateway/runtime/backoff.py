"""Pauses that double while something keeps failing."""

import asyncio
import math
import random


class Backoff:
    """`spread` shortens each pause by up to that share at random, so that many boxes do not keep step."""

    def __init__(self, first: float, longest: float, *, spread: float = 0.0) -> None:
        self.failures = 0
        """Pauses given since the last `reset`."""
        self._first = first
        self._longest = longest
        self._spread = spread

    def next(self, at_most: float = math.inf) -> float:
        """Seconds to pause after one more failure."""
        pause: float = min(self._first * 2 ** min(self.failures, 60), self._longest, at_most)
        self.failures += 1
        return pause * random.uniform(1 - self._spread, 1) if self._spread else pause

    async def wait(self) -> None:
        await asyncio.sleep(self.next())

    def reset(self) -> None:
        self.failures = 0
