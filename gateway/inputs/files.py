"""Reading TOML and CSV files as people save them, from Notepad and Excel too.

This is the one place where a user's bytes become text.
"""

import codecs
import csv
import difflib
import io
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gateway.inputs.errors import InputError, quote
from gateway.inputs.toml_mistakes import explain

LARGEST_FILE = 2 * 1024 * 1024
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ",;\t|"
_WHOLE = re.compile(r"(-?\d{1,10}|\d{1,3}(?:[,. '\u00a0\u202f]\d{3}){1,3})(?:[.,]0{1,2})?")
_EXPONENT = re.compile(r"-?\d(?:[.,](\d{1,15}))?[eE]\+?(\d{1,2})")
_GROUPED = re.compile(
    r"([-+]?[1-9]\d{0,2}(?P<mark>[,. '\u00a0\u202f])\d{3}(?:(?P=mark)\d{3})*)(?!(?P=mark))([.,]\d+)"
)
_FOREIGN = re.compile(rb"([\x80-\xff])(?!\1)[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
"""What Western text in Windows-1252 hardly has: a whole word beyond ASCII, or a character of UTF-8."""
_REMARK = re.compile(r"sep=.?$|#(?!$|N/A|NV$|[A-Z/0]+[!?])")
"""Excel's note of the delimiter, or a comment. A column of row numbers, and #REF!, are not comments."""
_END = "\0end"
_GROUPED_OR_DECIMAL = re.compile(r"-?[1-9]\d{0,2},\d{3}")


def read_text(path: Path) -> str:
    """The file's text with plain newlines: UTF-8, UTF-16, or else Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: cannot read the file ({reason}); check the path{rename_hint(path)}"
        ) from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path}: larger than the limit of {LARGEST_FILE >> 20} MiB; is it the right file?")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or an archive; save it as CSV or plain text")
    encoding = _encoding(data)
    try:
        return re.sub(r"\r+\n?", "\n", data.decode(encoding)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        what = "the file is not all in UTF-8, UTF-16 or Windows-1252"
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: {what}; retype that line, and save as UTF-8") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        # With these signs, reading it as UTF-8 fails at the line to mend.
        return "utf-8" if _FOREIGN.search(data) else "cp1252"
    return "utf-8"


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML at {explain(text, str(error))}") from None


def misnamed(path: Path) -> list[str]:
    """Files beside it that were likely meant to be it: Points.csv, points.csv.txt or points.xlsx."""
    stem = path.stem.lower()
    copy = re.compile(rf"{re.escape(stem)}( ?\(\d+\)| - copy)?\s*(\.(csv|toml|txt|tsv|xlsx?|ods))*\s*")
    try:
        names = sorted(each.name for each in path.parent.iterdir() if each.is_file())
    except (OSError, ValueError):
        return []
    slips = difflib.get_close_matches(path.name, names, cutoff=0.9)
    slips = [name for name in slips if name.endswith(path.suffix) and not re.search(r"\d", name)]
    return [name for name in names if name != path.name and (copy.fullmatch(name.lower()) or name in slips)]


def rename_hint(path: Path) -> str:
    """For the end of a message about a missing file. Empty when nothing beside it looks like it."""
    near = [] if os.path.exists(path) else misnamed(path)
    return f" (the folder has {quote(near[0])}; save that as {path.name})" if near else ""


@dataclass(frozen=True, slots=True)
class Row:
    place: str
    cells: dict[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def filled(self, column: str) -> str:
        if not self[column]:
            raise ValueError(f"the {column} is empty; fill it in, or remove the row")
        return self[column]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report any ValueError as a mistake on this row."""
        try:
            yield
        except ValueError as error:
            raise InputError(f"{self.place}: {error}") from None


def read_table(path: Path, required: Collection[str], optional: Collection[str] = ()) -> list[Row]:
    """The rows below the first line that names all the required columns."""
    rows = find_table(path, read_text(path), set(required).issubset, [*required, *optional])
    if rows is None:
        raise InputError(f"{path}: no header row; add one with the columns {', '.join(required)}")
    return rows


def find_table(
    path: Path, text: str, is_header: Callable[[list[str]], bool], known: list[str]
) -> list[Row] | None:
    """The rows below the first line that passes for a header. None when no line does."""
    lines = text.split("\n")
    headings = (
        (number, *heading) for number, line in enumerate(lines, 1) if (heading := _heading(line, is_header))
    )
    first = next(headings, None)
    if first is None:
        return None
    number, delimiter, header = first
    # A title such as "Points" passes for a header too, until one follows with no row between.
    second = next(headings, None) if sum(map(bool, header)) == 1 else None
    if second and not any(line.strip(f" {_DELIMITERS}") for line in lines[number : second[0] - 1]):
        number, delimiter, header = second
    _check_header(f"{path}, line {number}", header, known)
    rows = split_lines(path, "\n" * number + "\n".join(lines[number:]), delimiter)
    return [_row(place, header, cells, delimiter) for place, cells in rows if not _repeats(header, cells)]


def _repeats(header: list[str], cells: list[str]) -> bool:
    return _names(cells[:1]) == header[:1] and _names(cells) == header


def _heading(line: str, is_header: Callable[[list[str]], bool]) -> tuple[str, list[str]] | None:
    """The delimiter and the columns, if the line is a header."""
    for delimiter in [mark for mark in _DELIMITERS if mark in line] or [","]:
        with suppress(csv.Error):
            header = _names(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
            if is_header(header) and not _REMARK.match(header[0]):
                return delimiter, header
    return None


def _names(cells: list[str]) -> list[str]:
    return ["_".join(cell.lower().replace("-", " ").split()) for cell in cells]


def split_lines(path: Path, text: str, delimiter: str) -> Iterator[tuple[str, list[str]]]:
    """The place and tidied cells of each row that is neither blank nor a # comment."""
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True)
    place = f"{path}, line 1"
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                raise csv.Error("a quote is never closed")
            cells = [_tidy(place, cell) for cell in cells]
            if any(cells) and not _REMARK.match(cells[0]) and cells != ["#"]:
                yield place, cells
            place = f"{path}, line {reader.line_num + 1}"
    except csv.Error as error:
        raise InputError(f"{place}: {error}; check the quotes") from None


def _tidy(place: str, cell: str) -> str:
    """One plain space for any kind of gap, and one spelling for an accent."""
    cell = " ".join(unicodedata.normalize("NFC", cell).strip("\0\u200b\ufeff").split())
    if not cell.isprintable() and re.search(r"[\x00-\x1f\x7f-\x9f]", cell):
        raise InputError(f"{place}: {quote(cell)} holds a control character; retype it")
    return cell


def _check_header(place: str, header: list[str], known: list[str]) -> None:
    """Columns of the user's own are let be, but a misspelt one would be lost without a word."""
    absent = [column for column in known if column not in header]
    for column in filter(None, header):
        if column in known and header.count(column) > 1:
            raise InputError(f"{place}: the column {column!r} stands twice; remove one")
        if column not in known and (near := difflib.get_close_matches(column, absent, 1, 0.75)):
            raise InputError(f"{place}: unknown column {quote(column)}; did you mean {near[0]!r}?")


def _row(place: str, header: list[str], cells: list[str], delimiter: str) -> Row:
    if any(cells[len(header) :]):
        raise InputError(f"{place}: more cells than columns; put a cell that holds {delimiter!r} in quotes")
    return Row(place, dict(zip(header, cells, strict=False)))


def whole_number(text: str) -> int:
    """An integer, also in hex or as a spreadsheet formats it: 7001, 0x1B59, 7,001, 7001.00."""
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", text):
        return int(text, 16)
    if short := _EXPONENT.fullmatch(text):
        if len(short[1] or "") < int(short[2]):
            raise ValueError(f"{text!r} may have lost its last digits; format the column as a plain number")
        if (number := float(text.replace(",", "."))).is_integer():
            return int(number)
    match = _WHOLE.fullmatch(text)
    if not match:
        raise ValueError(f"{quote(text)} is not a whole number")
    return int(re.sub(r"[^-\d]", "", match[1]))


def decimal_number(text: str) -> float:
    """A number with a decimal point or a decimal comma, also with thousands marked: 1,250.5, 1.250,5."""
    if grouped := _GROUPED.fullmatch(text):
        return float(f"{grouped[1].replace(grouped['mark'], '')}.{grouped[3][1:]}")
    if _GROUPED_OR_DECIMAL.fullmatch(text):
        either = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise ValueError(f"{text!r} could be {either}; write the one you mean")
    if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text):
        raise ValueError(f"{quote(text)} is not a number; write it as in 0.5")
    return float(text.replace(",", "."))
