"""The PG&E firmware's point types: tables of parameters, each of which refers to a register."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum

from gateway.inputs.errors import InputError, quote, suggest
from gateway.inputs.files import read_table, whole_number
from gateway.profiles.dialect import Dialect
from gateway.profiles.points import Point
from gateway.profiles.profile import Profile, register_range

PARAMETERS = 60
WORDS = 4
"""For each parameter: its type, length, register and attributes."""
_FIRST_TABLE = 20001
_WRITABLE = 0x4000
_LONGEST_TEXT = 30
_CENTURY_TURNS = 70


class Kind(IntEnum):
    """The manual's data types."""

    BN, AC, CH, SC, UC, SI, UI, SL, UL, FL, TLP, TM = range(12)


@dataclass(frozen=True, slots=True)
class PointType:
    table: int
    number: int
    """The manual's point type, which several tables share."""
    name: str
    description: str

    @property
    def first_register(self) -> int:
        return _FIRST_TABLE + (self.table - 1) * PARAMETERS * WORDS


@dataclass(frozen=True, slots=True)
class Parameter:
    number: int
    kind: Kind | None
    """None for a code that the manual does not have."""
    length: int
    register: int
    writable: bool
    name: str
    """Empty for a spare."""
    point: Point | None
    """None for text, a TLP and the time, which are in registers of their own."""

    @property
    def shape(self) -> tuple[int, int] | None:
        """Of a parameter with registers of its own: the bytes in each, and how many there are."""
        if self.point or not self.name:
            return None
        if self.kind is Kind.AC and self.length:
            return 2, (min(self.length, _LONGEST_TEXT) + 1) // 2
        return (3, 1) if self.kind is Kind.TLP else (6, 1) if self.kind is Kind.TM else None

    def decode(self, raw: bytes, dialect: Dialect) -> str:
        """Raises ValueError for a time that cannot exist."""
        if self.kind is Kind.AC:
            return raw[: self.length].decode("latin-1").partition("\0")[0].strip()
        if self.kind is Kind.TLP:
            return ",".join(map(str, raw))
        year, month, day, hour, minute, second = _ordered(raw, dialect)
        year += 2000 if year < _CENTURY_TURNS else 1900
        return datetime(year, month, day, hour, minute, second).isoformat()

    def encode(self, text: str, dialect: Dialect) -> bytes:
        """Raises ValueError, with the form that is wanted."""
        if self.kind is Kind.AC:
            most = min(self.length, _LONGEST_TEXT)
            if len(text) > most or not (text.isascii() and text.isprintable()):
                raise ValueError(f"{self.name} takes up to {most} plain ASCII characters, not {quote(text)}")
            return text.encode().ljust(most + most % 2, b"\0")
        if self.kind is Kind.TLP:
            match = re.fullmatch(r"(\d{1,3})[,.:] ?(\d{1,3})[,.:] ?(\d{1,3})", text.strip())
            if not match or max(map(int, match.groups())) > 255:
                raise ValueError(f"{self.name} takes a type, a logical number and a parameter, as in 3,0,6")
            return bytes(map(int, match.groups()))
        local = _local_time(text)
        return _ordered(bytes(part % 100 for part in local.timetuple()[:6]), dialect)


def _ordered(time: bytes, dialect: Dialect) -> bytes:
    """From the meter's order to year first, or back."""
    return time[::-1] if dialect.time_order == "second_first" else time


def _local_time(text: str) -> datetime:
    if re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?", text):
        local = datetime.fromisoformat(text)
        if 0 <= local.year - 1900 - _CENTURY_TURNS < 100:
            return local
    raise ValueError("write the meter's local time, from 1970 to 2069, as in 2024-03-05T14:07:33")


def point_types(profile: Profile) -> list[PointType]:
    """Raises InputError when the profile has none."""
    path = profile.table("point_types.csv")
    if path is None:
        raise InputError(f"{profile.name} has no point types; they belong to the PG&E firmware")
    found = []
    for row in read_table(path, ("table", "point_type", "name"), ("description",)):
        with row.blamed():
            numbers = whole_number(row["table"]), whole_number(row["point_type"])
            found.append(PointType(*numbers, row["name"], row["description"]))
    return found


def find_point_type(profile: Profile, reference: str) -> PointType:
    """By the table's number or its name. Raises InputError."""
    known, wanted = point_types(profile), reference.strip().lower().replace("-", "_")
    for each in known:
        if wanted in (str(each.table), each.name):
            return each
    names = [each.name for each in known]
    hint = f"they run from 1 to {len(known)}" if wanted.isdigit() else suggest(wanted, names)
    raise InputError(f"no point-type table {quote(reference)}; {hint}")


def parameters(words: Sequence[int], profile: Profile) -> list[Parameter]:
    """From a table as the meter holds it."""
    names, found = _own_names(profile), []
    for number in range(len(words) // WORDS):
        code, length, register, attributes = words[number * WORDS : (number + 1) * WORDS]
        point = profile.by_register.get(register)
        unnamed = "" if register == 0 or register in profile.spares else f"register_{register}"
        name = point.name if point else names.get(register, unnamed)
        writable = bool(name and attributes & _WRITABLE and (point is None or point.writable))
        kind = Kind(code) if code < len(Kind) else None
        found.append(Parameter(number, kind, length, register, writable, name, point))
    return found


def _own_names(profile: Profile) -> dict[int, str]:
    names: dict[int, str] = {}
    path = profile.table("parameters.csv")
    for row in read_table(path, ("register", "name")) if path else ():
        with row.blamed():
            names |= dict.fromkeys(
                register_range(row["register"]) or [whole_number(row["register"])], row["name"]
            )
    return names
