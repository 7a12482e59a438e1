"""A unit's map as a list for the PLC's programmer: only what this site really serves. No I/O."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from gateway import register_map
from gateway.config.site import Device, Limits
from gateway.profiles import groups
from gateway.profiles.limits import describe
from gateway.profiles.points import Format, Point, Rate, Type
from gateway.profiles.summary import SUMMARY
from gateway.register_map import SLOT_FIELDS, SlotField
from gateway.state.live import Flag

_STATUS = (
    ("status", "", "0 not yet heard, 1 online, 2 offline"),
    ("silent_for", "s", "Since the last good reply; stops at 65535"),
    ("polls", "", "Polls completed; wraps"),
    ("flags", "", ", ".join(f"{flag.value} {flag.name}".lower() for flag in Flag)),
)
_FORMATS = {
    Format.TIME_1970: "the meter's local seconds since 1970",
    Format.TIME_1990: "the meter's standard-time seconds since 1990",
    Format.MINUTES_SECONDS: "as MMMM.SS",
    Format.DATE: "as MMDDYY",
    Format.DATE_1980: "as MMDDYY, with years from 1980",
    Format.TIME_OF_DAY: "as HHMMSS",
    Format.INVERTED: "0 means on",
}
_IN_EVERY_SLOT = {
    "time": "UTC seconds since 1970; 0 when the slot is empty or the stamp is in doubt",
    "sequence": "Sequence number or ring index",
    "gas_day": "As YYYYMMDD",
    **dict.fromkeys(("year", "month", "day", "hour", "minute", "second"), "By the meter's own clock"),
}
_POLL_GROUP_WORDS = ("alarms_1", "alarms_2", "inputs", "outputs")


@dataclass(frozen=True, slots=True)
class Entry:
    section: str
    address: int
    """Before any zero-based shift."""
    type: str
    name: str
    unit: str = ""
    description: str = ""
    writable: bool = False
    """By the device's settings. The listener has to allow writes too."""
    readable: bool = True
    register: int | None = None
    """Of a point, in the meter's manual."""
    span: int = 1
    """The registers of a text."""

    @property
    def wide(self) -> bool:
        return Type(self.type).wide

    @property
    def length(self) -> int:
        return 2 if self.wide else self.span


def list_unit(device: Device, slots: int, *, live: bool = False) -> list[Entry]:
    """The summary block, then bits, then registers by address.

    `slots` is how many of each archive's are listed. `live` leaves only the status block and the live points.
    """
    if live:
        names = {point.name for point, rate in device.points.items() if rate is Rate.LIVE}
        return [*_summary(device), *_status(), *(entry for entry in _points(device) if entry.name in names)]
    entries = [
        *_points(device),
        *_integer_group(device),
        *_float_group(device),
        *_poll_groups(device),
        *_slots(device, slots),
        *_status(),
    ]
    taken = {
        at
        for entry in entries
        for at in range(entry.address, entry.address + entry.length)
        if entry.type != Type.BOOL
    }
    summary = [entry for entry in _summary(device) if taken.isdisjoint((entry.address, entry.address + 1))]
    return summary + sorted(entries, key=lambda entry: (entry.type != Type.BOOL, entry.address))


def _summary(device: Device) -> Iterator[Entry]:
    for section, block in (
        ("summary", register_map.US_SUMMARY),
        ("metric summary", register_map.METRIC_SUMMARY),
    ):
        for address, quantity in zip(block[::2], SUMMARY, strict=True):
            point, metric = device.profile.points.get(quantity.point), block is register_map.METRIC_SUMMARY
            about = (
                "The same for every model"
                if point in device.points
                else "Always NaN: not polled"
                if point
                else "Always NaN: the model lacks it"
            )
            name = f"{'metric' if metric else 'summary'}_{quantity.point}"
            yield Entry(
                section,
                address,
                Type.FLOAT,
                name,
                quantity.metric_unit if metric else quantity.us_unit,
                about,
            )


def _points(device: Device) -> Iterator[Entry]:
    for point in dict.fromkeys([*device.points, *device.writable]):
        limits = device.writable.get(point)
        remarks = [point.description, _FORMATS.get(point.format), _choices(point)]
        if limits is not None and (allowed := describe(point.limits)):
            remarks.append(f"the profile allows {allowed}")
        remarks.append(_limits(limits))
        yield Entry(
            section="point" if point.readable else "command",
            address=register_map.addresses(point).start,
            type=Type.U16 if point.type is Type.STATUS else point.type,
            name=point.name,
            unit=_unit(point.unit),
            description="; ".join(filter(None, remarks)),
            writable=limits is not None,
            readable=point.readable,
            register=point.register if point.bank.numbered else None,
            span=point.span,
        )


def _choices(point: Point) -> str:
    labels = point.labels if point.format is Format.ENUM else ()
    return ", ".join(f"{'else' if label.value is None else label.value} {label.name}" for label in labels)


def _limits(limits: Limits | None) -> str:
    bounds = {"at least": limits.min, "at most": limits.max} if limits else {}
    return ", ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)


def _unit(unit: str) -> str:
    """One that the meter sets stays as the name of the point that holds it."""
    return re.sub(r"\{(\w+)[^}]*\}", r"<\1>", unit)


def _integer_group(device: Device) -> Iterator[Entry]:
    group = device.integer_group
    if group is None:
        return
    type_ = Type.I16 if group.signed else Type.U16
    open_ended = device.group_writable or not group.entries
    count = groups.INTEGER_GROUP_SIZE if open_ended else len(group.entries)
    definer = "a PLC" if device.group_writable else "the meter"
    for index in range(count):
        unit, about = "", f"As {definer} defines it"
        if index < len(group.entries):
            source, scale = group.entries[index]
            unit = f"{_unit(source.unit)} x {scale:g}".strip() if source else ""
            about = f"{source.name} x {scale:g}" if source else "Null: reads 0"
            about += ", until a PLC defines another" * device.group_writable
        yield Entry("integer group", group.base + index, type_, f"integer_group_{index + 1}", unit, about)
    section, definition = "integer group definition", groups.GROUP_DEFINITION
    yield Entry(section, definition[0], Type.U16, "integer_group_definition", "", f"Reads {definition[0]}")
    yield Entry(section, definition[1], Type.U16, "integer_group_scales", "", "Where the scales begin")
    for points, about in (
        ([groups.BASE], "Where the group is served"),
        (groups.SOURCES[:count], "The entry's register in the meter's manual; 0 is a null"),
        (groups.SCALES[:count], "What the entry's source is multiplied by"),
    ):
        yield from (
            Entry(section, p.register, p.type, p.name, "", about, device.group_writable) for p in points
        )


def _float_group(device: Device) -> Iterator[Entry]:
    group = device.float_group
    if group is None:
        return
    known = [(_unit(point.unit), point.name) if point else ("", "Null: reads 0") for point in group.entries]
    for index, remarks in enumerate(known or [("", "As the meter defines it")] * groups.FLOAT_GROUP_SIZE):
        yield Entry("float group", group.base + 2 * index, Type.FLOAT, f"float_group_{index + 1}", *remarks)


def _poll_groups(device: Device) -> Iterator[Entry]:
    for group in device.poll_groups:
        for index, address in enumerate(register_map.poll_group_addresses(group)[::2]):
            word = _POLL_GROUP_WORDS[index] if index < len(_POLL_GROUP_WORDS) else None
            register = register_map.POLL_GROUP_BASE + groups.POLL_GROUP_SIZE * (group - 1) + index
            about = f"Poll register {register}: {'bits' if word else 'as the meter is set to fill it'}"
            name = f"poll_group_{group}_{word or register}"
            yield Entry("poll group", address, Type.U32 if word else Type.FLOAT, name, "", about)


def _slots(device: Device, count: int) -> Iterator[Entry]:
    for archive in device.archives:
        slots = register_map.SLOTS[archive]
        place = f"Slot k of {slots.count}, newest first, is {slots.size} x k above slot 0"
        for field in SLOT_FIELDS[archive]:
            names, unit = _filled_from(device, archive, field)
            about = ". ".join(filter(None, (_IN_EVERY_SLOT.get(field.names[0]), place * (field.offset == 0))))
            for slot in range(min(count, slots.count)) if names else ():
                address, name = slots.base + slots.size * slot + field.offset, f"{archive}_{slot}_{names}"
                yield Entry(f"{archive} slot", address, field.type, name, unit, about)


def _filled_from(device: Device, archive: str, field: SlotField) -> tuple[str, str]:
    """The name and unit of what the model puts there. No name when it has nothing for the place."""
    layouts = [device.profile.layouts[name] for name in device.dialect.logs[archive].layouts]
    found = [layout.by_name[name] for name in field.names for layout in layouts if name in layout.by_name]
    names = [each.name for each in found] or [name for name in field.names if name in _IN_EVERY_SLOT]
    units = (_unit(each.unit) or "s" * each.name.endswith("_seconds") for each in found)
    return "_or_".join(dict.fromkeys(names)), " or ".join(dict.fromkeys(filter(None, units)))


def _status() -> Iterator[Entry]:
    for address, (name, unit, about) in zip(register_map.STATUS_BLOCK, _STATUS, strict=False):
        yield Entry("status", address, Type.U16, name, unit, about)
    about = f"Reads {register_map.CHECK_VALUE} when the PLC has the word order and the offset right"
    yield Entry("status", register_map.STATUS_BLOCK[-2], Type.FLOAT, "check_value", "", about)
