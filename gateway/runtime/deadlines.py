"""Work that must succeed in time. Once it is overdue there is a problem, whatever held it up."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from gateway.runtime.problems import Problems

_LOOK_AGAIN = 5.0
_GRACE_LOOKS = 4


class Cause(NamedTuple):
    """Why work failed, and what to try."""

    text: str
    cure: str


class Deadline:
    """`work` begins the problem's text, as in "no live poll has succeeded".

    `otherwise` gives the cause when no failure was noted since the last success: the work never got its turn.
    While `explained` is true another problem already says why, and a second is not raised.
    """

    def __init__(
        self,
        problems: Problems,
        subject: str,
        kind: str,
        work: str,
        seconds: float,
        otherwise: Callable[[], Cause],
        explained: Callable[[], bool] = lambda: False,
    ) -> None:
        self._problems = problems
        self._key = subject, kind
        self._work = work
        self._seconds = seconds
        self._otherwise = otherwise
        self._loop = asyncio.get_running_loop()
        self._due: float | None = None
        self._cause: Cause | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._overdue = False
        self._explained = explained
        self._was_explained = False
        self._grace = 0
        """Looks that are left, once the other problem has gone, for the work to catch up in."""

    @property
    def overdue(self) -> bool:
        return self._overdue

    def start(self) -> None:
        """There is work to do. If the time is already running, it runs on."""
        if self._due is None:
            self._due = self._loop.time() + self._seconds
            self._timer = self._timer or self._loop.call_at(self._due, self._check)

    def met(self) -> None:
        """The work has succeeded, and its time starts again."""
        self.done()
        self.start()

    def done(self) -> None:
        """The work has succeeded, and none is due until the next `start`."""
        self._due = self._cause = None
        self._grace = 0
        self._was_explained = False
        if self._overdue:
            self._overdue = False
            self._problems.clear(*self._key)

    def failed(self, cause: Cause) -> None:
        self._cause = cause
        if self._overdue:
            self._report()

    def close(self) -> None:
        """The work is no longer asked for."""
        self._due = None
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _check(self) -> None:
        """The timer is moved only when it fires, so that `met` costs a poll next to nothing."""
        self._timer = None
        if self._due is None:
            return
        if self._due > self._loop.time() + 1e-3:
            self._timer = self._loop.call_at(self._due, self._check)
            return
        self._timer = self._loop.call_later(min(self._seconds, _LOOK_AGAIN), self._check)
        if not self._overdue and self._explained():
            self._grace = self._grace if self._was_explained else _GRACE_LOOKS
            self._was_explained = True
        elif self._grace:
            self._grace -= 1
        else:
            self._overdue = True
            self._report()

    def _report(self) -> None:
        text, cure = self._cause or self._otherwise()
        self._problems.report(*self._key, f"{self._work} for over {self._seconds:.0f} s: {text}", cure)
