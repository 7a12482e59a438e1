"""What the commands that change a meter share: typed values, the question, and the journal."""

import contextlib
import getpass
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import click

from gateway.cli.common import print_table, shown
from gateway.cli.target import Target
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.field.writes.entries import meaning
from gateway.field.writes.sender import Sender
from gateway.inputs.errors import InputError, quote
from gateway.profiles import values
from gateway.profiles.writing import Changes
from gateway.store import StoreError, open_writer
from gateway.store.journal import Journal
from gateway.store.records import Write

_T = TypeVar("_T")

yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")


def who() -> str:
    with contextlib.suppress(KeyError, OSError):  # A container's user may have no name.
        return f"command line {getpass.getuser()}"
    return "command line"


def change(
    target: Target,
    propose: Callable[[Sender], Awaitable[_T]],
    carry_out: Callable[[Sender, _T], Awaitable[None]],
    *,
    yes: bool,
) -> None:
    """Show what would be done, ask, and do it. The port is not held while the question waits."""

    async def keep(write: Write) -> None:
        try:
            if target.site:
                with open_writer(target.site.data_dir) as writer:
                    writer.journal(write)
        except InputError as error:
            raise StoreError(str(error)) from None

    async def first(meter: Meter) -> _T:
        sender = Sender(meter, Journal(keep))
        proposal = await propose(sender)
        if yes:
            await carry_out(sender, proposal)
        return proposal

    proposal = target.talk(first)
    if yes:
        return
    if not click.confirm(f"Write to the meter at address {target.device.address}?"):
        raise click.ClickException("nothing was written")
    target.talk(lambda meter: carry_out(Sender(meter, Journal(keep)), proposal))


async def propose_points(sender: Sender, changes: Changes) -> Changes:
    """Check the changes, and show old and new."""
    meter = sender.meter
    units = (meter.device.profile.points[name] for point in changes for name in values.unit_points(point))
    old = await meter.read([*units, *(point for point in changes if point.readable)], Priority.LIVE)
    await sender.check(who(), changes)
    rows = [
        (
            point.register,
            point.name,
            shown(meaning(meter.state, point, old[point]) if point in old else None),
            shown(meaning(meter.state, point, raw)),
            meter.state.unit(point) or "",
        )
        for point, raw in changes.items()
    ]
    print_table(("register", "name", "old", "new", "unit"), rows)
    return changes


async def write_points(sender: Sender, changes: Changes) -> None:
    await sender.meter.read((point for point in changes if point.readable), Priority.LIVE)
    steps = await sender.write(who(), changes)
    click.echo("confirmed by the meter")
    for step in steps:
        for name, remark in step.remarks.items():
            click.echo(f"{name}: {shown(remark)}")


def assignments(arguments: Iterable[str]) -> list[tuple[str, str]]:
    """From NAME=VALUE, or NAME VALUE, any number of times."""
    pairs, rest = [], iter(arguments)
    for argument in rest:
        if argument.startswith("-"):
            raise click.NoSuchOption(argument)
        name, equals, value = argument.partition("=")
        if (given := value if equals else next(rest, None)) is None:
            raise InputError(f"{quote(name)} has no value; write it as in {name}=1.5")
        pairs.append((name, given))
    return pairs
