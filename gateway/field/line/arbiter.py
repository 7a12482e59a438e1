"""Whose turn it is on a line. A turn is one request, so urgent work never waits for more than that."""

import asyncio
import itertools
import math
from dataclasses import dataclass, field
from enum import IntEnum

from gateway.state.traffic import LineState

LONGEST_PROBE_INTERVAL = 60.0
_PROBE_REST = 10.0
"""A failed probe rests all probes for this many times its length, which keeps them under a tenth."""
_LIVE_RUN = 4
"""Lesser work gets a turn after this many others, once the line is overloaded or it has waited long."""
_LONG_WAIT = 5.0
_BURST = 2.0
"""Writes go first for this many seconds in a row, and so do hosts. After that each of the two gets no more
time than the rest of the work, while any of that waits."""
_LINGER = 0.5
"""A woken radio group is kept this long for a job that is between two requests."""
_LOAD_SECONDS = 30.0
ASLEEP = 0


class Priority(IntEnum):
    """The lower goes first."""

    WRITE = 0
    HOST = 1
    PROBE = 2
    LIVE = 3
    RETRY = 4
    """Live work for a meter that may have died, so that those which answer are not kept waiting."""
    BACKGROUND = 5
    """Slow points and archives."""


@dataclass(order=True, slots=True)
class Ticket:
    """One wait for a turn. Tickets sort in the order in which they are served."""

    priority: Priority
    since: float
    """When the work began. A poll's requests share it, so a poll is finished before a later one starts."""
    number: int
    group: int | None = field(compare=False)
    queued_at: float = field(compare=False)
    granted: asyncio.Future[None] = field(compare=False)


class Arbiter:
    """Gives out turns on one line, by priority and within each kind's share."""

    def __init__(self, state: LineState) -> None:
        self.responsive = 0
        """How many meters are answering. With none, probes have the line to themselves."""
        self.overloaded = False
        self._state = state
        self._loop = asyncio.get_running_loop()
        self._numbers = itertools.count()
        self._waiting: list[Ticket] = []
        self._holder: Ticket | None = None
        self._timer: asyncio.Handle | None = None
        self._granted_at = self._released_at = self._loop.time()
        self._probes_rest_until = -math.inf
        self._live_run = 0
        self._credit = dict.fromkeys((Priority.WRITE, Priority.HOST), _BURST)
        self._group = ASLEEP
        self._group_kept_until = self._group_lingers_until = -math.inf

    async def acquire(self, priority: Priority, since: float, group: int | None) -> None:
        ticket = Ticket(
            priority, since, next(self._numbers), group, self._loop.time(), self._loop.create_future()
        )
        self._waiting.append(ticket)
        self._grant_soon()
        try:
            await ticket.granted
        except asyncio.CancelledError:
            if self._holder is ticket:
                self.release()
            else:
                self._waiting.remove(ticket)
            raise

    def release(self, *, answered: bool = True) -> None:
        ticket, self._holder, now = self._holder, None, self._loop.time()
        assert ticket
        held, state = now - self._granted_at, self._state
        state.busy_seconds += held
        if ticket.priority is Priority.PROBE and not answered:
            self._probes_rest_until = now + _PROBE_REST * held
        wanted_at = min(
            t.queued_at for t in (ticket, *self._waiting) if t is ticket or t.priority > Priority.PROBE
        )
        earned = max(0.0, wanted_at - self._released_at) + (0 if ticket.priority in self._credit else held)
        for priority, credit in self._credit.items():
            spent = held if priority is ticket.priority else 0
            self._credit[priority] = max(-_BURST, min(credit + earned - spent, _BURST))
        state.load *= math.exp((self._released_at - now) / _LOAD_SECONDS)
        state.load += 1 - math.exp(-held / _LOAD_SECONDS)
        self._released_at = now
        if ticket.group is not None:
            self._group_lingers_until = now + _LINGER
            if ticket.group != self._group:
                # Waking is slow, so a group keeps the line for long enough to make it worthwhile.
                self._group = ticket.group
                self._group_kept_until = now + max(5.0, 4 * state.settings.duty_cycle)
        self._grant_soon()

    def _grant_soon(self) -> None:
        """Not at once: the task that has just had a turn gets to queue its next request first."""
        if self._holder is None:
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_soon(self._grant)

    def _grant(self) -> None:
        now = self._loop.time()
        waiting = [ticket for ticket in self._waiting if not ticket.granted.cancelled()]
        allowed = [ticket for ticket in waiting if self._allowed(ticket, waiting, now)]
        ready = self._by_radio(self._within_shares(allowed), now)
        if not ready:
            self._timer = self._loop.call_later(_LINGER / 2, self._grant) if waiting else None
            return
        ticket = min(ready)
        if ticket.priority >= Priority.LIVE and self._live_run >= _LIVE_RUN:
            lesser = (other for other in ready if other.priority > ticket.priority)
            due = (other for other in lesser if self.overloaded or now > other.queued_at + _LONG_WAIT)
            ticket = min(due, key=lambda other: other.since, default=ticket)
        is_lowest = ticket.priority > Priority.LIVE and ticket.priority == max(t.priority for t in ready)
        self._live_run = 0 if is_lowest or ticket is not min(ready) else self._live_run + 1
        self._waiting.remove(ticket)
        self._holder, self._granted_at, self._timer = ticket, now, None
        ticket.granted.set_result(None)

    def _allowed(self, ticket: Ticket, waiting: list[Ticket], now: float) -> bool:
        if ticket.priority is not Priority.PROBE or now >= self._probes_rest_until or not self.responsive:
            return True
        overdue = now >= ticket.since + LONGEST_PROBE_INTERVAL - 1
        return overdue and self._state.load < 0.5 and all(t.priority is Priority.PROBE for t in waiting)

    def _within_shares(self, tickets: list[Ticket]) -> list[Ticket]:
        """Work that has used up its share goes only when no other waits, and then in the order of coming."""
        spent = [ticket for ticket in tickets if self._credit.get(ticket.priority, 1) <= 0]
        if not spent:
            return tickets
        others = [ticket for ticket in tickets if ticket not in spent and ticket.group != ASLEEP]
        return others or [ticket for ticket in spent if ticket.priority is spent[0].priority]

    def _by_radio(self, tickets: list[Ticket], now: float) -> list[Ticket]:
        """Do all of the woken group's work before the next group's, and sleep only when none is left."""
        if self._group == ASLEEP:
            return tickets
        work = [ticket for ticket in tickets if ticket.group != ASLEEP]
        lingering = now < self._group_lingers_until
        if not lingering and not any(ticket.group for ticket in work):
            return tickets
        if now >= self._group_kept_until or any(ticket.priority is Priority.WRITE for ticket in work):
            return work
        near = [ticket for ticket in work if ticket.group in (None, self._group)]
        return near if near or lingering else work
