"""The late-reply rule: a reply counts only if it cannot answer a different, still unanswered request.

Serial Modbus has no transaction id, so for each address this keeps the requests whose replies may
still come. A meter answers in order: a reply that fits only a later request writes off all before it.
No I/O; the time is handed in.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

from gateway.wire.requests import Request, is_exception

_DOUBLED_WITHIN = 2.0


class Verdict(Enum):
    """What a sound frame is taken for."""

    ANSWER = auto()
    AMBIGUOUS = auto()
    """It fits the current request, but also an earlier one."""
    TWIN = auto()
    """It fits the current request, but equals the last reply: a copy of that, or the same values."""
    LATE = auto()
    STRAY = auto()
    """It fits nothing that was asked."""


@dataclass(eq=False, slots=True)
class Entry:
    """A request whose reply may still come."""

    request: Request
    meter: object
    """Meters of different radio groups share an address, but keep no order with each other."""
    transaction: object
    """The same for a request and its retries, any of whose replies will do."""
    expires: float
    maybe_answered: bool = False
    """It got a reply equal to the one before. If that was a copy, its own is still to come."""
    twinned: bool = False
    """A reply that fits it was set aside, since it equalled the one before."""


class Ledger:
    """One address's unanswered requests, by which each reply is judged."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._entries: list[Entry] = []
        self._last = b""
        self._last_answered: Entry | None = None
        self._last_strayed: Request | None = None
        """What was being asked when the last reply came, if that fitted nothing."""
        self._last_expires = -math.inf
        self._data_expires = -math.inf

    def note(self, entry: Entry) -> None:
        self._entries.append(entry)

    def in_doubt(self, entry: Entry, now: float) -> bool:
        """Whether a request must wait until the line is proved clear."""
        self._expire(now)
        request = entry.request
        if request.exclusive:
            # What changes the meter cannot be asked twice, so even an exception has to be beyond doubt.
            pending = any(other.request.function == request.function for other in self._entries)
            return pending or (bool(self._last) and request.answered_by(self._last))
        refusing = now > self._data_expires
        others = (other for other in self._entries if not (refusing and other.maybe_answered))
        return any(request.resembles(other.request) and not _alike(other, entry) for other in others)

    def clear_at(self, entry: Entry) -> float:
        """When waiting alone will have ended a request's doubt, if `forget_copies` is called then."""
        request = entry.request
        if request.exclusive:
            rivals = [other for other in self._entries if other.request.function == request.function]
        else:
            rivals = [other for other in self._entries if request.resembles(other.request)]
        times = [
            other.expires - self._memory * _got_equal_reply(other)
            for other in rivals
            if request.exclusive or _got_equal_reply(other) or not _alike(other, entry)
        ]
        return max(times, default=-math.inf)

    def forget_copies(self, now: float) -> None:
        """For a meter that no clearing read can be found for, lest a steady value stall it.

        A reply that equalled the one before was the true one, if no other came within the timeout.
        """
        self._entries = [
            entry
            for entry in self._entries
            if not _got_equal_reply(entry) or now < entry.expires - self._memory
        ]
        self._last = b""

    def expects(self, reply: bytes, now: float) -> bool:
        """Whether a request that is surely unanswered could produce it, or it is the last reply doubled."""
        self._expire(now)
        doubled = reply == self._last and now < self._last_expires - self._memory + _DOUBLED_WITHIN
        return doubled or any(
            entry.request.answered_by(reply) and not entry.maybe_answered for entry in self._entries
        )

    def refusal_in_doubt(self, entry: Entry, now: float) -> bool:
        """Whether an exception to this request would be set aside, so that clearing first saves time."""
        if entry.request.may_be_refused and self._entries:
            return True
        last = self._last_answered
        if last and last.request.may_be_refused and not entry.request.may_be_refused:
            return False  # A refusal that was looked for is no sign that an ordinary read will get one.
        refused = bool(self._last) and is_exception(self._last) and entry.request.answered_by(self._last)
        return refused and now <= self._data_expires and not (last and _same_read(last, entry))

    def is_fresh(self, request: Request, now: float) -> bool:
        """Whether a normal reply to this request could be mistaken for nothing else."""
        self._expire(now)
        copy = bool(self._last) and not is_exception(self._last) and request.answered_by(self._last)
        return not copy and not any(request.resembles(other.request) for other in self._entries)

    def judge(self, reply: bytes, current: Entry | None, now: float) -> Verdict:
        """Judge a sound frame from this address. `current` is the request being waited for, if any."""
        self._expire(now)
        repeated = reply == self._last
        fitting = [entry for entry in self._entries if entry.request.answered_by(reply)]
        if current is None or current not in fitting:
            # A retry that draws the same wrong length again has been answered, not met with silence.
            again = current is not None and current.request == self._last_strayed
            verdict = Verdict.LATE if fitting or (repeated and not again) else Verdict.STRAY
        elif self._certain(reply, current, fitting, now):
            verdict = Verdict.ANSWER
        else:
            verdict = Verdict.TWIN if repeated else Verdict.AMBIGUOUS
            current.twinned = repeated
        if fitting and not repeated:
            self._write_off(fitting)
        if current and verdict is Verdict.ANSWER:
            self._settle(current, fitting, repeated)
        elif not repeated:
            self._last_answered = None
        self._last_strayed = current.request if current and verdict is Verdict.STRAY else None
        self._last, self._last_expires = reply, now + self._memory
        if not is_exception(reply):
            self._data_expires = self._last_expires
        return verdict

    def _certain(self, reply: bytes, current: Entry, fitting: list[Entry], now: float) -> bool:
        if is_exception(reply) and now > self._data_expires and not current.request.exclusive:
            # A meter that refuses everything can never prove the line clear, and shows no value either.
            return all(other.maybe_answered or _alike(other, current) for other in fitting)
        if reply == self._last and not (self._last_answered and _same_read(self._last_answered, current)):
            return False
        return all(_alike(other, current) for other in fitting)

    def _write_off(self, fitting: list[Entry]) -> None:
        """Take the reply for the earliest that it fits: that leaves the most still to be expected."""
        first = fitting[0]
        if any(other.meter != first.meter for other in fitting):
            return
        keep = self._entries.index(first) + (not first.maybe_answered)
        earlier = [entry for entry in self._entries[:keep] if entry.meter != first.meter]
        self._entries[:keep] = earlier

    def _settle(self, current: Entry, fitting: list[Entry], repeated: bool) -> None:
        self._last_answered = current
        shadows = [entry for entry in fitting if entry.maybe_answered and entry.request == current.request]
        if repeated or any(entry.maybe_answered for entry in fitting):
            # One entry stands for all the copies of a read that a meter with steady values leaves.
            current.maybe_answered = True
            self._entries = [entry for entry in self._entries if entry not in shadows]

    def _expire(self, now: float) -> None:
        if self._entries:
            self._entries = [entry for entry in self._entries if entry.expires > now]
        if now > self._last_expires:
            self._last = b""


def _got_equal_reply(entry: Entry) -> bool:
    return entry.maybe_answered or entry.twinned


def _same_read(earlier: Entry, later: Entry) -> bool:
    return earlier.meter == later.meter and earlier.request == later.request and not later.request.exclusive


def _alike(earlier: Entry, later: Entry) -> bool:
    """Whether the earlier one's reply is as good as the later one's own."""
    recent = earlier.transaction is later.transaction or earlier.maybe_answered
    return earlier is later or (recent and _same_read(earlier, later))
