"""What may be written to a point: its limits in `points.csv`, and the values of its enumeration."""

import math

from gateway.inputs.files import Row, decimal_number
from gateway.profiles import values
from gateway.profiles.points import Format, Point, Type, WriteLimits

COLUMNS = ("min", "max", "values")
_LARGEST_FLOAT = 3.4028234e38


def read_limits(row: Row, type_: Type) -> WriteLimits:
    """A `min` of ">0" or a `max` of "<1" leaves that number out. Raises ValueError."""
    if type_.textual and any(row[column] for column in COLUMNS):
        raise ValueError("text has no min, max or values; leave those cells empty")
    low, high = row["min"].removeprefix(">"), row["max"].removeprefix("<")
    limits = WriteLimits(
        _number("min", low) if row["min"] else -math.inf,
        _number("max", high) if row["max"] else math.inf,
        above=low != row["min"],
        below=high != row["max"],
        only=tuple(_number("values", each) for each in row["values"].split()),
    )
    if limits.min > limits.max or (limits.min == limits.max and (limits.above or limits.below)):
        raise ValueError(f"no value lies between min {row['min']} and max {row['max']}; check their order")
    return limits


def _number(column: str, text: str) -> float:
    try:
        return decimal_number(text.strip())
    except ValueError as error:
        raise ValueError(f"{column}: {error}") from None


def check_value(point: Point, number: float) -> None:
    """Raises ValueError for a number that the profile does not allow."""
    codes = {label.value: label.name for label in point.labels}
    if point.format is Format.ENUM and None not in codes and number not in codes:
        known = ", ".join(f"{name} (code {code})" for code, name in codes.items())
        raise ValueError(f"{_shown(point, number)} is no value of {point.name}; it takes {known}")
    if not allows(point, number, point.limits):
        takes = describe(point.limits)
        raise ValueError(f"{_shown(point, number)} is outside the limits of {point.name}; it takes {takes}")


def check_site_limits(point: Point, number: float, low: float | None, high: float | None) -> None:
    """The same for the `min` and `max` of a site file."""
    if low is not None and not allows(point, number, WriteLimits(min=low)):
        raise ValueError(f"{_shown(point, number)} for {point.name} is below its min of {low:.10g}")
    if high is not None and not allows(point, number, WriteLimits(max=high)):
        raise ValueError(f"{_shown(point, number)} for {point.name} is above its max of {high:.10g}")


def allows(point: Point, number: float, limits: WriteLimits) -> bool:
    low, high = _as_held(point, limits.min), _as_held(point, limits.max)
    return (
        (number > low if limits.above else number >= low)
        and (number < high if limits.below else number <= high)
        and (not limits.only or number in (_as_held(point, each) for each in limits.only))
    )


def describe(limits: WriteLimits) -> str:
    """Empty when there are none."""
    parts = [f"one of {', '.join(f'{each:.10g}' for each in limits.only)}"] if limits.only else []
    if math.isfinite(limits.min):
        parts.append(f"{'more than' if limits.above else 'at least'} {limits.min:.10g}")
    if math.isfinite(limits.max):
        parts.append(f"{'less than' if limits.below else 'at most'} {limits.max:.10g}")
    return " and ".join(parts)


def _as_held(point: Point, limit: float) -> float:
    """A limit of 0.3 must admit the float nearest to 0.3, which is a little more."""
    if point.type is not Type.FLOAT or abs(limit) > _LARGEST_FLOAT:
        return limit
    return values.number(point, values.encode(point, limit))


def _shown(point: Point, number: float) -> float:
    return values.shortest(number) if point.type is Type.FLOAT else number
