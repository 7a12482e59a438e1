"""From the bytes of an hourly, daily or event record to what they mean."""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Any

from gateway.profiles import times
from gateway.profiles.dialect import Log
from gateway.profiles.points import Format
from gateway.profiles.profile import EventCode, Profile
from gateway.profiles.records_layout import OPERATOR_CHANGE, Layout, layout_masks
from gateway.profiles.values import Value, bit_names, shortest

STAMP_FIELDS = ("clock", "date", "time")
_UNLISTED = "Unlisted"
_NARROW = {"u8": 1, "bool": 1, "u16": 2, "text": 2, "u32": 4}
# A wrong year base is off by 20 years or more. A quiet event log does reach back for years.
OLDEST = timedelta(days=3653)
_NEWEST = timedelta(days=31)
ALTERNATIVES: tuple[tuple[str, Any], ...] = (
    *(("year_base", year) for year in (2000, 1980, 1900)),
    *(("time_format", name) for name in ("hhmmss", "hhmm.ss", "hhmm")),
    *(("order", name) for name in ("forward", "reversed")),
)


@dataclass(frozen=True, slots=True)
class Decoded:
    local_time: datetime | None
    """None when the stamp is no possible date."""
    fields: Mapping[str, Value]
    gas_day: date | None = None
    flag: str | None = None


def is_blank(raw: bytes) -> bool:
    """Memory that no record has been written to."""
    return not raw.strip(b"\0") or not raw.strip(b"\xff")


@dataclass(frozen=True, slots=True)
class Codec:
    """Reads the records of one archive. `log` need not be the profile's own."""

    profile: Profile
    archive: str
    log: Log
    meter_type: str = ""
    """"orifice" or "turbine"; needed only when `needs_meter_type`."""

    @property
    def layouts(self) -> list[Layout]:
        return [self.profile.layouts[name] for name in self.log.layouts]

    @property
    def sizes(self) -> frozenset[int]:
        return frozenset(layout.size for layout in self.layouts)

    @property
    def needs_meter_type(self) -> bool:
        return len(self.sizes) < len(self.log.layouts) and not self._masks

    @property
    def _masks(self) -> Mapping[str, int]:
        return layout_masks(self.log, self.layouts)

    def layout(self, raw: bytes) -> Layout:
        """Raises ValueError when none fits."""
        if (fitting := self.layout_for(raw)).size == len(raw):
            return fitting
        raise ValueError(f"no {self.archive} layout of {len(raw)} bytes fits this meter")

    def fits(self, raw: bytes) -> bool:
        return self.layout_for(raw).size == len(raw)

    def layout_for(self, raw: bytes) -> Layout:
        """The one that a record which begins so should have, whatever its length."""
        layouts = self.layouts
        if len(layouts) == 1:
            return layouts[0]
        if masks := self._masks:
            word = int.from_bytes(layouts[0].cut(self._sized(raw, layouts[0]), self.log.order)["type_mask"])
            marked = (each for each in layouts if word & masks.get(each.name, 0))
            return next(marked, None) or next(each for each in layouts if each.name not in masks)
        return min(layouts, key=lambda each: (each.size != len(raw), each.meter != self.meter_type))

    def _sized(self, raw: bytes, layout: Layout) -> bytes:
        """Cut or filled up to a layout's length, keeping its first fields."""
        if self.log.order == "reversed":
            return raw[-layout.size :].rjust(layout.size, b"\0")
        return raw[: layout.size].ljust(layout.size, b"\0")

    def split(self, data: bytes) -> list[bytes]:
        """The records of a reply from a sequence log, as they came."""
        size = max(self.sizes)
        return [data[at : at + size] for at in range(0, len(data), size)]

    def sequence(self, raw: bytes) -> int:
        return int.from_bytes(self.fields_of(raw)["sequence"])

    def stamp(self, raw: bytes) -> bytes:
        """The bytes of its time stamp, which no zone or year base changes."""
        parts = self.fields_of(raw)
        return b"".join(parts.get(name, b"") for name in STAMP_FIELDS)

    def same_stamp(self, raw: bytes, other: bytes) -> bool:
        return len(other) in self.sizes and self.stamp(raw) == self.stamp(other)

    def key(self, raw: bytes, sequence: int) -> str:
        """The end of a record's id: its number and stamp, which stay as they are while it fills."""
        return f"{self.archive}/{sequence}/{self.stamp(raw).hex()}"

    def is_secret(self, raw: bytes, *, doubtful: bool) -> bool:
        """Whether it is an event about a security code or seed. `doubtful`: its order may be the other."""
        if self.archive != "events":
            return False
        if not self.fits(raw):  # It may be several events, so it is secret wherever any could be.
            return any(event.secret for event in self.profile.events.values()) or any(
                point.format is Format.SECRET for point in self.profile.points.values()
            )
        orders = ["forward", "reversed"] if doubtful else [self.log.order]
        known = (self._event(self.layout(raw).cut(raw, order)) for order in orders)
        return any(event and event.secret for event in known)

    def without_secret(self, raw: bytes) -> bytes:
        """For a digest, from which four secret bytes could be found by trying them all."""
        if not self.fits(raw) or not self.is_secret(raw, doubtful=False):
            return raw
        return b"".join(data for name, data in self.fields_of(raw).items() if name not in ("old", "new"))

    def local_time(self, raw: bytes) -> datetime | None:
        layout, parts = self.layout_for(raw), self.fields_of(raw)
        if "clock" in parts:
            return times.EPOCH_1970 + timedelta(seconds=int.from_bytes(parts["clock"]))
        day, hour = (layout.by_name[name].number(parts[name]) for name in ("date", "time"))
        try:
            return datetime.combine(times.unpack_date(day, self.log.year_base), self._time_of_day(hour))
        except ValueError:
            return None

    def decode(self, raw: bytes, clock: datetime | None = None) -> Decoded:
        """`clock` is what the meter's clock reads now. A stamp far from it gets the record flagged."""
        if self.log.kind == "queue" and not self.fits(raw):
            due = self.layout_for(raw).size
            return Decoded(None, {}, flag=f"it has {len(raw)} bytes, not {due}; check events.layouts")
        local = self.local_time(raw)
        flag, setting = (None, None) if _plausible(local, clock) else self._doubt(raw, local, clock)
        if setting == "order":
            return Decoded(None, {}, flag=flag)
        fields = self._fields(raw)
        gas_day = self._gas_day(local, fields) if local and self.archive == "daily" else None
        return Decoded(local, fields, gas_day, flag)

    def fields_of(self, raw: bytes) -> dict[str, bytes]:
        layout = self.layout_for(raw)
        return layout.cut(self._sized(raw, layout), self.log.order)

    def _time_of_day(self, number: float) -> time:
        if self.log.time_format == "hhmm":
            return times.unpack_time(number * 100)
        return times.unpack_time(number, 2 if self.log.time_format == "hhmm.ss" else 0)

    def _doubt(self, raw: bytes, local: datetime | None, clock: datetime | None) -> tuple[str, str | None]:
        """What is wrong with a stamp, and the setting that would make it plausible."""
        what = "its date is far from the meter's clock" if local else "its date or time is impossible"
        for key, value in ALTERNATIVES:
            other = replace(self, log=self.log.model_copy(update={key: value}))
            # Four bytes from elsewhere in a record often make a plausible clock by chance.
            chance = key == "order" and local and other._oddities(raw) >= self._oddities(raw)
            if _plausible(other.local_time(raw), clock) and not chance:
                shown = f'"{value}"' if isinstance(value, str) else value
                return f"{what}; {self.archive}.{key} = {shown} would explain it", key
        return f"{what}; no year_base, time_format or order explains it, so check the meter's clock", None

    def _oddities(self, raw: bytes) -> int:
        """How many fields hold what no meter would log."""
        fields = self._fields(raw)
        numbers = [abs(value) for value in fields.values() if isinstance(value, int | float)]
        odd = sum(not (number == 0 or 1e-6 < number < 1e9) for number in numbers)
        unlisted = str(fields.get("description")).startswith(_UNLISTED)
        return odd + unlisted + list(fields.values()).count(None)

    def _fields(self, raw: bytes) -> dict[str, Value]:
        layout, parts = self.layout_for(raw), self.fields_of(raw)
        fields: dict[str, Value] = {}
        for name, data in parts.items():
            if name not in (*STAMP_FIELDS, "sequence"):
                number = layout.by_name[name].number(data)
                fields[name] = self._seconds(number) if name == "flow_seconds" else _plain(number)
        for word, names, label_set in (
            ("alarm_bits", "alarms", "alarms"),
            ("type_mask", "types", "event_bits"),
        ):
            if word in parts:
                fields[names] = bit_names(self.profile.labels.get(label_set, ()), int.from_bytes(parts[word]))
        if self.archive == "events":
            self._describe(fields, parts)
        return fields

    def _seconds(self, number: float) -> int | None:
        try:
            if self.log.flow_time == "mmmm.ss":
                return times.unpack_duration(number)
            return round(number * (60 if self.log.flow_time == "minutes" else 1))
        except (ValueError, OverflowError):
            return None

    def _describe(self, fields: dict[str, Value], parts: Mapping[str, bytes]) -> None:
        about = "code" if "code" in parts else "register"
        number = int.from_bytes(parts[about])
        known = self._event(parts)
        fields["description"] = known.description if known else f"{_UNLISTED} {about} {number}"
        # An Enron event's values are always floats. Those of an unlisted code could be anything.
        type_ = known.type if known else "float" if about == "register" else None
        for name in {"old", "new"} & parts.keys():
            fields[name] = self._event_value(type_, parts[name])
        if type_ == "rollover":
            fields.pop("new", None)
        if (
            "old" in parts
            and "type_mask" in parts
            and not int.from_bytes(parts["type_mask"]) & OPERATOR_CHANGE
        ):
            fields["value"] = fields[
                "old"
            ]  # An alarm: the first value is the reading, and the second is unused.

    def _event(self, parts: Mapping[str, bytes]) -> EventCode | None:
        if "code" in parts:
            return self.profile.events.get(int.from_bytes(parts["code"]))
        register = int.from_bytes(parts["register"])
        known, point = self.profile.events.get(register), self.profile.by_register.get(register)
        if point and point.format is Format.SECRET:
            return replace(known or EventCode("float", point.description or point.name), secret=True)
        if point and not known and self.log.names_points:
            return EventCode(
                "float", f"{point.description} ({point.name})" if point.description else point.name
            )
        return known

    def _event_value(self, type_: str | None, data: bytes) -> Value:
        if type_ is None:
            return f"0x{data.hex()}"
        if type_ not in _NARROW:
            return _plain(struct.unpack(">f", data)[0])
        size = _NARROW[type_]
        data = data[-size:] if self.log.narrow_values == "low" else data[:size]
        if type_ == "text":
            # Reversing a record turns its text around too.
            return (data[::-1] if self.log.order == "reversed" else data).decode("latin-1").strip("\0")
        return bool(data[0]) if type_ == "bool" else int.from_bytes(data)

    def _gas_day(self, local: datetime, fields: Mapping[str, Value]) -> date:
        """A gas day bears the date on which it begins."""
        if self.log.stamp == "end":
            return local.date() - timedelta(days=1)
        hour, seconds = fields.get("contract_hour"), fields.get("period_seconds")
        if isinstance(hour, int) and isinstance(seconds, int):
            left = (hour - local.hour) * 3600 - local.minute * 60
            # A record that a reset opened before the contract hour is the tail of the day before.
            if left > 0 and seconds <= left:
                return local.date() - timedelta(days=1)
        return local.date()


def _plain(number: float) -> Value:
    if isinstance(number, int):
        return number
    return shortest(number) if math.isfinite(number) else None


def _plausible(local: datetime | None, clock: datetime | None) -> bool:
    return local is not None and (clock is None or clock - OLDEST <= local <= clock + _NEWEST)
