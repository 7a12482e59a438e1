"""`wellgate set-composition`: write a whole gas analysis to a meter that takes it only whole."""

import asyncio

import click

from gateway.cli.changing import assignments, change, propose_points, write_points, yes_option
from gateway.cli.common import shown
from gateway.cli.target import Target, target_options
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.field.writes.guards import whole_in_use
from gateway.field.writes.sender import Sender
from gateway.inputs.errors import InputError, quote, suggest
from gateway.inputs.files import decimal_number
from gateway.profiles import composition, values
from gateway.profiles.points import Point
from gateway.profiles.writing import Changes

_LOOK_AGAIN, _LONGEST_WAIT = 5.0, 180.0


@click.command("set-composition")
@target_options
@click.argument("parts", metavar="COMPONENT=SHARE...", nargs=-1, required=True)
@click.option("--well", type=click.IntRange(1), default=1, show_default=True, help="Whose composition.")
@click.option("--wait", is_flag=True, help="Stay until the meter has taken or rejected it: about 70 s.")
@yes_option
def set_composition(target: Target, parts: tuple[str, ...], well: int, wait: bool, yes: bool) -> None:
    """Write a Hawk's gas composition, as mole fractions or mole percent. A component left out is zero."""
    device = target.device
    gases = composition.compositions(device.profile, device.dialect)
    if not gases:
        raise InputError(f"{device.profile.name} has no composition to write as a set; see `wellgate write`")
    if well > len(gases):
        raise InputError(f"--well: {device.profile.name} has wells 1 to {len(gases)}")
    gas, shares = gases[well - 1], _shares(parts, device.dialect.composition)
    given = composition.whole_of(shares)
    if given is None:
        raise InputError(f"the parts add up to {sum(shares):.5g}; they must be within 2% of 1, or of 100")

    async def propose(sender: Sender) -> Changes:
        whole = await whole_in_use(sender.meter, gas)
        click.echo(f"in {composition.UNITS[whole]}, adding up to {sum(shares) * whole / given:.5g}")
        scaled = zip(gas.parts, (share * whole / given for share in shares), strict=True)
        return await propose_points(sender, {point: values.encode(point, share) for point, share in scaled})

    async def carry_out(sender: Sender, changes: Changes) -> None:
        await write_points(sender, changes)
        if gas.flag:
            await _report(sender.meter, gas.flag, _LONGEST_WAIT if wait else 0)

    change(target, propose, carry_out, yes=yes)


def _shares(parts: tuple[str, ...], components: tuple[str, ...]) -> list[float]:
    given: dict[str, float] = {}
    for name, text in assignments(parts):
        component = name.strip().lower()
        if component not in components:
            raise InputError(f"no component {quote(name)}; {suggest(component, components)}")
        if component in given:
            raise InputError(f"{component} is given twice; keep one")
        try:
            given[component] = decimal_number(text)
        except ValueError as error:
            raise InputError(f"{component}: {error}") from None
        if given[component] < 0:
            raise InputError(f"{component}: a share cannot be negative")
    return [given.get(component, 0.0) for component in components]


async def _report(meter: Meter, flag: Point, patience: float) -> None:
    loop = asyncio.get_running_loop()
    deadline = loop.time() + patience
    while True:
        raw = (await meter.read([flag], Priority.LIVE)).get(flag)
        number = values.number(flag, raw) if raw else 0
        if not number > 0 or loop.time() >= deadline:
            break
        await asyncio.sleep(_LOOK_AGAIN)
    click.echo(f"{flag.name}: {shown(meter.state.sample(flag).value)}")
    if number < 0:
        raise click.ClickException("the meter rejected the composition, and goes on using the old one")
    if number > 0 and patience:
        raise click.ClickException(f"the meter has not taken the composition after {patience:g} s")
    if number > 0:
        click.echo(f"the meter takes it in about 70 s; check with `wellgate read` of {flag.name}")
