"""The Modbus TCP map: the address at which a PLC finds each thing, before any zero-based shift."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gateway.profiles.groups import GROUP_DEFINITION, GROUP_SCALES, POLL_GROUP_SIZE
from gateway.profiles.points import Bank, Point
from gateway.profiles.profile import Profile
from gateway.profiles.summary import SUMMARY

POLL_GROUP_BASE = 8000
STATUS_BLOCK = range(60001, 60007)
STATUS_BYTE = 60011
US_SUMMARY = range(61001, 61001 + 2 * len(SUMMARY))
METRIC_SUMMARY = range(61101, 61101 + 2 * len(SUMMARY))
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
_SLOTS_AND_STATUS = {
    **{f"the {archive} slots": slots.addresses for archive, slots in SLOTS.items()},
    "the status block": STATUS_BLOCK,
}
GATEWAYS_OWN = {
    **_SLOTS_AND_STATUS,
    "the status byte": range(STATUS_BYTE, STATUS_BYTE + 1),
    "the summary block": US_SUMMARY,
    "the metric summary block": METRIC_SUMMARY,
}
INTEGER_GROUPS_OWN = {
    "the integer group's definition": GROUP_DEFINITION,
    "the integer group's scales": GROUP_SCALES,
}
_LONGEST_READ = 125


CALENDAR = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True, slots=True)
class SlotField:
    """One value in a record's slot: where it lies, and the fields that can fill it."""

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
    return point.addresses


def poll_group_addresses(group: int) -> range:
    """For a PG&E poll group, numbered from 1."""
    first = POLL_GROUP_BASE + 2 * POLL_GROUP_SIZE * (group - 1)
    return range(first, first + 2 * POLL_GROUP_SIZE)


@functools.lru_cache(maxsize=32)
def bank_ranges(profile: Profile) -> Mapping[Bank, range]:
    """The addresses from each bank's first point to its last, with the spares on either side."""
    ranges, banked = {}, (point for point in profile.points.values() if not point.bank.typed)
    for bank, points in itertools.groupby(sorted(banked, key=_order), lambda p: p.bank):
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


@dataclass(frozen=True, slots=True)
class Run:
    """Addresses that hold points, and can be read as one block."""

    name: str
    bits: bool
    addresses: range
    points: Mapping[int, Point]
    """By address."""


@functools.lru_cache(maxsize=32)
def point_runs(profile: Profile) -> tuple[Run, ...]:
    """A run for each bank. Typed points make a run wherever one read could reach from one to the next."""
    groups = [
        (f"the meter's {bank.name.lower()}", span, [p for p in profile.points.values() if p.bank is bank])
        for bank, span in bank_ranges(profile).items()
    ]
    for points in _neighbours(point for point in profile.points.values() if point.bank.typed):
        span = range(points[0].addresses.start, points[-1].addresses.stop)
        groups.append((f"the points from {points[0].name} to {points[-1].name}", span, points))
    return tuple(
        Run(name, points[0].bank.bits, span, {at: point for point in points for at in addresses(point)})
        for name, span, points in groups
    )


def _neighbours(points: Iterable[Point]) -> list[list[Point]]:
    runs: list[list[Point]] = []
    others = (*GATEWAYS_OWN.values(), GROUP_DEFINITION, GROUP_SCALES)
    for point in sorted(points, key=lambda point: (point.bank.bits, point.addresses.start)):
        if runs and runs[-1][-1].bank.bits == point.bank.bits:
            hole = range(runs[-1][-1].addresses.stop, point.addresses.start)
            if point.bank.bits or (len(hole) < _LONGEST_READ and not any(overlap(hole, o) for o in others)):
                runs[-1].append(point)
                continue
        runs.append([point])
    return runs


def overlap(one: range, other: range) -> bool:
    return max(one.start, other.start) < min(one.stop, other.stop)


def check_clear(profile: Profile, taken: Mapping[str, range]) -> None:
    """Raises ValueError, naming both, if a typed point lies in one of these ranges."""
    for point in (point for point in profile.points.values() if point.bank.typed and not point.bank.bits):
        for name, span in taken.items():
            if overlap(point.addresses, span):
                raise ValueError(
                    f"{point.name} ({point.register}) is at Modbus TCP address {point.addresses.start}, "
                    f"among {name} at {span.start}-{span[-1]}; "
                    "give it a free place in the address column of points.csv"
                )


def fixed_ranges(profile: Profile, poll_groups: Iterable[int] = ()) -> dict[str, range]:
    """Every range of registers that a custom group must keep clear of, by what it holds.

    A group may lie on the summary block, and hides it: sites have had groups there for longer.
    """
    return {
        **{run.name: run.addresses for run in point_runs(profile) if not run.bits},
        **{f"poll group {group}": poll_group_addresses(group) for group in poll_groups},
        **_SLOTS_AND_STATUS,
        **INTEGER_GROUPS_OWN,
    }
