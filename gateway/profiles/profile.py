"""A profile: all that is known about one meter model."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field

from gateway.inputs.errors import Settings, quote, suggest
from gateway.inputs.files import whole_number
from gateway.profiles.alarms import Alarm
from gateway.profiles.dialect import Dialect
from gateway.profiles.points import Label, Point
from gateway.profiles.records_layout import Layout

_RANGE = re.compile(r"(\d+)\s*[-\u2013]\s*(\d+)")


class Check(Settings):
    """What a point shows when a meter of this model is addressed rightly. Text must be well formed."""

    point: str
    min: float = -math.inf
    max: float = math.inf
    step: int | None = Field(None, ge=1)
    """The value is a multiple of this."""
    own_address: bool = False
    """The value is the meter's Modbus address."""
    may_be_unset: bool = False
    """Zero says nothing either way."""
    required: bool = False
    """A maker's id, which must hold. Other checks only weigh one way of addressing against another."""


class Identity(Settings):
    points: tuple[str, ...] = ()
    """What tells one meter from another; published in `meta`."""
    checks: tuple[Check, ...] = ()


class ConfigurationMarks(Settings):
    """The points that decide a volume, for the configuration log. `*` in a name stands for any text."""

    points: tuple[str, ...] = ()
    analysis: tuple[str, ...] = ()
    """Those that a gas analyser may move all day."""


@dataclass(frozen=True, slots=True)
class EventCode:
    type: str
    description: str
    secret: bool = False


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    title: str
    folders: tuple[Path, ...]
    """Its own folder, then those of the profiles it extends."""
    dialect: Dialect
    identity: Identity
    points: Mapping[str, Point]
    """By name, in register order."""
    spares: frozenset[int]
    """Registers that the meter answers, with nothing in them."""
    absent: frozenset[int]
    """Registers known not to exist."""
    labels: Mapping[str, tuple[Label, ...]]
    events: Mapping[int, EventCode]
    layouts: Mapping[str, Layout]
    alarms: tuple[Alarm, ...] = ()
    configuration: tuple[Point, ...] = ()
    """The points that decide a volume, in the order of their marks. `analysis` is among them."""
    analysis: tuple[Point, ...] = ()
    by_register: Mapping[int, Point] = field(init=False)
    """Every register number that a point takes."""

    def __post_init__(self) -> None:
        taken = {
            number: point
            for point in self.points.values()
            if point.bank.numbered
            for number in point.registers
        }
        object.__setattr__(self, "by_register", taken)

    def table(self, filename: str) -> Path | None:
        """The nearest file of this name, in its own folder or an inherited one."""
        return next((path for folder in self.folders if (path := folder / filename).is_file()), None)

    def find(self, reference: str | int) -> Point:
        """The point with this name or register number. Raises ValueError with the nearest one."""
        text = str(reference).strip()
        if not text[:1].isdigit():
            name = text.lower().replace(" ", "_")
            aliased = (point for point in self.points.values() if name and point.alias == name)
            if point := self.points.get(name) or next(aliased, None):
                return point
            raise ValueError(f"{self.name} has no point {quote(text)}; {suggest(name, self.points)}")
        register = whole_number(text)
        if register not in self.by_register:
            near = min(self.by_register, key=lambda number: abs(number - register))
            hint = f"the nearest is {near} ({self.by_register[near].name})"
            raise ValueError(f"{self.name} has no point at register {register}; {hint}")
        return self.by_register[register]

    def select(self, reference: str | int) -> list[Point]:
        """As `find`, and also the readable points of a range such as "7001-7025"."""
        bounds = register_range(str(reference))
        if bounds is None:
            return [self.find(reference)]
        found = [p for p in self.points.values() if p.register in bounds and p.readable and p.bank.numbered]
        if not found:
            raise ValueError(f"{self.name} has no readable point in {quote(reference)}; check the range")
        return found


def register_range(text: str) -> range | None:
    match = _RANGE.fullmatch(text.strip())
    return range(int(match[1]), int(match[2]) + 1) if match else None
