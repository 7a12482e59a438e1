"""Reading TOML and CSV files as people save them, from Notepad and Excel too.

This is the one place where a user's bytes become text.
"""

import codecs
import csv
import difflib
import io
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gateway.profiles.errors import InputError, quote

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
_GROUPED_OR_DECIMAL = re.compile(r"-?[1-9]\d{0,2},\d{3}")


def read_text(path: Path) -> str:
    """The file's text with plain newlines: UTF-8, UTF-16, or else Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the file ({reason}); check the path") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path}: larger than the limit of {LARGEST_FILE >> 20} MiB; is it the right file?")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or an archive; save it as CSV or plain text")
    for encoding in _encodings(data):
        try:
            return re.sub(r"\r+\n?", "\n", data.decode(encoding)).rstrip("\x1a")
        except UnicodeError:
            continue
    raise InputError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if b"\0" in data[:2]:
        return ("utf-16-be" if data[0] == 0 else "utf-16-le",)
    return ("utf-8", "cp1252")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}{_toml_hint(text, str(error))}") from None


def _toml_hint(text: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return '; replace the curly quotes with straight ones (")'
    if "\u00a0" in line:
        return "; replace the non-breaking space with a plain one"
    if "\\" in line:
        return "; write a path with forward slashes, or in 'single quotes'"
    if re.search(r"=\s*\d+,\d", line):
        return "; write decimals with a point, as in 1.5"
    if re.search(r"=\s*(True|False|TRUE|FALSE)", line):
        return "; write true and false in lower case"
    return "; put text in quotes" if "Invalid value" in message else ""


@dataclass(frozen=True, slots=True)
class Row:
    place: str
    cells: dict[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report any ValueError as a mistake on this row."""
        try:
            yield
        except ValueError as error:
            raise InputError(f"{self.place}: {error}") from None


def read_table(path: Path, required: Collection[str], optional: Collection[str] = ()) -> list[Row]:
    """The rows below the first line that names all the required columns."""
    rows = find_table(path, read_text(path), required, optional)
    if rows is None:
        raise InputError(f"{path}: no header row; add one with the columns {', '.join(required)}")
    return rows


def find_table(
    path: Path, text: str, required: Collection[str], optional: Collection[str] = ()
) -> list[Row] | None:
    """As `read_table`, but None when there is no such header."""
    for delimiter in _DELIMITERS:
        lines = split_lines(path, text, delimiter)
        for place, cells in lines:
            header = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]
            if set(required) <= set(header):
                _check_header(place, header, [*required, *optional])
                return [_row(at, header, row, delimiter) for at, row in lines if row != cells]
    return None


def split_lines(path: Path, text: str, delimiter: str) -> Iterator[tuple[str, list[str]]]:
    """The place and trimmed cells of each line that is neither blank nor a # comment."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells) and not cells[0].startswith("#"):
                yield f"{path}, line {reader.line_num}", cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}; check the quotes") from None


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
    match = _WHOLE.fullmatch(text)
    if not match:
        raise ValueError(f"{quote(text)} is not a whole number")
    return int(re.sub(r"[^-\d]", "", match[1]))


def decimal_number(text: str) -> float:
    """A number with a decimal point or a decimal comma."""
    if _GROUPED_OR_DECIMAL.fullmatch(text):
        either = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise ValueError(f"{text!r} could be {either}; write the one you mean")
    if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text):
        raise ValueError(f"{quote(text)} is not a number; write it as in 0.5")
    return float(text.replace(",", "."))
