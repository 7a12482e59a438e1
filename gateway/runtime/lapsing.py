"""Problems that are occurrences and not states: nothing says when they end, so they lapse."""

import asyncio

from gateway.runtime.problems import Problems

_SHOWN = 300.0


class LapsingProblems:
    """Each is shown until it has not happened for five minutes."""

    def __init__(self, problems: Problems, subject: str) -> None:
        self._problems = problems
        self._subject = subject
        self._timers: dict[str, asyncio.TimerHandle] = {}

    def report(self, kind: str, text: str, cure: str) -> None:
        if timer := self._timers.get(kind):
            timer.cancel()
        self._timers[kind] = asyncio.get_running_loop().call_later(_SHOWN, self.clear, kind)
        self._problems.report(self._subject, kind, text, cure)

    def clear(self, kind: str) -> None:
        if timer := self._timers.pop(kind, None):
            timer.cancel()
            self._problems.clear(self._subject, kind)

    def close(self) -> None:
        for kind in list(self._timers):
            self.clear(kind)
