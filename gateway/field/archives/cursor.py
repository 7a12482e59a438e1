"""How far an archive has been collected. It commits with the records, and is all that a restart needs."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from gateway.store.records import Edge


@dataclass(frozen=True, slots=True)
class Mark:
    """A collected record, with what it takes to know it again on the meter."""

    id: str
    sequence: int
    time: float | None
    closed: bool
    raw: str
    twins: int = 0
    """How many events before it are equal to it to the byte."""

    @property
    def edge(self) -> Edge:
        return Edge(self.sequence, self.time)


@dataclass(frozen=True, slots=True)
class Unacknowledged:
    """What is known of the events that a queue still holds."""

    stored: tuple[str, ...] = ()
    """A digest of each that is in the store, oldest first."""
    lost: int = 0
    """How many have been reported as a gap."""
    waiting: int = 0
    gone: int | None = None
    """The number of the newest event that has left the queue, on a meter that counts them."""
    asked: bool = False
    """An acknowledgement may have been sent."""
    confirmed: bool = False
    reads: int = 0
    """Reads begun since an unconfirmed acknowledgement. All but the latest went unanswered."""
    stuck: int | None = None
    """The meter's count stays at this whatever it holds, and so proves nothing."""
    strikes: int = 0
    """Confirmed acknowledgements in a row that seemed to change nothing."""

    @property
    def accounted(self) -> int:
        return len(self.stored) + self.lost


@dataclass(frozen=True, slots=True)
class Cursor:
    anchor: Mark | None = None
    """The last record that can no longer change. While the meter has it, its log is the one we know."""
    tip: Mark | None = None
    """The record after that, if it was the meter's newest and so might have been filling."""
    caught_up: bool = False
    emptied: bool = False
    """The log was found empty, and the gap has been reported."""
    queue: Unacknowledged = Unacknowledged()
    reorders: bool = False
    """The log is being collected afresh, and records that are already stored must fall into its order."""
    base: int | None = None
    meter_type: str = ""
    standard: bool = False
    """As in the `Origin` of the latest look."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Those that the meter was set to when it last had nothing more to give."""

    @property
    def last(self) -> Mark | None:
        return self.tip or self.anchor

    def dump(self) -> str:
        return json.dumps(asdict(self), separators=(",", ":"))

    @classmethod
    def load(cls, text: str | None) -> Self:
        if text is None:
            return cls()
        state = json.loads(text)
        marks = {name: state[name] and _mark(state[name]) for name in ("anchor", "tip")}
        queue = Unacknowledged(**state["queue"] | {"stored": tuple(state["queue"]["stored"])})
        return cls(**state | marks | {"queue": queue})


def _mark(state: dict[str, Any]) -> Mark:
    return Mark(**{key: value for key, value in state.items() if key != "stamp"})  # Format 1 had that too.
