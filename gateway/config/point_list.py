"""A device's `points` given as a CSV file: a bare list, or a table such as `wellgate map` prints."""

from pathlib import Path

from gateway.inputs.errors import InputError
from gateway.inputs.files import Row, decimal_number, find_table, read_text, split_lines
from gateway.profiles.points import Point
from gateway.profiles.profile import Profile

_KEYS = ("point", "name", "register", "points")


def read_point_list(path: Path, profile: Profile, device: str) -> dict[Point, float | None]:
    """The points in the file, each with its deadband if it has one."""
    points: dict[Point, float | None] = {}
    for row in _own(_rows(path), device):
        with row.blamed():
            deadband = decimal_number(row["deadband"]) if row["deadband"] else None
            if deadband is not None and deadband < 0:
                raise ValueError("a deadband cannot be negative; remove the sign")
            points |= dict.fromkeys(_select(row, profile), deadband)
    if not points:
        raise InputError(f"{path}: no points in the file; list one name or register number a line")
    return points


def _rows(path: Path) -> list[Row]:
    text = read_text(path)
    rows = find_table(path, text, lambda header: any(key in header for key in _KEYS), ["deadband", *_KEYS])
    if rows is not None:
        return rows
    delimiter = next((mark for mark in ";\t" if mark in text), ",")
    lines = split_lines(path, text, delimiter)
    # Nothing tells a title, a remark or a deadband from a misspelt point, so say what would.
    bare = "(with no header row such as point,deadband, every cell is a point)"
    return [Row(f"{place} {bare}", {"point": cell}) for place, cells in lines for cell in cells if cell]


def _own(rows: list[Row], device: str) -> list[Row]:
    """A site's map also lists addresses that are not points, and other devices."""
    if not rows or "plc_address" not in rows[0].cells:
        return rows
    points = [row for row in rows if row["section"].lower() in ("", "point")]
    if len({row["device"] for row in points} - {""}) < 2:
        return points
    own = [row for row in points if row["device"].removeprefix("'") in ("", device)]
    if not own:
        raise InputError(f"{rows[0].place}: a map of several devices, but not of {device!r}; keep one's rows")
    return own


def _select(row: Row, profile: Profile) -> list[Point]:
    references = [row[key] for key in _KEYS if row[key]]
    if not references:
        raise ValueError("the row names no point; fill in a name or a register number")
    first, *others = (profile.select(reference) for reference in references)
    if any(other != first for other in others):
        raise ValueError(f"{' and '.join(references)} are different points; keep the one you mean")
    return first
