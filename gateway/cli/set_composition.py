"""`wellgate set-composition`: write a whole gas analysis to a meter that takes it only whole."""

import asyncio
import re
from pathlib import Path

import click

from gateway.cli.changing import assignments, change, propose_points, write_points, yes_option
from gateway.cli.common import shown
from gateway.cli.target import Target, target_options
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.field.writes.guards import whole_in_use
from gateway.field.writes.sender import Sender
from gateway.inputs.errors import InputError, quote, suggest
from gateway.inputs.gas_analysis import Analysis, read_analysis
from gateway.profiles import composition, values
from gateway.profiles.points import Point
from gateway.profiles.writing import Changes

_LOOK_AGAIN, _LONGEST_WAIT = 5.0, 180.0


def _portions(_context: click.Context, _option: click.Parameter, text: str) -> list[float]:
    parts = re.split(r"\s*[/:,-]\s*", text.strip())
    numbers = [float(part) for part in parts if re.fullmatch(r"\d{1,3}(\.\d+)?", part)]
    if len(numbers) < len(parts) or abs(sum(numbers) - 100) > 0.01:
        raise click.BadParameter("give percentages that add up to 100, as in 60/30/10")
    return [number / sum(numbers) for number in numbers]


@click.command("set-composition")
@target_options
@click.argument("parts", metavar="LAB.csv|COMPONENT=SHARE...", nargs=-1, required=True)
@click.option("--column", help="With a file: the heading of the column to take, if several could be it.")
@click.option(
    "--plus-split",
    default="100",
    callback=_portions,
    help="How to share out a sum such as C6+, in percent from its lightest component up, as in 60/30/10.  "
    "[default: all to the lightest]",
)
@click.option("--well", type=click.IntRange(1), default=1, show_default=True, help="Whose composition.")
@click.option("--wait", is_flag=True, help="Stay until the meter has taken or rejected it: about 70 s.")
@yes_option
def set_composition(
    target: Target,
    parts: tuple[str, ...],
    column: str | None,
    plus_split: list[float],
    well: int,
    wait: bool,
    yes: bool,
) -> None:
    """Write a Hawk's gas composition, from a lab's CSV file or from the command line.

    Give mole fractions or mole percent. A component left out is zero.
    """
    device = target.device
    gases = composition.compositions(device.profile, device.dialect)
    if not gases:
        raise InputError(f"{device.profile.name} has no composition to write as a set; see `wellgate write`")
    if well > len(gases):
        raise InputError(f"--well: {device.profile.name} has wells 1 to {len(gases)}")
    analysis = Analysis(device.dialect.composition, plus_split)
    if len(parts) == 1 and ("=" not in parts[0] or Path(parts[0]).suffix.lower() == ".csv"):
        read_analysis(Path(parts[0]), analysis, column)
    else:
        _add_typed(parts, analysis)
    for note in analysis.notes:
        click.echo(f"note: {shown(note)}")
    gas, shares = gases[well - 1], list(analysis.shares().values())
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


def _add_typed(parts: tuple[str, ...], analysis: Analysis) -> None:
    for name, text in assignments(parts):
        if analysis.component(name) is None:
            raise InputError(f"no component {quote(name)}; {suggest(name, analysis.components)}")
        if not text.strip():
            raise InputError(f"{name} has no share; give one, as in {name}=0.5")
        try:
            analysis.add(name, text.strip())
        except ValueError as error:
            raise InputError(str(error)) from None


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
