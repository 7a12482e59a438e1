"""The Modbus TCP map: the address at which a PLC finds each thing, before any zero-based shift."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gateway.profiles.groups import GROUP_DEFINITION, GROUP_SCALES, POLL_GROUP_SIZE
from gateway.profiles.points import Bank, Point
from gateway.profiles.profile import Profile

POLL_GROUP_BASE = 8000
STATUS_BLOCK = range(60001, 60007)
STATUS_BYTE = 60011
CHECK_VALUE = 123456.0


@dataclass(frozen=True, slots=True)
class Slots:
    """A run of equal slots that hold records, newest first."""

    base: int
    size: int
    count: int

    @property
    def addresses(self) -> range:
        return range(self.base, self.base + self.size * self.count)


SLOTS = {"daily": Slots(10001, 64, 62), "events": Slots(14001, 16, 200), "hourly": Slots(20001, 32, 1024)}


CALENDAR = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True, slots=True)
class SlotField:
    offset: int
    type: str
    names: tuple[str, ...]
    """The first of these that the record has. Orifice and turbine meters share some places."""


def _laid_out(*runs: tuple[str, Iterable[str]]) -> tuple[SlotField, ...]:
    fields, offset = [], 0
    for type_, names in runs:
        for name in names:
            fields.append(SlotField(offset, type_, tuple(name.split("|"))))
            offset += 1 if type_ == "u16" else 2
    return tuple(fields)


def _spread(quantity: str) -> list[str]:
    return [f"{quantity}_{figure}" for figure in ("min", "max", "percent_high", "percent_low")]


_FLOW = (
    ("u32", ("time", "sequence")),
    ("float", ("volume", "energy", "static_pressure", "differential_pressure", "temperature")),
    ("float", ("extension", "uncorrected_volume", "pulse_count")),
    ("u32", ("flow_seconds", "period_seconds", "alarm_bits")),
    ("u16", CALENDAR),
)
_TURBINE_SPREAD = (*_spread("pulse_count")[:2], *_spread("uncorrected_flow")[2:])
SLOT_FIELDS = {
    "hourly": _laid_out(*_FLOW),
    "daily": _laid_out(
        *_FLOW,
        ("float", _spread("static_pressure")),
        ("float", map("|".join, zip(_spread("differential_pressure"), _TURBINE_SPREAD, strict=True))),
        ("float", _spread("temperature")),
        ("u32", ("backflow_seconds", "gas_day")),
        ("u16", ("contract_hour", "event_sequence", "first_log", "last_log")),
    ),
    "events": _laid_out(
        ("u32", ("time", "sequence")),
        ("u16", ("code|type_mask", "register")),
        ("float", ("old", "new")),
        ("u16", CALENDAR),
    ),
}


def addresses(point: Point) -> range:
    """The registers that serve a point; for a boolean, its bit."""
    if point.bank is Bank.STATUS:
        return range(STATUS_BYTE, STATUS_BYTE + 1)
    if point.bank in (Bank.LONGS, Bank.FLOATS):
        first = 2 * point.register - point.bank.first
        return range(first, first + 2)
    return point.registers


def poll_group_addresses(group: int) -> range:
    """For a PG&E poll group, numbered from 1."""
    first = POLL_GROUP_BASE + 2 * POLL_GROUP_SIZE * (group - 1)
    return range(first, first + 2 * POLL_GROUP_SIZE)


@functools.lru_cache(maxsize=32)
def bank_ranges(profile: Profile) -> Mapping[Bank, range]:
    """The addresses from each bank's first point to its last, with the spares on either side."""
    ranges = {}
    for bank, points in itertools.groupby(sorted(profile.points.values(), key=_order), lambda p: p.bank):
        first, *_, last = 2 * list(points)
        width = len(addresses(last)) // last.span
        before = _run(profile.spares, range(first.register - 1, bank.first - 1, -1))
        after = _run(profile.spares, range(last.registers.stop, bank.last + 1))
        ranges[bank] = range(addresses(first).start - width * before, addresses(last).stop + width * after)
    return ranges


def _order(point: Point) -> tuple[str, int]:
    return point.bank.name, point.register


def _run(members: frozenset[int], numbers: range) -> int:
    return len(list(itertools.takewhile(members.__contains__, numbers)))


def fixed_ranges(profile: Profile, poll_groups: Iterable[int] = ()) -> dict[str, range]:
    """Every range of registers that a custom group must keep clear of, by what it holds."""
    banks = bank_ranges(profile).items()
    return {
        **{f"the meter's {bank.name.lower()}": span for bank, span in banks if bank is not Bank.BOOLEANS},
        **{f"poll group {group}": poll_group_addresses(group) for group in poll_groups},
        **{f"the {archive} slots": slots.addresses for archive, slots in SLOTS.items()},
        "the integer group's definition": GROUP_DEFINITION,
        "the integer group's scales": GROUP_SCALES,
        "the status block": STATUS_BLOCK,
    }


@functools.lru_cache(maxsize=64)
def points_by_address(profile: Profile, bank: Bank) -> Mapping[int, Point]:
    return {at: point for point in profile.points.values() if point.bank is bank for at in addresses(point)}
