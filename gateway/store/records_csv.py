"""Stored entries as CSV that opens rightly in a spreadsheet."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from gateway.profiles.values import printable

_LOCAL_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d")
_HEX_LIKE_A_NUMBER = re.compile(r"(?=.{16})\d+(e\d+)?")
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_LAST = ("stamp", "flag", "units", "id", "raw")
_ADDED = ("value", "request", "secret", "replaced_at", "replaced_by", "meter_id")
"""After all the columns of the first release, which keep their places."""


def csv_lines(
    entries: Callable[[], Iterable[Mapping[str, Any]]],
    *,
    decimal_comma: bool = False,
    first: Sequence[str] = (),
) -> Iterator[str]:
    """From the JSON form of entries, which is gone through twice: first to learn the columns.

    The columns of `first` stand at the left, whether or not an entry has them.
    """
    found: dict[str, None] = {}
    for entry in entries():
        found |= dict.fromkeys(_cells(entry))
    last = _LAST + _ADDED if "raw" in found else (*(n for n in _LAST if n != "flag"), *_ADDED, "flag")
    last = last if "id" in found else _LAST
    columns = [name for name in found if name not in last] + [name for name in last if name in found]
    columns = list(dict.fromkeys([*first, *columns])) or ["device", "time", "id"]
    line = io.StringIO()
    writer = csv.writer(line, delimiter=";" if decimal_comma else ",")

    def written(values: Iterable[object]) -> str:
        line.seek(0)
        line.truncate()
        writer.writerow(_text(value, decimal_comma) for value in values)
        return line.getvalue()

    yield written(columns)
    for cells in map(_cells, entries()):
        yield written(map(cells.get, columns))


def _cells(entry: Mapping[str, Any]) -> dict[str, object]:
    cells: dict[str, object] = {}
    for key, value in entry.items():
        if key in ("fields", "values"):
            cells |= {f"field_{name}" if name in entry else name: each for name, each in value.items()}
        elif key == "range":
            for side, edge in value.items():
                cells |= {f"{side}_{name}": edge and edge[name] for name in ("sequence", "time")}
        elif key == "units":
            cells[key] = [f"{name}:{unit}" for name, unit in value.items()]
        elif key != "quality":
            cells[key] = value
    return cells


def _text(value: object, decimal_comma: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(value).replace(".", ",") if decimal_comma else str(value)
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    if _LOCAL_TIME.fullmatch(text):
        return text.replace("T", " ")  # With the T, a spreadsheet takes it for text.
    text = printable(text, " ")
    return f"'{text}" if _FORMULA.match(text) or _HEX_LIKE_A_NUMBER.fullmatch(text) else text
