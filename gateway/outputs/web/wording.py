"""Values, ages and times as a person reads them."""

import math
from datetime import datetime, tzinfo

from gateway.profiles.values import Value, printable

COUNTERS = {
    "requests": "Requests sent to the meter",
    "replies": "Good replies",
    "silences": "Not a byte came back: wiring, power or address",
    "bad_checksums": "Bytes came, but no sound frame: noise, baud rate or termination",
    "exceptions": "The meter answered that it would not: a register it lacks, or it is busy",
    "late_replies": "Set aside, as they came after the timeout or twice",
    "wrong_lengths": "Sound frames of another length than was asked for: rp16 or profile",
}
_SYMBOLS = {"degF": "°F", "degC": "°C", "inH2O": "inH₂O", "kPaa": "kPa abs"}
_SPANS = ((2 * 86400, 86400, "days"), (2 * 3600, 3600, "h"), (120, 60, "min"))
_DIGITS = 5
_NOTHING = "\u2014"


def exact(value: Value) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        return ", ".join(value) or "none"
    text = _NOTHING if value is None else str(value)
    # A meter's text may hold anything, such as a mark that turns the rest of the line around.
    return printable(text, "\ufffd")


def rounded(value: Value) -> str:
    """To be taken in at a glance: about five digits, and two decimals at most unless it is small."""
    if not isinstance(value, float) or (value and not 0.1 <= abs(value) < 1e9):
        return f"{value:.3g}" if isinstance(value, float) else exact(value)
    whole_digits = math.floor(math.log10(abs(value) or 1)) + 1
    return f"{value:.{min(2, max(0, _DIGITS - whole_digits))}f}"


def symbol(unit: str | None) -> str:
    return "(unit not read)" if unit is None else _SYMBOLS.get(unit, unit)


def words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def sentence(text: str) -> str:
    """With a capital, unless it begins with something that must be typed as it is, such as a path."""
    first = text.partition(" ")[0]
    size = len(first) if first == "mqtt" else int(first.isalpha())
    return text[:size].upper() + text[size:]


def span(seconds: float) -> str:
    size, name = next(((size, name) for least, size, name in _SPANS if seconds >= least), (1, "s"))
    return f"{max(0, int(seconds // size))} {name}"


def lead(seconds: float) -> str:
    """How a meter's clock stands against the box's."""
    return "on time" if abs(seconds) < 2 else f"{span(abs(seconds))} {'ahead' if seconds > 0 else 'behind'}"


def duration(seconds: Value) -> str:
    if not isinstance(seconds, int | float) or seconds < 0:
        return exact(seconds)
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def local(moment: float | str | None, zone: tzinfo, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    """From UTC seconds, or from the ISO 8601 of a stored entry."""
    if moment is None:
        return _NOTHING
    seconds = datetime.fromisoformat(moment).timestamp() if isinstance(moment, str) else moment
    text = datetime.fromtimestamp(seconds, zone).strftime(form)
    return text[:-3] if form.endswith("%f") else text
