"""The deadlines of an output: what waits for the broker must get there in time, whatever holds it up."""

import asyncio
from collections.abc import Callable

from gateway.runtime.deadlines import Cause, Deadline
from gateway.runtime.problems import Problems

_LOOK_EVERY = 5.0
_LEAST_SECONDS = 60.0


class Delivery:
    """`cause` says what is in the way now."""

    def __init__(self, subject: str, problems: Problems, timeout: float, cause: Callable[[], Cause]) -> None:
        self.seconds = max(_LEAST_SECONDS, 4 * timeout)
        self._subject = subject
        self._problems = problems
        self._cause = cause
        self._watched: list[tuple[Deadline, Callable[[], bool]]] = []

    def watch(self, what: str, waiting: Callable[[], bool], *, pace: float = 0) -> Deadline:
        """Call the deadline's `done` at each delivery. `pace` is the seconds between two."""
        work, seconds = f"no {what} delivered", self.seconds + pace
        deadline = Deadline(self._problems, self._subject, f"{what} delivery", work, seconds, self._cause)
        self._watched.append((deadline, waiting))
        return deadline

    async def keep(self) -> None:
        """A job."""
        try:
            while True:
                for deadline, waiting in self._watched:
                    (deadline.start if waiting() else deadline.done)()
                await asyncio.sleep(_LOOK_EVERY)
        finally:
            for deadline, _ in self._watched:
                deadline.close()
