"""An event loop on virtual time: sleeping costs nothing, and every run is the same."""

import asyncio
import functools
import random
import selectors
import time
from unittest import mock

START = 1_709_647_653.0  # 2024-03-05 14:07:33 UTC


class _Selector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise RuntimeError("every task is waiting, and nothing is scheduled")
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Sockets and threads do not work on it. Executor jobs run at once, in its own thread."""

    def __init__(self, start=START):
        self._clock = _Selector()
        super().__init__(self._clock)
        self._clock_resolution = 1e-7
        self.start = start
        self.clock_error = 0.0
        """Added to `time.time()`: set it to step the system clock."""

    def time(self):
        return self._clock.now

    def utc(self):
        """The true time, whatever the system clock says."""
        return self.start + self._clock.now

    def system_time(self):
        return self.utc() + self.clock_error

    def run_in_executor(self, executor, func, *args):
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future


def run_virtual(coroutine, start=START):
    """Run it with `time.time()` following virtual time. An error that nothing handled fails it."""
    random.seed(0)  # The gateway draws its pauses between connections from it.
    loop, unhandled = VirtualLoop(start), []
    loop.set_exception_handler(lambda _, context: unhandled.append(context))
    with (
        mock.patch.object(time, "time", loop.system_time),
        mock.patch.object(time, "monotonic", loop.time),
        asyncio.Runner(loop_factory=lambda: loop) as runner,
    ):
        result = runner.run(coroutine)
    assert not unhandled, unhandled
    return result


def virtual(test):
    """Decorates an async test to run on virtual time."""

    @functools.wraps(test)
    def on_virtual_time(*args, **kwargs):
        run_virtual(test(*args, **kwargs))

    return on_virtual_time


def true_time():
    """For a simulated meter's clock, on either kind of loop."""
    try:
        return asyncio.get_running_loop().utc()
    except (RuntimeError, AttributeError):
        return time.time()
