"""A converter that ends its connection every few replies. No I/O; the time is handed in.

The request that is under way at that moment is lost, and a write cannot simply be repeated. So once the habit
is known, the gateway connects anew just before the converter would hang up.
"""

import math

_HABIT_WITHIN = 60.0
"""Two hang-ups within this many seconds are a habit."""
_BELIEVED_FOR = 600.0


class HangUps:
    def __init__(self) -> None:
        self._last_at = self._believed_until = -math.inf
        self._last = self._fewest = 0

    def note(self, replies: int, now: float) -> None:
        """The converter has ended a connection that had carried so many replies."""
        if not replies:
            return
        if now < self._last_at + _HABIT_WITHIN:
            self._fewest, self._believed_until = min(replies, self._last), now + _BELIEVED_FOR
        self._last, self._last_at = replies, now

    def is_due(self, replies: int, now: float) -> bool:
        return now < self._believed_until and replies >= self._fewest
