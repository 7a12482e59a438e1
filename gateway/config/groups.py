"""A device's integer and float groups: their sources, and room for them in the Modbus TCP map."""

from collections.abc import Iterable

from gateway import register_map
from gateway.config.models import FloatGroupTable, IntegerGroupTable
from gateway.config.site import FloatGroup, IntegerGroup
from gateway.profiles import groups
from gateway.profiles.addressing import Addressing
from gateway.profiles.dialect import Dialect
from gateway.profiles.points import Bank, Point
from gateway.profiles.profile import Profile

_CONFIGURATION_SIZE = 11 + groups.FLOAT_GROUP_SIZE


def integer_group(
    table: IntegerGroupTable, profile: Profile, dialect: Dialect, plc_defined: bool
) -> IntegerGroup:
    _check_holder(table.on_device, dialect)
    if plc_defined and table.on_device:
        raise ValueError("a PLC cannot define a group on the meter; set on_device = false")
    by_default = dialect.group_signed or not table.on_device
    entries = tuple((source(entry.point, profile), entry.scale) for entry in table.points)
    return IntegerGroup(
        table.base, table.on_device, by_default if table.signed is None else table.signed, entries
    )


def float_group(table: FloatGroupTable, profile: Profile, dialect: Dialect) -> FloatGroup:
    _check_holder(table.on_device, dialect)
    return FloatGroup(table.base, table.on_device, tuple(source(entry, profile) for entry in table.points))


def source(reference: str | int, profile: Profile) -> Point | None:
    """The point behind a group's entry; None for the null entry 0."""
    if str(reference).strip() == "0":
        return None
    point = profile.find(reference)
    if point.bank.numbered and not point.register:
        raise ValueError(
            f"{point.name} is at register 0, which in a group stands for no entry; choose another"
        )
    if point.type.textual or not point.readable or not point.register:
        raise ValueError(f"{point.name} is not a number that can be read from a register; choose another")
    return point


class Room:
    """A unit's addresses. Taking room raises ValueError when it is not free."""

    def __init__(self, profile: Profile, dialect: Dialect, poll_groups: Iterable[int]) -> None:
        self._taken = register_map.fixed_ranges(profile, poll_groups)
        first, addressing = dialect.configuration_base, Addressing(dialect)
        self._on_meter = {"the meter's configuration": range(first, first + _CONFIGURATION_SIZE)}
        for bank, span in register_map.bank_ranges(profile).items():
            if bank in (Bank.INTEGERS, Bank.LONGS, Bank.FLOATS) and (base := addressing.base(bank)):
                self._on_meter[f"the meter's moved {bank.name.lower()}"] = range(base, base + len(span))

    def take_integers(self, group: IntegerGroup, plc_defined: bool) -> None:
        size = groups.INTEGER_GROUP_SIZE if plc_defined or not group.entries else len(group.entries)
        self._take("the integer group", range(group.base, group.base + size), group.on_device)

    def take_floats(self, group: FloatGroup) -> None:
        size = 2 * (len(group.entries) or groups.FLOAT_GROUP_SIZE)
        self._take("the float group", range(group.base, group.base + size), group.on_device)

    def _take(self, what: str, wanted: range, on_device: bool) -> None:
        span = f"{wanted.start}-{wanted.stop - 1}"
        if wanted.stop > 65536:
            raise ValueError(f"{span} runs past address 65535; choose a lower base")
        for name, other in (self._taken | (self._on_meter if on_device else {})).items():
            if wanted.start < other.stop and other.start < wanted.stop:
                where = f"{name} at {other.start}-{other.stop - 1}"
                raise ValueError(f"{span} collides with {where}; choose a free base, such as 4001 or 9001")
        self._taken[what] = wanted


def _check_holder(on_device: bool, dialect: Dialect) -> None:
    if on_device and not dialect.custom_groups:
        raise ValueError("this model cannot hold a group; set on_device = false and the gateway holds it")
