"""From a value that a person types, or that a program sends, to a point's raw bytes."""

import functools
import itertools
import operator
from dataclasses import replace
from datetime import date, datetime, time, tzinfo

from gateway.inputs.errors import quote, suggest
from gateway.inputs.files import decimal_number
from gateway.profiles import times, values
from gateway.profiles.points import Format, Point, Type

_STATES = {"true": True, "on": True, "false": False, "off": False}
_FORMS = {
    Format.TIME_1970: 'a time with its zone, as in "2027-01-05T14:00:30Z"',
    Format.TIME_1990: 'a time with its zone, as in "2027-01-05T14:00:30Z"',
    Format.DATE: 'a date from 2000 to 2099, as in "2027-01-05"',
    Format.DATE_1980: 'a date from 1980 to 2079, as in "2027-01-05"',
    Format.TIME_OF_DAY: 'a time of day, as in "14:00:30"',
    Format.MINUTES_SECONDS: "a whole number of seconds",
}


def from_published(point: Point, value: object, zone: tzinfo) -> bytes:
    """The raw value for one in the form that MQTT shows: `values.decode` reversed. Raises ValueError."""
    if point.format in _FORMS:
        try:
            return values.encode(point, _packed(point, value, zone))
        except (ValueError, OverflowError):
            raise ValueError(f"{point.name} takes {_FORMS[point.format]}, not {quote(value)}") from None
    # The label 9600 of a baud rate stands for another number.
    labelled = point.format is Format.ENUM and any(label.name == str(value) for label in point.labels)
    match str(value) if labelled else value:
        case bool() if point.type is Type.BOOL:
            return parse_value(point, "on" if value else "off")
        case bool():
            pass
        case int(number) | float(number) if (
            abs(number) < 1e39 and not point.type.textual and point.format is not Format.INVERTED
        ):
            return values.encode(point, number)
        case str(text) if point.type.textual:
            return parse_value(point, text)
        case str(text) if point.labels:
            return values.encode(point, _labelled(point, text.strip().lower()))
        case list(names) if point.format is Format.BITS and all(isinstance(name, str) for name in names):
            return values.encode(point, _labelled(point, ",".join(names).lower()) if names else 0)
    kind = "text" if point.type.textual else "true or false" if point.type is Type.BOOL else "a finite number"
    raise ValueError(f"{point.name} takes {kind}, not {quote(value)}")


def _packed(point: Point, value: object, zone: tzinfo) -> float:
    match point.format, value:
        case Format.MINUTES_SECONDS, int(seconds) if seconds >= 0 and not isinstance(seconds, bool):
            return seconds // 60 + seconds % 60 / 100
        case Format.TIME_1970 | Format.TIME_1990, str(text) if (
            moment := datetime.fromisoformat(text)
        ).tzinfo:
            standard = point.format is Format.TIME_1990
            local = times.to_local(moment.timestamp(), zone, standard=standard)
            return int((local - (times.EPOCH_1990 if standard else times.EPOCH_1970)).total_seconds())
        case Format.DATE | Format.DATE_1980, str(text):
            day = date.fromisoformat(text)
            if 0 <= (year := day.year - values.year_base(point)) < 100:
                return day.month * 10000 + day.day * 100 + year
        case Format.TIME_OF_DAY, str(text) if not (clock := time.fromisoformat(text)).tzinfo:
            return clock.hour * 10000 + clock.minute * 100 + clock.second
    raise ValueError


def parse_value(point: Point, text: str) -> bytes:
    """The raw value for what a user typed: a label, on or off, a number, or text. Raises ValueError."""
    word = text.strip().lower()
    if point.type.textual:
        if not text.isprintable() or not (text.isascii() or point.type is Type.UCS2):
            raise ValueError(f"{point.name} takes plain ASCII text, not {quote(text)}")
        return values.encode(point, text)
    if point.type is Type.BOOL and word in _STATES:
        return values.encode(point, _STATES[word] != (point.format is Format.INVERTED))
    if point.format is Format.INVERTED:
        raise ValueError(f"{point.name} holds 0 for on, so a number could mean either; write on or off")
    if any(label.name.lower() == word for label in point.labels):  # The baud rate 9600 has the code 3.
        return values.encode(point, _labelled(point, word))
    try:
        number = int(word, 16) if word.startswith("0x") else decimal_number(word)
    except ValueError:
        if not point.labels:
            raise
        number = _labelled(point, word)
    return values.encode(point, number)


def _labelled(point: Point, names: str) -> int:
    """An enumeration's label, or the labels of a bit field with commas between them."""
    taken = {label.value for label in point.labels}
    other = next(code for code in itertools.count() if code not in taken)
    labels = {x.name.lower(): replace(x, value=other) if x.value is None else x for x in point.labels}
    chosen = []
    for name in map(str.strip, names.split(",") if point.format is Format.BITS else [names]):
        if name not in labels:
            raise ValueError(f"{point.name} has no value {quote(name)}; {suggest(name, labels)}")
        chosen.append(labels[name])
    word = functools.reduce(operator.or_, (label.value or 0 for label in chosen))
    for label in chosen:
        if label.mask and word & label.mask != label.value:
            raise ValueError(f"{label.name} cannot be combined with the others; choose one")
    return word
