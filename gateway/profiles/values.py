"""From a point's raw bytes to its number, its meaning and its unit, and back."""

import math
import re
import struct
from collections.abc import Callable, Iterable
from datetime import timedelta, tzinfo

from gateway.profiles import times
from gateway.profiles.points import Format, Label, Point, Type
from gateway.profiles.records_layout import Field

Value = bool | int | float | str | list[str] | None

_FLOAT = struct.Struct(">f")
_PLACEHOLDER = re.compile(r"\{([a-z0-9_]+)(?::(0x[0-9a-f]+))?\}", re.IGNORECASE)
_SIGNED = (Type.I16, Type.I32)


def number(point: Point, raw: bytes) -> int | float:
    """The meter's own number, exactly."""
    if point.type is Type.FLOAT:
        return float(_FLOAT.unpack(raw)[0])
    return int.from_bytes(raw, signed=point.type in _SIGNED)


def text(point: Point, raw: bytes) -> str:
    decoded = raw.decode("utf-16-be" if point.type is Type.UCS2 else "latin-1", "replace")
    return decoded.partition("\0")[0].strip()


def printable(text: str, stand_in: str) -> str:
    """A meter's text may hold anything. This keeps it to one line that steers nothing."""
    return "".join(character if character.isprintable() else stand_in for character in text)


def encode(point: Point, value: float | str) -> bytes:
    """The raw bytes for the meter's own number, or for text. Raises ValueError if it does not fit."""
    if point.type.textual:
        data = str(value).encode("utf-16-be" if point.type is Type.UCS2 else "ascii")
        if len(data) > point.size:
            raise ValueError(f"the text is longer than {point.name} can hold")
        return data.ljust(point.size, b"\0")
    if isinstance(value, str) or not math.isfinite(value):
        raise ValueError(f"{point.name} takes a finite number")
    try:
        if point.type is Type.FLOAT:
            return _FLOAT.pack(value)
        if value != int(value) or (point.type is Type.BOOL and value not in (0, 1)):
            raise OverflowError
        return int(value).to_bytes(point.size, signed=point.type in _SIGNED)
    except OverflowError:
        raise ValueError(f"{value} does not fit {point.name}, which is a {point.type}") from None


def shortest(value: float) -> float:
    """The shortest decimal that gives back the same 32 bits: 103.14, not 103.13999938964844."""
    if not math.isfinite(value):
        return value
    bits = _FLOAT.pack(value)
    # With six digits or fewer, %g has already dropped the zeros. Denormals hold fewer than that.
    for precision in range(6 if abs(value) > 1e-37 else 1, 9):
        candidate = float(f"{value:.{precision}g}")
        if abs(candidate) <= 3.4028235e38 and _FLOAT.pack(candidate) == bits:
            return candidate
    return float(f"{value:.9g}")


def decode(point: Point, raw: bytes, zone: tzinfo, now: float) -> Value:
    """What a reading means. Raises ValueError when it means nothing: NaN, or the 31st of February.

    `now` is when it was read, which places a clock in the repeated hour of autumn.
    """
    if point.type.textual:
        return text(point, raw)
    value = number(point, raw)
    if not math.isfinite(value):
        raise ValueError("not a number")
    if point.type is Type.BOOL and point.format in (Format.PLAIN, Format.INVERTED):
        return bool(value) != (point.format is Format.INVERTED)
    if point.format in (Format.TIME_1970, Format.TIME_1990):
        return times.iso_utc(clock_time(point, value, zone, now)) if value else None
    return _meaning(point, value)


def _meaning(point: Point, value: float) -> Value:
    match point.format:
        case Format.MINUTES_SECONDS:
            return times.unpack_duration(value)
        case Format.DATE | Format.DATE_1980:
            return times.unpack_date(value, year_base(point)).isoformat()
        case Format.TIME_OF_DAY:
            return times.unpack_time(value).isoformat()
        case Format.ENUM:
            label = _enum_label(point.labels, value)
            return label.name if label else f"unknown_{value:g}"
        case Format.BITS:
            return bit_names(point.labels, bit_word(value))
        case _:
            return shortest(value) if point.type is Type.FLOAT else value


def year_base(point: Point) -> int:
    return 1980 if point.format is Format.DATE_1980 else 2000


def clock_time(point: Point, seconds: float, zone: tzinfo, now: float) -> float:
    """UTC, from a point that counts a meter's own seconds."""
    standard = point.format is Format.TIME_1990
    if not 0 <= seconds < 2**32:
        raise ValueError("not a time")
    local = (times.EPOCH_1990 if standard else times.EPOCH_1970) + timedelta(seconds=seconds)
    return times.to_utc_near(local, zone, now, standard=standard)


def bit_names(labels: Iterable[Label], word: int) -> list[str]:
    """The names of all that is set in a word. A set bit that no label covers is named by its number."""
    names, covered = [], 0
    for label in labels:
        mask = label.mask or label.value or 0
        if word & mask == label.value:
            names.append(label.name)
            covered |= mask
    unnamed = word & ~covered
    return names + [f"bit_{bit}" for bit in range(unnamed.bit_length()) if unnamed >> bit & 1]


def bit_word(value: float) -> int:
    """A bit field, also one that arrives as a float: -28539.0 is 0x9085."""
    if isinstance(value, int) and value >= 0:
        return value
    if not -0x8000 <= value < 2**32 or value != int(value):
        raise ValueError("not a bit field")
    return int(value) & 0xFFFF if value < 0 else int(value)


def _enum_label(labels: tuple[Label, ...], value: float) -> Label | None:
    exact = (label for label in labels if label.value == value)
    return next(exact, None) or next((label for label in labels if label.value is None), None)


def unit_points(point: Point | Field) -> list[str]:
    """The names of the points that this one's unit comes from."""
    return [match[1].lower() for match in _PLACEHOLDER.finditer(point.unit)]


def unit_of(point: Point | Field, reading: Callable[[str], tuple[Point, bytes] | None]) -> str | None:
    """A point's unit. None while the meter has not said, or has said something unknown."""
    unit = point.unit
    for match in _PLACEHOLDER.finditer(point.unit):
        source = reading(match[1].lower())
        symbol = _symbol(*source, int(match[2] or "0", 16)) if source else None
        if symbol is None:
            return None
        unit = unit.replace(match[0], symbol)
    return unit


def _symbol(point: Point, raw: bytes, within: int) -> str | None:
    value = number(point, raw)
    if not within:
        label = _enum_label(point.labels, value)
        return (label.symbol or label.name) if label else None
    word = int(value) if math.isfinite(value) else 0
    inside = [x for x in point.labels if x.mask and not x.mask & ~within and word & x.mask == x.value]
    return "".join(label.symbol for label in inside) or None
