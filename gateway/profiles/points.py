"""A point: one named value of a meter, and where its manual puts it."""

import math
import re
from dataclasses import dataclass
from enum import Enum, StrEnum
from typing import NamedTuple

from gateway.inputs.errors import quote

_NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")


def check_name(text: str, what: str = "name") -> str:
    """In lower case. Raises ValueError."""
    if not _NAME.fullmatch(text.lower()):
        raise ValueError(f"the {what} {quote(text)} should be up to 64 letters, digits and underscores")
    return text.lower()


class Type(StrEnum):
    BOOL = "bool"
    U16 = "u16"
    I16 = "i16"
    U32 = "u32"
    I32 = "i32"
    FLOAT = "float"
    TEXT = "text"
    UCS2 = "ucs2"
    STATUS = "status"
    """The byte that function 7 returns. It has no register."""

    def __init__(self, name: str) -> None:
        self.wide = name in ("u32", "i32", "float")
        self.textual = name in ("text", "ucs2")


class Bank(Enum):
    """A range of registers of one width: the first and last number it may have, and the bytes of each."""

    BOOLEANS = (1001, 2999, 0)
    INTEGERS = (3001, 3999, 2)
    LONGS = (5001, 5999, 4)
    FLOATS = (7001, 7999, 4)
    WORDS = (1, 9999, 2)
    """Plain Modbus: every 16-bit word has a number, and a 32-bit value takes two."""
    TYPED_BITS = (0, 65535, 0)
    TYPED_NARROW = (0, 65535, 2)
    TYPED_WIDE = (0, 65535, 4)
    """With typed numbering the three lie among each other, and only a point's type tells which it is in."""
    STATUS = (0, 0, 1)
    DERIVED = (0, -1, 1)
    """Not read by its own address: worked out by the gateway, or part of a larger reply."""

    def __init__(self, first: int, last: int, width: int) -> None:
        self.first = first
        self.last = last
        self.width = width
        self.bits = width == 0
        self.typed = last == 65535
        self.numbered = last > 0
        """Whether its points have a register at all."""


class Access(StrEnum):
    READ = "r"
    READ_WRITE = "rw"
    WRITE = "w"


class Rate(StrEnum):
    LIVE = "live"
    SLOW = "slow"
    OFF = "off"
    """Polled only when a device lists it."""


class Format(StrEnum):
    """How a point's number is turned into what it means."""

    PLAIN = ""
    TIME_1970 = "time1970"
    TIME_1990 = "time1990"
    MINUTES_SECONDS = "mmmm.ss"
    DATE = "mmddyy"
    DATE_1980 = "mmddyy1980"
    TIME_OF_DAY = "hhmmss"
    INVERTED = "inverted"
    ENUM = "enum"
    BITS = "bits"
    SECRET = "secret"


@dataclass(frozen=True, slots=True)
class Label:
    """A name for one value of an enumeration, or of a bit or field in a word."""

    mask: int | None
    value: int | None
    """None stands for every value that no other label of the enumeration has."""
    name: str
    symbol: str


class WriteLimits(NamedTuple):
    """The numbers that may be written to a point."""

    min: float = -math.inf
    max: float = math.inf
    above: bool = False
    """`min` itself is not allowed."""
    below: bool = False
    only: tuple[float, ...] = ()


NO_LIMITS = WriteLimits()


@dataclass(frozen=True, slots=True, eq=False)
class Point:
    """Points compare by identity: each is made once, when its profile is loaded."""

    register: int
    name: str
    type: Type
    bank: Bank
    span: int = 1
    """How many register numbers it takes."""
    access: Access = Access.READ
    unit: str = ""
    meter: str = ""
    """"orifice" or "turbine" when it applies to that kind only."""
    rate: Rate = Rate.SLOW
    format: Format = Format.PLAIN
    labels: tuple[Label, ...] = ()
    action: bool = False
    """Writing it makes something happen, so a write is never repeated."""
    description: str = ""
    address: int | None = None
    """Where a PLC finds it, with typed numbering."""
    limits: WriteLimits = NO_LIMITS
    alias: str = ""
    """A second name that site files and commands may use. Outputs show `name`."""

    @property
    def readable(self) -> bool:
        return self.access is not Access.WRITE

    @property
    def writable(self) -> bool:
        return self.access is not Access.READ

    @property
    def registers(self) -> range:
        return range(self.register, self.register + self.span)

    @property
    def addresses(self) -> range:
        """The Modbus TCP registers that serve it; for a boolean, its bit."""
        if self.bank.width != 4:
            first = self.register if self.address is None else self.address
            return range(first, first + self.span)
        first = 2 * self.register - self.bank.first if self.address is None else self.address
        return range(first, first + 2)

    @property
    def size(self) -> int:
        """Length of its raw value: big-endian bytes, one for a boolean."""
        if self.type in (Type.BOOL, Type.STATUS):
            return 1
        return 4 if self.type.wide else 2 * self.span
