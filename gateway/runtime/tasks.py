"""Background work that outlives its own bugs: an unexpected error is shown, and the job starts again."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from gateway.runtime.backoff import Backoff
from gateway.runtime.problems import Problems

log = logging.getLogger("wellgate")

_LONGEST_PAUSE = 60.0


class Tasks:
    """The jobs of one part of the gateway, which stop together."""

    def __init__(self, subject: str, problems: Problems) -> None:
        self._subject = subject
        self._problems = problems
        self._running: set[asyncio.Task[None]] = set()

    def start(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        task = asyncio.create_task(self._supervise(name, job), name=f"{self._subject}: {name}")
        self._running.add(task)
        task.add_done_callback(self._running.discard)

    async def stop(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    async def _supervise(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        loop, backoff, kind = asyncio.get_running_loop(), Backoff(1.0, _LONGEST_PAUSE), f"error in {name}"
        while True:
            started = loop.time()
            settled = loop.call_later(10 * _LONGEST_PAUSE, self._problems.clear, self._subject, kind)
            try:
                return await job()
            except Exception as error:
                text = f"unexpected error in {name}: {error!r}"
                if self._problems.report(self._subject, kind, text, "it starts again; please report this"):
                    log.exception("%s: %s", self._subject, name)
            finally:
                settled.cancel()
            if loop.time() - started > _LONGEST_PAUSE:
                backoff.reset()
            await backoff.wait()
