"""A meter's life, from unheard to online and back: one stage at a time, moved on by events. No I/O.

UNHEARD -> IDENTIFYING -> IDENTIFIED -> ONLINE <-> RETRYING -> OFFLINE -> IDENTIFYING
                                        ONLINE <-> IN_DOUBT -> WRONG_METER -> IDENTIFIED
"""

from enum import Enum, IntEnum, auto


class Stage(Enum):
    """Where a meter is in its life."""

    UNHEARD = auto()
    IDENTIFYING = auto()
    IDENTIFIED = auto()
    """The right meter, with no fresh values yet. A PLC that sees "online" expects values."""
    ONLINE = auto()
    RETRYING = auto()
    """A poll has failed. Its values hold until `stale_after`, and only probes are sent."""
    IN_DOUBT = auto()
    """A reply did not fit its identity, which is checked again before anything more is asked."""
    WRONG_METER = auto()
    OFFLINE = auto()
    """Whatever answers next may be another meter, so it is identified afresh."""


class Event(Enum):
    """What can move a meter to another stage."""

    ANSWERED = auto()
    """A probe got a reply."""
    PASSED = auto()
    """The identity checks held."""
    MISMATCHED = auto()
    CONTRADICTED = auto()
    VALUES_CAME = auto()
    POLL_FAILED = auto()
    AGED = auto()
    """`stale_after` has gone by with no values, but not in silence: the line is busy, or the poll long."""
    SILENT = auto()
    """`stale_after` has gone by with no reply, though it was asked."""


class Status(IntEnum):
    """What the outputs say of a stage. The numbers are those of the status block."""

    NOT_HEARD = 0
    ONLINE = 1
    OFFLINE = 2


TRANSITIONS: dict[Stage, dict[Event, Stage]] = {
    Stage.UNHEARD: {Event.ANSWERED: Stage.IDENTIFYING},
    Stage.IDENTIFYING: {
        Event.PASSED: Stage.IDENTIFIED,
        Event.MISMATCHED: Stage.WRONG_METER,
        Event.SILENT: Stage.OFFLINE,
    },
    Stage.IDENTIFIED: {
        Event.VALUES_CAME: Stage.ONLINE,
        Event.POLL_FAILED: Stage.IDENTIFYING,
        Event.CONTRADICTED: Stage.IDENTIFYING,
        Event.SILENT: Stage.OFFLINE,
    },
    Stage.ONLINE: {
        Event.POLL_FAILED: Stage.RETRYING,
        Event.CONTRADICTED: Stage.IN_DOUBT,
        Event.AGED: Stage.IDENTIFIED,
        Event.SILENT: Stage.OFFLINE,
    },
    Stage.RETRYING: {
        Event.ANSWERED: Stage.ONLINE,
        Event.CONTRADICTED: Stage.IN_DOUBT,
        Event.AGED: Stage.OFFLINE,
        Event.SILENT: Stage.OFFLINE,
    },
    Stage.IN_DOUBT: {
        Event.PASSED: Stage.ONLINE,
        Event.MISMATCHED: Stage.WRONG_METER,
        Event.AGED: Stage.IDENTIFYING,
        Event.SILENT: Stage.OFFLINE,
    },
    Stage.WRONG_METER: {Event.PASSED: Stage.IDENTIFIED},
    Stage.OFFLINE: {
        Event.ANSWERED: Stage.IDENTIFYING,
        Event.PASSED: Stage.IDENTIFIED,
        Event.MISMATCHED: Stage.WRONG_METER,
    },
}
"""An event that a stage does not list leaves it as it is."""


class Life:
    """One meter's stage, and what follows from it."""

    def __init__(self) -> None:
        self.stage = Stage.UNHEARD
        self._has_news = False
        """Whether the outputs have ever had more to say than "not heard"."""

    def advance(self, event: Event) -> bool:
        """Whether the stage changed."""
        before, self.stage = self.stage, TRANSITIONS[self.stage].get(event, self.stage)
        self._has_news |= self.stage in (Stage.ONLINE, Stage.WRONG_METER, Stage.OFFLINE)
        return self.stage is not before

    @property
    def may_be_asked(self) -> bool:
        return self.stage in (Stage.IDENTIFIED, Stage.ONLINE)

    @property
    def is_identified(self) -> bool:
        """Whether a reply from its address counts as this meter's."""
        return self.stage in (Stage.IDENTIFIED, Stage.ONLINE, Stage.RETRYING)

    @property
    def status(self) -> Status:
        if self.stage in (Stage.ONLINE, Stage.RETRYING, Stage.IN_DOUBT):
            return Status.ONLINE
        return Status.OFFLINE if self._has_news else Status.NOT_HEARD
