"""The custom groups of a device as they are served now. A PLC, or the meter, may have defined them."""

from dataclasses import dataclass

from gateway.config.site import Device
from gateway.profiles import groups
from gateway.profiles.groups import Definition
from gateway.profiles.points import Point


@dataclass(slots=True)
class Served:
    """A group's definition, as it is in force."""

    definition: Definition
    known: bool = True
    """False until the store or the meter has given the definition."""


def served_integers(device: Device) -> Served:
    group = device.integer_group
    if group is None:
        return Served(Definition(0, ()))
    sources = tuple(_register(point) for point, _ in group.entries)
    definition = Definition(group.base, sources, tuple(scale for _, scale in group.entries))
    if device.group_writable or (group.on_device and not sources):
        return Served(definition.padded(groups.INTEGER_GROUP_SIZE), known=False)
    return Served(definition)


def served_floats(device: Device) -> Served:
    group = device.float_group
    if group is None:
        return Served(Definition(0, ()))
    if group.on_device and not group.entries:
        return Served(Definition(group.base, (0,) * groups.FLOAT_GROUP_SIZE), known=False)
    return Served(Definition(group.base, tuple(map(_register, group.entries))))


def _register(point: Point | None) -> int:
    return point.register if point else 0
