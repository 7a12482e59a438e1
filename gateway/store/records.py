"""What the store keeps for good: records, gaps, writes, findings and configurations, each in one JSON form.

The broker, `wellgate export` and the status page all show that form, and the store holds it.
"""

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from enum import StrEnum
from typing import Any, ClassVar, Protocol, Self

from gateway.profiles.times import iso_utc
from gateway.profiles.values import Value
from gateway.store.secrets import hidden, is_secret

WRONG_BOX_CLOCK = "the box's clock was wrong, and so is this time"


class Entry(Protocol):
    """Anything that is stored and delivered under an id. A new kind needs no change to the store."""

    @property
    def device(self) -> str: ...
    @property
    def topic(self) -> str: ...
    @property
    def id(self) -> str: ...
    @property
    def time(self) -> float | None: ...
    def to_json(self) -> dict[str, Any]: ...


@dataclass(frozen=True, slots=True)
class Record:
    """One hourly, daily or event record of a meter."""

    device: str
    archive: str
    id: str
    time: float | None
    """The meter's stamp in UTC. None when the stamp is no possible date."""
    local_time: datetime | None
    sequence: int
    """The meter's sequence number or ring index. Enron events have none, and are counted as they come."""
    closed: bool
    fields: Mapping[str, Value]
    """None stands for NaN, infinity, or bytes that mean nothing."""
    raw: bytes
    gas_day: date | None = None
    stamp: str | None = None
    """Of a flow record: whether its time is the "start" or the "end" of its period."""
    flag: str | None = None
    """Why the record is doubtful, and the setting that would explain it."""
    units: Mapping[str, str] = field(default_factory=dict)
    """They can differ from those of the live values: psig in the record, and psia in the register."""
    meter_id: str | None = None
    secret: bool = False
    """An event whose values are a security code or seed."""
    retracted: bool = False
    """Its id no longer stands. Only `Reader.changes` gives such a record."""
    origin: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """What it takes to decode it again. Stored, and never published."""

    @property
    def topic(self) -> str:
        return self.archive

    @property
    def edge(self) -> "Edge":
        return Edge(self.sequence, None if self.flag else self.time)

    def to_json(self) -> dict[str, Any]:
        return hidden(self.whole_json())

    def whole_json(self) -> dict[str, Any]:
        """With a secret's values."""
        body: dict[str, Any] = {
            "id": self.id,
            "time": _iso(self.time),
            "local_time": self.local_time and self.local_time.isoformat(),
            "sequence": self.sequence,
            "closed": self.closed,
            "fields": dict(self.fields),
            "raw": self.raw.hex(),
        }
        if self.archive == "daily":
            body["gas_day"] = self.gas_day and self.gas_day.isoformat()
        bad = {name: "bad" for name, value in self.fields.items() if value is None}
        extras = {"units": dict(self.units), "stamp": self.stamp, "flag": self.flag, "quality": bad}
        marks = {"secret": self.secret, "retracted": self.retracted, "meter_id": self.meter_id}
        return body | _given(extras | marks)

    @classmethod
    def from_json(
        cls, device: str, archive: str, body: Mapping[str, Any], origin: Mapping[str, Any] | None = None
    ) -> Self:
        return cls(
            device=device,
            archive=archive,
            id=body["id"],
            time=_seconds(body["time"]),
            local_time=body["local_time"] and datetime.fromisoformat(body["local_time"]),
            sequence=body["sequence"],
            closed=body["closed"],
            fields=body["fields"],
            raw=bytes.fromhex(body["raw"]),
            gas_day=date.fromisoformat(body["gas_day"]) if body.get("gas_day") else None,
            stamp=body.get("stamp"),
            flag=body.get("flag"),
            units=body.get("units", {}),
            meter_id=body.get("meter_id"),
            secret=is_secret(body),
            retracted=body.get("retracted", False),
            origin=origin or {},
        )


class GapReason(StrEnum):
    OVERWRITTEN = "overwritten"
    RESTARTED = "log_restarted"
    UNREADABLE = "unreadable"
    REPLY_LOST = "reply_lost"
    ACKNOWLEDGED = "acknowledged_elsewhere"
    STORE_DAMAGED = "store_damaged"


@dataclass(frozen=True, slots=True)
class Edge:
    """The collected record on one side of a gap."""

    sequence: int
    time: float | None


@dataclass(frozen=True, slots=True)
class Gap:
    """Records that were, or may have been, missed."""

    topic: ClassVar[str] = "gaps"

    device: str
    archive: str
    id: str
    time: float
    """When it was found."""
    reason: GapReason
    detail: str
    after: Edge | None = None
    before: Edge | None = None
    count: int | None = None
    """None when the meter cannot tell."""
    flag: str | None = None

    def covers(self, since: float | None, until: float | None) -> bool:
        """Whether what is missing could lie in this range. With no record after it, it ends when found."""
        start, end = (edge.time if edge else None for edge in (self.after, self.before))
        end = self.time if end is None and not self.flag else end
        start, end = sorted((-math.inf if start is None else start, math.inf if end is None else end))
        return (since is None or since < end or since == start) and (until is None or start < until)

    def to_json(self) -> dict[str, Any]:
        edges = {"after": self.after, "before": self.before}
        return {
            "id": self.id,
            "time": iso_utc(self.time),
            "archive": self.archive,
            "range": {
                side: e and {"sequence": e.sequence, "time": _iso(e.time)} for side, e in edges.items()
            },
            "count": self.count,
            "reason": self.reason.value,
            "detail": self.detail,
        } | _given({"flag": self.flag})

    @classmethod
    def from_json(cls, device: str, body: Mapping[str, Any]) -> Self:
        edges = {side: e and Edge(e["sequence"], _seconds(e["time"])) for side, e in body["range"].items()}
        found = datetime.fromisoformat(body["time"]).timestamp()
        what = GapReason(body["reason"]), body["detail"], edges["after"], edges["before"], body["count"]
        return cls(device, body["archive"], body["id"], found, *what, body.get("flag"))


class Outcome(StrEnum):
    PENDING = "pending"
    """Journalled, and about to be sent. It is published once it has another outcome."""
    CONFIRMED = "confirmed"
    DENIED = "denied"
    """By the gateway: nothing was sent."""
    REFUSED = "refused"
    """By the meter."""
    UNANSWERED = "unanswered"
    """The meter may have acted on it."""
    INTERRUPTED = "interrupted"
    """The gateway stopped before the answer. The meter may have acted on it."""


@dataclass(frozen=True, slots=True)
class Write:
    """One attempt to change a meter. Journal it before sending, and again with its outcome."""

    topic: ClassVar[str] = "writes"

    device: str
    time: float
    who: str
    point: str
    old: Value
    new: Value
    outcome: Outcome = Outcome.PENDING
    detail: str = ""
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    request: str | None = None
    """The id that its client gave the order, if any."""
    flag: str | None = None

    def to_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "time": iso_utc(self.time),
            "who": self.who,
            "point": self.point,
            "old": finite(self.old),
            "new": finite(self.new),
            "outcome": self.outcome.value,
            "detail": self.detail,
        } | _given({"request": self.request, "flag": self.flag})

    @classmethod
    def from_json(cls, device: str, body: Mapping[str, Any]) -> Self:
        asked = datetime.fromisoformat(body["time"]).timestamp()
        return cls(device, **{**body, "time": asked, "outcome": Outcome(body["outcome"])})


@dataclass(frozen=True, slots=True)
class Finding:
    """What a check has found in a meter's records."""

    topic: ClassVar[str] = "checks"

    device: str
    id: str
    time: float
    """The start of the period that it is about."""
    check: str
    records: Sequence[str]
    detail: str
    flag: str | None = None

    def to_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "time": iso_utc(self.time),
            "check": self.check,
            "records": list(self.records),
            "detail": self.detail,
        } | _given({"flag": self.flag})

    @classmethod
    def from_json(cls, device: str, body: Mapping[str, Any]) -> Self:
        start = datetime.fromisoformat(body["time"]).timestamp()
        return cls(
            device, body["id"], start, body["check"], body["records"], body["detail"], body.get("flag")
        )


@dataclass(frozen=True, slots=True)
class Configuration:
    """All the settings that decide a meter's volume, at first contact or after a change."""

    topic: ClassVar[str] = "configuration"

    device: str
    id: str
    time: float
    """When the gateway saw it."""
    values: Mapping[str, Value]
    units: Mapping[str, str]
    changed: Sequence[str]
    """Empty at first contact."""
    flag: str | None = None

    def to_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "time": iso_utc(self.time),
            "values": dict(self.values),
            "units": dict(self.units),
            "changed": list(self.changed),
        } | _given({"flag": self.flag})

    @classmethod
    def from_json(cls, device: str, body: Mapping[str, Any]) -> Self:
        seen = datetime.fromisoformat(body["time"]).timestamp()
        return cls(device, body["id"], seen, body["values"], body["units"], body["changed"], body.get("flag"))


def finite(value: Value) -> Value:
    """JSON has no NaN and no infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _given(optional: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in optional.items() if value}


def _iso(moment: float | None) -> str | None:
    return None if moment is None else iso_utc(moment)


def _seconds(text: str | None) -> float | None:
    return None if text is None else datetime.fromisoformat(text).timestamp()
