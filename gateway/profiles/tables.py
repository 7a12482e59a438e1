"""The CSV tables of a profile folder: points, labels and event codes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import TypeVar

from gateway.inputs.errors import quote, suggest
from gateway.inputs.files import Row, read_table, whole_number
from gateway.profiles import limits
from gateway.profiles.points import NO_LIMITS, Access, Bank, Format, Label, Point, Rate, Type, check_name
from gateway.profiles.profile import EventCode, register_range

_E = TypeVar("_E", bound=StrEnum)
_EVENT_TYPES = ("u16", "u8", "bool", "float", "rollover", "u32", "text")
_POINT_COLUMNS = (
    "access",
    "unit",
    "meter",
    "poll",
    "format",
    "action",
    "description",
    "address",
    "alias",
    *limits.COLUMNS,
)
_ENRON_BANKS = {Type.BOOL: Bank.BOOLEANS, Type.U32: Bank.LONGS, Type.I32: Bank.LONGS, Type.FLOAT: Bank.FLOATS}
_LONGEST_TEXT = 50
_TYPED = 'for registers anywhere set numbering = "typed" in profile.toml'

Labels = Mapping[str, tuple[Label, ...]]


@dataclass
class PointTable:
    """The registers of a profile, built up from the most basic folder to its own."""

    numbering: str
    labels: Labels
    rows: dict[int, Point | str] = field(default_factory=dict)
    """By register number: the point that takes it, or "spare" or "none"."""
    places: dict[Point, str] = field(default_factory=dict)

    def add_file(self, path: Path) -> None:
        seen: set[int] = set()
        for row in read_table(path, ("register", "name", "type"), _POINT_COLUMNS):
            with row.blamed():
                for register, entry in self._entries(row).items():
                    if register in seen:
                        raise ValueError(f"register {register} is taken by an earlier row; remove one")
                    seen.add(register)
                    self._put(register, entry)
                    if isinstance(entry, Point):
                        self.places[entry] = row.place

    def _put(self, register: int, entry: Point | str) -> None:
        replaced = self.rows.get(register)
        if isinstance(replaced, Point):
            self.rows.update(dict.fromkeys(replaced.registers, "none"))
        self.rows[register] = entry

    def _entries(self, row: Row) -> Mapping[int, Point | str]:
        registers = register_range(row["register"])
        if registers is None:
            first = whole_number(row["register"])
            registers = range(first, first + 1)
        whole = Bank.TYPED_WIDE if self.numbering == "typed" else Bank.WORDS
        if not registers or registers[0] < whole.first or registers[-1] > whole.last:
            cure = f"; {_TYPED}" if registers and not whole.typed and registers[-1] <= 65535 else ""
            raise ValueError(
                f"registers run upward from {whole.first} to {whole.last}, not {quote(row['register'])}{cure}"
            )
        if (kind := row["type"].lower()) in ("spare", "none"):
            return dict.fromkeys(registers, kind)
        type_ = _choice(Type, row, "type")
        span = len(registers) if type_.textual else 2 if type_.wide and self.numbering == "words" else 1
        points = [self._point(row, type_, at, span, n) for n, at in enumerate(registers[::span], 1)]
        return {register: point for point in points for register in point.registers}

    def _point(self, row: Row, type_: Type, register: int, span: int, number: int) -> Point:
        name = check_name(row["name"].lower().replace("{n}", str(number)))
        if span > _LONGEST_TEXT:
            raise ValueError(f"text takes at most {_LONGEST_TEXT} registers; split it")
        format_, _, label_set = row["format"].lower().partition(":")
        if format_ in (Format.ENUM, Format.BITS) and label_set not in self.labels:
            raise ValueError(f"labels.csv has no set {quote(label_set)}; {suggest(label_set, self.labels)}")
        if format_ not in ("", Format.SECRET) and type_.textual:
            raise ValueError("text has no format; leave that cell empty")
        return Point(
            register=register,
            name=name,
            type=type_,
            bank=self._bank(type_, register, span),
            span=span,
            access=_choice(Access, row, "access", Access.READ),
            unit=row["unit"],
            meter=_one_of("meter", row["meter"], ("orifice", "turbine")) if row["meter"] else "",
            rate=_choice(Rate, row, "poll", Rate.SLOW),
            format=Format(_one_of("format", format_, tuple(filter(None, Format))) if format_ else ""),
            labels=self.labels.get(label_set, ()),
            action=_yes(row, "action"),
            description=row["description"].replace("{n}", str(number)),
            address=self._address(row, type_, register, span, number),
            limits=limits.read_limits(row, type_) if any(row[c] for c in limits.COLUMNS) else NO_LIMITS,
            alias=row["alias"] and check_name(row["alias"].replace("{n}", str(number)), "alias"),
        )

    def _bank(self, type_: Type, register: int, span: int) -> Bank:
        if type_ is Type.STATUS:
            raise ValueError("the status byte has no row; set status_byte = true in profile.toml")
        if self.numbering == "typed":
            return (
                Bank.TYPED_BITS
                if type_ is Type.BOOL
                else Bank.TYPED_WIDE
                if type_.wide
                else Bank.TYPED_NARROW
            )
        plain = self.numbering == "words" and type_ is not Type.BOOL
        bank = Bank.WORDS if plain else _ENRON_BANKS.get(type_, Bank.INTEGERS)
        if not bank.first <= register <= bank.last + 1 - span:
            words = "" if self.numbering == "words" else ', or "words" if a 32-bit value takes two registers'
            raise ValueError(
                f"a {type_} belongs in {bank.first}-{bank.last}, not at {register}; {_TYPED}{words}"
            )
        return bank

    def _address(self, row: Row, type_: Type, register: int, span: int, number: int) -> int | None:
        """By default as in the usual banks, and outside those the register's own number."""
        if self.numbering != "typed":
            if row["address"]:
                raise ValueError(
                    f"this point's address follows from its register; empty that cell, or {_TYPED}"
                )
            return None
        size, usual = 2 if type_.wide else span, _ENRON_BANKS.get(type_, Bank.INTEGERS)
        if row["address"]:
            address = whole_number(row["address"]) + size * (number - 1)
        else:
            address = (
                2 * register - usual.first
                if type_.wide and usual.first <= register <= usual.last
                else register
            )
        if not 0 <= address <= 65536 - size:
            raise ValueError(
                f"addresses run from 0 to 65535, and this needs {address + size - 1}; give it another"
            )
        return address


def read_labels(path: Path) -> dict[str, tuple[Label, ...]]:
    sets: dict[str, list[Label]] = {}
    for row in read_table(path, ("set", "value", "label"), ("mask", "symbol")):
        with row.blamed():
            check_name(row["set"], "set")
            mask = whole_number(row["mask"]) if row["mask"] else None
            value = None if row["value"] == "*" else whole_number(row["value"])
            sets.setdefault(row["set"].lower(), []).append(
                Label(mask, value, row.filled("label"), row["symbol"])
            )
    return {name: tuple(labels) for name, labels in sets.items()}


def read_events(path: Path) -> dict[int, EventCode]:
    events = {}
    for row in read_table(path, ("code", "description"), ("type", "secret")):
        with row.blamed():
            type_ = _one_of("type", row["type"] or "float", _EVENT_TYPES)
            events[whole_number(row["code"])] = EventCode(
                type_, row.filled("description"), _yes(row, "secret")
            )
    return events


def _yes(row: Row, column: str) -> bool:
    return _one_of(column, row[column] or "no", ("yes", "no", "true", "false")) in ("yes", "true")


def _choice(kind: type[_E], row: Row, column: str, default: _E | None = None) -> _E:
    if default is not None and not row[column]:
        return default
    try:
        return kind(row[column].lower())
    except ValueError:
        return kind(_one_of(column, row[column], tuple(kind)))


def _one_of(column: str, text: str, choices: tuple[str, ...]) -> str:
    if text.lower() not in choices:
        raise ValueError(f"unknown {column} {quote(text)}; {suggest(text, map(str, choices))}")
    return text.lower()
