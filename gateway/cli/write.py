"""`wellgate write`: set points of one meter, straight on the line."""

import click

from gateway.cli.changing import assignments, change, propose_points, write_points, yes_option
from gateway.cli.target import Target, target_options
from gateway.inputs.errors import InputError
from gateway.profiles.new_values import parse_value
from gateway.profiles.points import Point
from gateway.profiles.writing import find_writable


# Unknown options are let through so that a value can be negative.
@click.command("write", context_settings={"ignore_unknown_options": True})
@target_options
@click.argument("settings", metavar="POINT VALUE [POINT VALUE]...", nargs=-1, required=True)
@yes_option
def write(target: Target, settings: tuple[str, ...], yes: bool) -> None:
    """Set points of one meter, after showing old and new. POINT=VALUE works too.

    A value is a label, on or off, a number, or text. The profile's limits apply. With a site file its
    limits apply too, and the write is journalled.
    """
    device = target.device
    changes: dict[Point, bytes] = {}
    try:
        for name, text in assignments(settings):
            point = find_writable(name, device.profile, device.addressing)
            if point in changes:
                raise ValueError(f"{point.name} is given twice; keep one")
            changes[point] = parse_value(point, text)
    except ValueError as error:
        raise InputError(str(error)) from None
    change(target, lambda sender: propose_points(sender, changes), write_points, yes=yes)
