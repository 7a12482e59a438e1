"""An event loop whose timers are not rounded up to a millisecond.

A frame gap is 3.65 ms at 9600 baud and 1.75 ms above 19200, and one comes before every request.
"""

import asyncio
import select
import selectors
import sys
from collections.abc import Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")
_SHORT = 0.1
"""Longer waits are left to epoll, since the rounding is then too small a part of them to matter."""

if sys.platform == "linux":

    class _FineSelector(selectors.EpollSelector):
        """epoll counts in milliseconds. select, which can wait on an epoll, counts in microseconds."""

        def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
            if timeout is not None and 0 < timeout < _SHORT:
                return super().select(0) if select.select([self], [], [], timeout)[0] else []
            return super().select(timeout)


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "linux":
        return asyncio.SelectorEventLoop(_FineSelector())
    return asyncio.new_event_loop()


def run_loop(main: Coroutine[Any, Any, _T]) -> _T:
    """As `asyncio.run`."""
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        return runner.run(main)
