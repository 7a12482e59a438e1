"""Replies that nobody here asked for: a second master's, or old ones that a converter sends again.

No rule can tell such a reply from the true one. But the true one comes too, so where there is reason to
suspect a reply, the master waits for a second before it believes the first.
"""

import asyncio
import math

from gateway.runtime.problems import Problems

_REMEMBERED = 64
_WARY_SECONDS = 900.0
"""For this long after an unasked reply, every reply is suspect."""


class RecentReplies:
    """One meter's latest replies, to know an old one that comes again. No I/O."""

    def __init__(self) -> None:
        self._seen: dict[int, int] = {}
        self._latest: dict[int, int] = {}

    def is_old(self, request: bytes, reply: bytes) -> bool:
        """Notes the reply. One that equals this request's last is only a steady value."""
        asked, said = hash(request), hash(reply)
        old = said in self._seen and self._latest.get(asked) != said
        for memory, key in ((self._seen, said), (self._latest, asked)):
            memory.pop(key, None)
            memory[key] = said
            if len(memory) > _REMEMBERED:
                del memory[next(iter(memory))]
        return old


class Strays:
    """Counts a line's unasked replies. One may be left over from before a restart; two are a problem."""

    def __init__(self, subject: str, problems: Problems) -> None:
        self._subject = subject
        self._problems = problems
        self._loop = asyncio.get_running_loop()
        self._last_at = self._wary_until = -math.inf
        self._timer: asyncio.TimerHandle | None = None

    @property
    def wary(self) -> bool:
        return self._loop.time() < self._wary_until

    def note(self, address: int, *, ours: bool) -> None:
        """`ours`: the address is that of a meter which the gateway asks."""
        before, self._last_at = self._last_at, self._loop.time()
        if ours:
            self._wary_until = self._last_at + _WARY_SECONDS
        if self._last_at - before > _WARY_SECONDS:
            return
        text = (
            f"replies come that the gateway did not ask for (the last from address {address}): "
            "a second master polls this line, or a converter repeats old replies"
        )
        cure = "a line can have only one master; disconnect the other, or let it poll through [[host]]"
        self._problems.report(self._subject, "second master", text, cure)
        self.close()
        self._timer = self._loop.call_later(
            _WARY_SECONDS, self._problems.clear, self._subject, "second master"
        )

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
