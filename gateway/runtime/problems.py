"""What is wrong now, and what to try. A lasting fault is logged once, and again when it ends."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

log = logging.getLogger("wellgate")

_FLAPS = 3
_FLAP_WINDOW = 900.0


@dataclass(frozen=True, slots=True)
class Problem:
    subject: str
    """Such as "device well-1", "line bus1" or "store"."""
    kind: str
    text: str
    cure: str
    since: float


class Problems:
    """The faults that stand now. They are for people: no code decides anything by them."""

    def __init__(self) -> None:
        self._active: dict[tuple[str, str], Problem] = {}
        self._logged: dict[tuple[str, str], deque[float]] = {}
        self._unlogged: set[tuple[str, str]] = set()

    def __iter__(self) -> Iterator[Problem]:
        return iter(list(self._active.values()))

    def of(self, subject: str) -> list[Problem]:
        return [problem for problem in self if problem.subject == subject]

    def report(self, subject: str, kind: str, text: str, cure: str = "") -> bool:
        """Note a fault; noting it again only updates its text. True when it was logged."""
        key = subject, kind
        known = self._active.get(key)
        self._active[key] = (
            replace(known, text=text, cure=cure) if known else Problem(subject, kind, text, cure, time.time())
        )
        if known and key not in self._unlogged:
            return False
        if not self._may_log(key):
            self._unlogged.add(key)
            return False
        self._unlogged.discard(key)
        log.warning("%s: %s%s", subject, text, f"; {cure}" if cure else "")
        return True

    def log_news(self, subject: str, kind: str, text: str) -> None:
        """Log something that is no fault, and may repeat."""
        if self._may_log((subject, kind)):
            log.info("%s: %s", subject, text)

    def _may_log(self, key: tuple[str, str]) -> bool:
        """A fault that comes and goes would otherwise fill the log, and the log is on flash."""
        recent, now = self._logged.setdefault(key, deque(maxlen=_FLAPS)), time.monotonic()
        if len(recent) == _FLAPS and now - recent[0] < _FLAP_WINDOW:
            return False
        recent.append(now)
        return True

    def clear(self, subject: str, kind: str) -> None:
        key = subject, kind
        problem = self._active.pop(key, None)
        if problem and key not in self._unlogged:
            log.info("%s: recovered (%s)", subject, kind)
        self._unlogged.discard(key)

    def forget(self, subject: str) -> None:
        """Drop all that concerns something that the site no longer has."""
        for problem in self.of(subject):
            del self._active[subject, problem.kind]
