"""A limit on how many things happen in a second."""

import asyncio
import math

_CATCH_UP = 0.02
"""Seconds by which a late wake-up is made good, so that a high rate is reached."""


class Pace:
    """`rate` a second, and `burst` more at once after a quiet time."""

    def __init__(self, rate: float, burst: int = 0) -> None:
        self._loop = asyncio.get_running_loop()
        self._step = 1 / rate
        self._slack = max(burst * self._step, _CATCH_UP)
        self._next = -math.inf

    @property
    def delay(self) -> float:
        """Seconds until the next turn."""
        return max(0.0, self._next - self._loop.time())

    def take(self) -> None:
        self._next = max(self._next, self._loop.time() - self._slack) + self._step

    async def wait(self) -> None:
        """Take the next turn, and wait for it."""
        delay = self.delay
        self.take()
        if delay:
            await asyncio.sleep(delay)
