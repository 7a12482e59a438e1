"""A device's integer and float groups: their sources, and room for them in the Modbus TCP map."""

from collections.abc import Iterable

from gateway.config.models import FloatGroupTable, IntegerGroupTable
from gateway.config.site import FloatGroup, IntegerGroup
from gateway.profiles.dialect import Dialect
from gateway.profiles.points import Point
from gateway.profiles.profile import Profile


def integer_group(table: IntegerGroupTable, profile: Profile, dialect: Dialect) -> IntegerGroup:
    _check_holder(table.on_device, dialect)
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
    if point.type.textual or not point.readable or not point.register:
        raise ValueError(f"{point.name} is not a number that can be read from a register; choose another")
    return point


def check_room(wanted: range, taken: Iterable[tuple[str, range]]) -> None:
    """Raises ValueError when a group's addresses are not free."""
    span = f"{wanted.start}-{wanted.stop - 1}"
    if wanted.stop > 65536:
        raise ValueError(f"{span} runs past address 65535; choose a lower base")
    for name, other in taken:
        if wanted.start < other.stop and other.start < wanted.stop:
            where = f"{name} at {other.start}-{other.stop - 1}"
            raise ValueError(f"{span} collides with {where}; choose a free base, such as 4001 or 9001")


def _check_holder(on_device: bool, dialect: Dialect) -> None:
    if on_device and not dialect.custom_groups:
        raise ValueError("this model cannot hold a group; set on_device = false and the gateway holds it")
