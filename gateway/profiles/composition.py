"""A gas composition that a meter takes only whole, and only when it adds up."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.profiles.dialect import Dialect
from gateway.profiles.points import Point
from gateway.profiles.profile import Profile

FRACTIONS, PERCENT = 1, 100
UNITS = {FRACTIONS: "mole fractions", PERCENT: "mole percent"}
_TOLERANCE = 0.02


@dataclass(frozen=True, slots=True)
class Composition:
    parts: tuple[Point, ...]
    """In the order of the dialect's `composition`."""
    flag: Point | None
    """Above 0 while the meter has yet to take the new values, and below 0 once it has rejected them."""


@functools.lru_cache(maxsize=32)
def compositions(profile: Profile, dialect: Dialect) -> tuple[Composition, ...]:
    """One for each well: the named points, and then each repeat of them under a prefix."""
    names, points = dialect.composition, profile.points
    prefixes = (name.removesuffix(names[0]) for name in points if names and name.endswith(names[0]))
    return tuple(
        Composition(
            tuple(points[prefix + name] for name in names),
            points.get(prefix + dialect.composition_flag) if dialect.composition_flag else None,
        )
        for prefix in prefixes
        if all(prefix + name in points for name in names)
    )


def touched(points: Iterable[Point], profile: Profile, dialect: Dialect) -> list[Composition]:
    among = set(points)
    return [each for each in compositions(profile, dialect) if not among.isdisjoint(each.parts)]


def whole_of(shares: Iterable[float]) -> int | None:
    """1 or 100, when the shares add up to either as closely as the meter demands."""
    total = sum(shares)
    return next((whole for whole in UNITS if abs(total / whole - 1) <= _TOLERANCE), None)
