"""Local echo: a two-wire adapter that hears what it sends.

The confirmation of function 5 or 6 equals its request, so an unnoticed echo would confirm any write.
Reads show whether the line echoes, whatever the site file says, and a copy that comes back sooner than any
reply could is an echo too.
"""

import math

from gateway.config.line import LineSettings
from gateway.runtime.problems import Problems
from gateway.wire.requests import READ_STATUS, Request

_CLEAN_REPLIES = 10
"""So many replies in a row with no echo before them show that the line has none."""
_PACED_REPLIES = 10
"""So many in a row that took their time on the wire show that there is a wire. A pty is quicker."""


class Echo:
    """Learns whether the line echoes, and strips the echo from what is received."""

    def __init__(self, settings: LineSettings, subject: str, problems: Problems) -> None:
        self.frame = b""
        self.contradicts_setting = False
        """Whether the line echoes with `echo = false`, or does not with `echo = true`."""
        self._declared = settings.echo
        self._subject = subject
        self._problems = problems
        self._clean = 0 if settings.echo else _CLEAN_REPLIES
        self._watching = False
        self._character = settings.timing.character
        self._paced = 0
        self._no_reply_before = -math.inf

    @property
    def _expected(self) -> bool:
        return self._declared or self._clean < _CLEAN_REPLIES

    def sending(self, frame: bytes, request: Request, now: float) -> None:
        # In RTU, one status byte in 256 makes a reply that begins with its own request.
        mistakable = request.confirmation == request.pdu or request.function == READ_STATUS
        mistakable |= request.open_ended
        self.frame, self._watching = frame, self._expected or not mistakable
        # An echo ends one frame's time from now, and a confirmation no sooner than two.
        paced = self._paced >= _PACED_REPLIES
        self._no_reply_before = now + 1.5 * len(frame) * self._character if paced else -math.inf

    def strip(self, buffer: bytes, now: float) -> bytes | None:
        """The buffer without the echo; None while it may be an echo that is still arriving."""
        if not self._watching and now >= self._no_reply_before:
            return buffer
        before, echo, after = buffer.partition(self.frame)
        if not echo:
            return None if self._expected and self.frame.startswith(buffer) else buffer
        self._watching, self._clean, self._no_reply_before = False, 0, -math.inf
        self.contradicts_setting = not self._declared
        if self._declared:
            self._problems.clear(self._subject, "echo")
        else:
            cure = "set echo = true, or turn the adapter's echo off"
            self._problems.report(self._subject, "echo", "the line echoes each request (local echo)", cure)
        return before + after

    def too_soon(self, reply_size: int, seconds: float) -> bool:
        """Whether a reply that took so long cannot have crossed this line's wire since the request."""
        return self._paced >= _PACED_REPLIES and seconds < reply_size * self._character

    def answered(self, reply_size: int, seconds: float) -> None:
        """A reply of so many characters was whole this long after its request began."""
        self._paced = self._paced + 1 if seconds >= (len(self.frame) + reply_size) * self._character else 0
        if not self._watching:
            return
        self._watching = False
        self._clean += 1
        if self._clean != _CLEAN_REPLIES:
            return
        self.contradicts_setting = self._declared
        if self._declared:
            text = "echo = true, but the line has no echo, so writes cannot be confirmed"
            self._problems.report(self._subject, "echo", text, "set echo = false")
        else:
            self._problems.clear(self._subject, "echo")
