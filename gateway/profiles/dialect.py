"""How a model speaks: the `[dialect]` table of a profile. A device can override any key of it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from gateway.inputs.errors import Settings
from gateway.wire.framing import Framing
from gateway.wire.word_order import WordOrder

LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
UPPER = BeforeValidator(lambda value: value.strip().upper() if isinstance(value, str) else value)
_PAIRS = BeforeValidator(lambda value: tuple(value.items()) if isinstance(value, dict) else value)
Register = Annotated[int, Field(ge=0, le=65535)]

ARCHIVES = ("hourly", "daily", "events")


class Log(Settings):
    """One archive of a meter: where it is, and how its records are laid out."""

    kind: Annotated[Literal["sequence", "ring", "queue"], LOWER]
    """sequence: a register a record, newest first. ring: the index goes in the quantity field.
    queue: batches that leave once acknowledged."""
    base: Register
    """The manual's register number; 0 when the meter has the log disabled."""
    layouts: tuple[str, ...]
    """Names in records.csv. The reply's length, and then the meter's type, picks one."""
    depth: int = Field(1024, ge=1, le=65535)
    depth_point: str | None = None
    position_point: str | None = None
    """Newest sequence number, ring pointer, or number of events waiting."""
    logged_point: str | None = None
    read_point: str | None = None
    acknowledged_point: str | None = None
    """A queue's counters: the numbers of its newest event, the last read, and the last acknowledged."""
    period_point: str | None = None
    """The seconds that a record covers, when that is not an hour or a day."""
    pointer: Annotated[Literal["last", "next"], LOWER] = "last"
    first_index: Literal[0, 1] = 1
    order: Annotated[Literal["forward", "reversed"], LOWER] = "forward"
    stamp: Annotated[Literal["start", "end"], LOWER] = "start"
    time_format: Annotated[Literal["hhmmss", "hhmm.ss", "hhmm"], LOWER] = "hhmmss"
    year_base: int = Field(2000, ge=1900, le=2100)
    standard_time: bool = False
    flow_time: Annotated[Literal["seconds", "minutes", "mmmm.ss"], LOWER] = "seconds"
    several: bool = True
    """A quantity above 1 returns several records of a sequence log."""
    rp16_pairs: bool = False
    """In the pair modes of rp16, a record takes two register numbers."""
    narrow_values: Annotated[Literal["low", "high"], LOWER] = "low"
    """Which end of an event's four-byte field holds a narrower value."""
    names_points: bool = False
    """An event's register is that of a point, so one that events.csv lacks is named after the point."""
    layout_masks: Annotated[tuple[tuple[str, Annotated[int, Field(ge=1, le=0xFFFF)]], ...], _PAIRS] = ()
    """Of a queue with several layouts: an event has the first whose mask shares a bit with its type mask."""
    batch: int = Field(12, ge=1, le=12)


class Dialect(Settings):
    framings: tuple[Annotated[Framing, LOWER], ...] = (Framing.RTU, Framing.ASCII)
    address_offset: int = Field(0, ge=-9999, le=50000)
    """Wire address minus register number."""
    read_function: Literal[3, 4] = 3
    write_functions: tuple[Literal[5, 6, 16], ...] = ()
    status_byte: bool = False
    numbering: Annotated[Literal["enron", "words", "typed"], LOWER] = "enron"
    """enron: a 32-bit value has one number, from 5001 or 7001. words: it has two, anywhere.
    typed: it has one, anywhere."""
    max_address: int = Field(247, ge=247, le=255)
    """The highest address on the line that a meter can be given."""
    word_order: Annotated[WordOrder, UPPER] = WordOrder.ABCD
    has_rp16: bool = False
    zero_bias: int = Field(-1, ge=-1, le=1)
    """What rp16's 64 adds to every wire address."""
    max_bytes_rtu: int = Field(250, ge=4, le=250)
    max_bytes_ascii: int = Field(122, ge=4, le=250)
    max_quantity: int = Field(125, ge=2, le=125)

    boolean_base: Register = 1001
    integer_base: Register = 3001
    long_base: Register = 5001
    float_base: Register = 7001
    unpaired_floats: tuple[Register, ...] = ()
    """Floats with no address in the pair modes of rp16. Those after them move down."""

    clock_write: Annotated[Literal["none", "seconds", "date_time"], LOWER] = "none"
    """seconds: write `clock`. date_time: write `clock_date` and `clock_time` in one request."""
    clock_back_limit: int | None = Field(None, ge=0)
    """The most seconds by which the meter lets its clock be set back."""
    saving_point: str | None = None
    """The point that reads 0 when the meter's date, time and stamps ignore daylight saving."""
    composition: tuple[str, ...] = ()
    """Points that are written only together, as a gas analysis that adds up."""
    composition_flag: str | None = None
    composition_total: Literal[0, 1, 100] = 0
    """What the parts add up to. 0: the same as those that the meter holds."""
    set_through: tuple[tuple[str, str], ...] = ()
    """Read-only points, each with the point that is written to change it."""

    custom_groups: bool = False
    scale_width: Annotated[Literal["rp16", "register", "pair"], LOWER] = "rp16"
    group_signed: bool = True
    group_width: Annotated[Literal["rp16", "register", "pair"], LOWER] = "rp16"
    """Of an entry in the meter's float group or poll groups."""
    configuration_base: Register = 100
    time_order: Annotated[Literal["second_first", "year_first"], LOWER] = "second_first"
    """Of the six bytes of a point type's time parameter."""
    poll_groups: int = Field(0, ge=0, le=4)
    radio_groups: bool = False

    hourly: Log | None = None
    daily: Log | None = None
    events: Log | None = None

    @property
    def logs(self) -> dict[str, Log]:
        """The archives that this meter has, by name."""
        return {name: log for name in ARCHIVES if (log := getattr(self, name)) and log.base}

    def speaks(self, framing: Framing) -> bool:
        """Any meter can stand behind a converter that speaks Modbus TCP."""
        return framing is Framing.TCP or framing in self.framings

    def max_bytes(self, framing: Framing) -> int:
        only_ascii = framing is Framing.TCP and self.framings == (Framing.ASCII,)
        return self.max_bytes_ascii if framing is Framing.ASCII or only_ascii else self.max_bytes_rtu


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with the changes laid over it, table by table."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = overlay(merged[key], value) if both_tables else value
    return merged
