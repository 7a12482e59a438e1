"""Local echo on a host's port: a two-wire adapter that hears the replies that it sends.

The confirmation of function 5 or 6 equals its request, so an unnoticed echo would repeat the write for ever.
Other replies show whether the port echoes, whatever the site file says.
"""

import math

from gateway.config.line import LineSettings
from gateway.runtime.lapsing import LapsingProblems

_LATEST = 0.5
"""An echo is back this long after its frame has left, through a terminal server too."""
_CLEAN_REPLIES = 3
"""So many in a row with no echo show that the port has none."""


class ReplyEcho:
    def __init__(self, port: LineSettings, problems: LapsingProblems) -> None:
        self._declared = port.echo
        self._character = port.timing.character
        self._may_be_timed = not (port.server or port.is_pty)
        """It is a real wire, and no reply has yet shown whether it echoes."""
        self._problems = problems
        self._clean = _CLEAN_REPLIES
        self._frame = self._held = b""
        self._until = -math.inf

    @property
    def holding(self) -> bool:
        """Whether bytes are kept back, as they may be the start of the echo."""
        return bool(self._held)

    @property
    def _expected(self) -> bool:
        return self._declared or self._clean < _CLEAN_REPLIES

    def sending(self, frame: bytes, mistakable: bool, now: float) -> None:
        """`mistakable`: the frame would pass for a request."""
        seconds = len(frame) * self._character
        self._frame, self._held = frame, b""
        if self._expected or not mistakable:
            self._until = now + seconds + _LATEST
        else:
            # On a wire an echo ends one frame's time from now, and a new request no sooner than two.
            self._until = now + 1.5 * seconds if self._may_be_timed else -math.inf
        self._clean += not mistakable
        self._may_be_timed &= mistakable

    def strip(self, data: bytes, now: float) -> bytes:
        data, self._held = self._held + data, b""
        if now > self._until:
            return data
        before, echo, after = data.partition(self._frame)
        if echo:
            self._until, self._clean = -math.inf, 0
            if not self._declared:
                cure = "set echo = true, or turn the adapter's echo off"
                self._problems.report("echo", "its port echoes each reply (local echo)", cure)
            return before + after
        starts = range(max(0, len(data) - len(self._frame)), len(data)) if self._expected else [0]
        begun = next((at for at in starts if self._frame.startswith(data[at:])), len(data))
        self._held = data[begun:]
        return data[:begun]

    def release(self) -> bytes:
        """The line has fallen quiet, so what was kept back is no echo."""
        held, self._held = self._held, b""
        return held
