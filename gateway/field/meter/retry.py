"""What to do when a try at a request fails. No I/O."""

from enum import Enum, auto

from gateway.wire.errors import (
    Ambiguous,
    Code,
    LinkClosed,
    LinkDown,
    NoAnswer,
    Refused,
    WrongConfirmation,
    WrongLength,
)

PASSING = (Code.ACKNOWLEDGE, Code.BUSY, Code.UNKNOWN_UNIT, Code.NO_RESPONSE)
"""Exceptions that say nothing about the request itself."""


class Next(Enum):
    """What follows a failed try."""

    GIVE_UP = auto()
    CLEAR_AND_REPEAT = auto()
    """Prove the line clear and ask again, keeping the request's place in the queue."""
    REPEAT_LATER = auto()
    """Ask again behind the other meters' work, since this one may have died."""
    PAUSE_AND_REPEAT = auto()
    """The meter is busy."""


class RetryPolicy:
    """For one request. With `once` it is never repeated after it has gone out."""

    def __init__(self, retries: int, *, once: bool = False) -> None:
        self.must_clear = False
        """Whether each further try needs a clearing read before it."""
        self._retries = retries
        self._once = once

    def after(self, error: NoAnswer | Refused, *, sent: bool) -> Next:
        """`sent`: whether the request itself has gone out, on this try or an earlier one."""
        if (self._once and sent) or _is_final(error):
            return Next.GIVE_UP
        if isinstance(error, Ambiguous) and not self.must_clear:
            # No failure of the meter's, so it costs no retry: equal values look just like that.
            self.must_clear = True
            return Next.CLEAR_AND_REPEAT
        if not self._retries:
            return Next.GIVE_UP
        self._retries -= 1
        if isinstance(error, Ambiguous):
            return Next.CLEAR_AND_REPEAT
        return Next.PAUSE_AND_REPEAT if isinstance(error, Refused) else Next.REPEAT_LATER


def _is_final(error: NoAnswer | Refused) -> bool:
    """Whether asking again would be no use."""
    if isinstance(error, Refused):
        return error.code not in PASSING
    return (
        isinstance(error, WrongConfirmation)
        or (isinstance(error, LinkDown) and not isinstance(error, LinkClosed))
        or (isinstance(error, WrongLength) and error.wrong_width)
    )
