"""records.csv: the fields of each kind of record, in the order of the meter's manual."""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gateway.inputs.errors import InputError, quote, suggest
from gateway.inputs.files import Row, read_table
from gateway.profiles.dialect import Dialect, Log

_SIZES = {"u8": 1, "u16": 2, "u24": 3, "u32": 4, "i16": 2, "i32": 4, "float": 4}
_UNSIGNED = ("u8", "u16", "u24", "u32")
_TYPES_OF = {
    "clock": ("u32",),
    "sequence": ("u16",),
    "code": ("u8", "u16"),
    "register": ("u16",),
    "type_mask": ("u8", "u16"),
    "alarm_bits": _UNSIGNED,
    "old": ("float",),
    "new": ("float",),
}
_DERIVED = ("alarms", "types", "description")
_NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")
_LONGEST_RECORD = 250
SPARE = "spare"
OPERATOR_CHANGE = 0x0200
"""The bit of an Enron event's type mask that is clear in an alarm."""


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    type: str
    unit: str = ""

    def number(self, data: bytes) -> int | float:
        """From big-endian bytes."""
        if self.type == "float":
            return float(struct.unpack(">f", data)[0])
        return int.from_bytes(data, signed=self.type not in _UNSIGNED)


@dataclass(frozen=True)
class Layout:
    name: str
    fields: tuple[Field, ...]
    meter: str = ""
    """"orifice" or "turbine" when it is the layout of that kind only."""

    @cached_property
    def size(self) -> int:
        return sum(_SIZES[field.type] for field in self.fields)

    @cached_property
    def by_name(self) -> Mapping[str, Field]:
        return {field.name: field for field in self.fields if field.name != SPARE}

    def cut(self, raw: bytes, order: str) -> dict[str, bytes]:
        """Each field's bytes, big-endian. A reversed record sends its last field first."""
        parts, at = {}, 0
        for field in self.fields:
            size = _SIZES[field.type]
            start = len(raw) - at - size if order == "reversed" else at
            parts[field.name] = raw[start : start + size]
            at += size
        parts.pop(SPARE, None)
        return parts


def read_layouts(path: Path) -> dict[str, Layout]:
    layouts: dict[str, Layout] = {}
    for row in read_table(path, ("layout", "field", "type"), ("unit", "meter")):
        with row.blamed():
            name = row["layout"].lower()
            layouts[name] = _extended(layouts.get(name, Layout(name, ())), row)
    for layout in layouts.values():
        if "clock" not in layout.by_name and not {"date", "time"} <= layout.by_name.keys():
            cure = "add the fields date and time, or clock"
            raise InputError(f"{path}: the layout {quote(layout.name)} has no time stamp; {cure}")
    return layouts


def _extended(layout: Layout, row: Row) -> Layout:
    name, type_, meter = row["field"].lower(), row["type"].lower(), row["meter"].lower()
    if not layout.name:
        raise ValueError("the layout has no name; write it on each of its rows")
    if not _NAME.fullmatch(name):
        raise ValueError(f"the field {quote(name)} should be up to 64 letters, digits and underscores")
    if name in layout.by_name or name in _DERIVED:
        raise ValueError(f"the name {name!r} is taken in this layout; rename the field")
    if type_ not in (types := _TYPES_OF.get(name, tuple(_SIZES))):
        raise ValueError(f"{name} cannot be of type {quote(type_)}; {suggest(type_, types)}")
    if meter not in ("", "orifice", "turbine"):
        raise ValueError(f"unknown meter {quote(meter)}; {suggest(meter, ('orifice', 'turbine'))}")
    longer = Layout(layout.name, (*layout.fields, Field(name, type_, row["unit"])), meter or layout.meter)
    if longer.size > _LONGEST_RECORD:
        raise ValueError(f"a record is at most {_LONGEST_RECORD} bytes; remove fields")
    return longer


def check_logs(dialect: Dialect, layouts: Mapping[str, Layout]) -> None:
    """Raises ValueError, beginning with the key at fault, for a log that could not be collected."""
    for archive, log in dialect.logs.items():
        if mistake := _mistake(archive, log, layouts):
            raise ValueError(f"{archive}.{mistake}")


def _mistake(archive: str, log: Log, layouts: Mapping[str, Layout]) -> str | None:
    for name in log.layouts or ("",):
        if name not in layouts:
            return f"layouts: records.csv has no layout {quote(name)}; {suggest(name, layouts)}"
        fields = layouts[name].by_name
        if log.kind == "sequence" and "sequence" not in fields:
            return f"layouts: {name!r} has no sequence field, which a sequence log needs; add one"
        if archive == "events" and "code" not in fields and "register" not in fields:
            return f"layouts: {name!r} does not say what an event is about; add a code or register field"
    if log.kind == "queue" and archive != "events":
        return 'kind: only events can be a queue; use "ring" or "sequence"'
    if log.kind == "ring" and not log.position_point:
        return "position_point: a ring needs the point that holds its pointer; add it"
    return _choice_mistake(log, [layouts[name] for name in log.layouts])


def _choice_mistake(log: Log, chosen: list[Layout]) -> str | None:
    """Why a record's layout could not be told."""
    if log.kind == "queue" and len(chosen) > 1 and not all(layout.meter for layout in chosen):
        return _mask_mistake(log, chosen)
    if log.layout_masks:
        return "layout_masks: only a queue with several layouts needs them; remove the key"
    if len({(layout.size, layout.meter) for layout in chosen}) < len(chosen):
        return "layouts: two of them have the same length and meter; remove one"
    if log.kind != "ring" and len({layout.size for layout in chosen}) > 1:
        return "layouts: records that come several to a reply must all have one length; remove the others"
    return None


def layout_masks(log: Log, chosen: list[Layout]) -> Mapping[str, int]:
    """Empty unless the log's layouts are told apart by the type mask.

    Of two with no masks given, the alarm's is the one that is named so, or failing that the shorter.
    """
    if log.layout_masks or log.kind != "queue" or len(chosen) != 2 or all(each.meter for each in chosen):
        return dict(log.layout_masks)
    event = max(chosen, key=lambda layout: ("alarm" not in layout.name, layout.size))
    return {event.name: OPERATOR_CHANGE}


def _mask_mistake(log: Log, chosen: list[Layout]) -> str | None:
    first = {layout.fields[0] for layout in chosen}
    if len(first) > 1 or first.pop().name != "type_mask":
        return "layouts: they are told apart by type_mask; make that the first field of each"
    for name, _ in log.layout_masks:
        if name not in log.layouts:
            return f"layout_masks: {quote(name)} is not in layouts; {suggest(name, log.layouts)}"
    alike = len({(layout.size, "alarm" in layout.name) for layout in chosen}) == 1
    if len(layout_masks(log, chosen)) != len(chosen) - 1 or (alike and not log.layout_masks):
        return "layout_masks: give each layout but one the bits that mark it, as in { event = 0x0200 }"
    return None
