"""`wellgate read`: one meter's values, straight from the line."""

import json

import click

from gateway.cli.common import print_table, shown
from gateway.cli.target import Target, target_options
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.inputs.errors import InputError
from gateway.profiles import values
from gateway.profiles.points import Format, Point, Rate
from gateway.profiles.profile import Profile
from gateway.state.live import Quality


@click.command("read")
@target_options
@click.argument("points", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="The slow points too.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
def read(target: Target, points: tuple[str, ...], everything: bool, as_json: bool) -> None:
    """Read one meter: its live points, or the POINTS given as names, registers or ranges."""
    device = target.device
    listed = [point for point, rate in device.points.items() if everything or rate is Rate.LIVE]
    default = [point for point in listed if point.format is not Format.SECRET]
    wanted = select_points(device.profile, points) or default

    async def job(meter: Meter) -> bool:
        units = {device.profile.points[name] for point in wanted for name in values.unit_points(point)}
        await meter.read({*wanted, *units.difference(meter.state.readings)}, Priority.LIVE)
        (_print_json if as_json else _print_table)(meter, wanted)
        return any(point in meter.state.refused for point in wanted)

    if target.talk(job) and points:
        raise click.ClickException("the meter refuses some of these; its firmware may lack them")


def select_points(profile: Profile, references: tuple[str, ...]) -> list[Point]:
    try:
        points = list(dict.fromkeys(point for reference in references for point in profile.select(reference)))
    except ValueError as error:
        raise InputError(str(error)) from None
    for point in points:
        if not point.readable:
            raise InputError(f"{point.name} can only be written; leave it out")
    return points


def _outcome(meter: Meter, point: Point) -> tuple[values.Value, str]:
    """The value, and what is wrong with it. Nothing here is stale: it has only just been read."""
    sample = meter.state.sample(point)
    if point in meter.state.refused:
        return None, "refused"
    if sample.quality is Quality.BAD:
        return None, "bad"
    return sample.value, Quality.UNCERTAIN.value if point in meter.state.alarms.uncertain else ""


def _print_table(meter: Meter, points: list[Point]) -> None:
    rows = []
    for point in points:
        value, fault = _outcome(meter, point)
        rows.append(
            (
                point.register or "-",
                point.name,
                shown(value) if not fault else f"({fault})" if value is None else f"{shown(value)} ({fault})",
                meter.state.unit(point) or "",
            )
        )
    print_table(("register", "name", "value", "unit"), rows)
    if active := meter.state.alarms.active:
        click.echo(f"The meter has alarms: {', '.join(active)}", err=True)


def _print_json(meter: Meter, points: list[Point]) -> None:
    outcomes = {point.name: _outcome(meter, point) for point in points}
    document = {
        "values": {name: value for name, (value, _) in outcomes.items()},
        "units": {point.name: unit for point in points if (unit := meter.state.unit(point))},
        "quality": {name: fault.replace("refused", "bad") for name, (_, fault) in outcomes.items() if fault},
    }
    click.echo(json.dumps(document, indent=2))
