"""`wellgate point-type`: show a PG&E point-type table with its values, or set one of its parameters."""

import time

import click

from gateway.cli.changing import change, propose_points, who, write_points, yes_option
from gateway.cli.common import print_table, shown
from gateway.cli.target import Target, target_options
from gateway.field.meter.meter import Meter
from gateway.field.point_types import read_parameters, read_values, steps_to_set
from gateway.field.writes.sender import Sender
from gateway.inputs.errors import InputError, quote, suggest
from gateway.profiles.new_values import parse_value
from gateway.profiles.point_types import Kind, Parameter, PointType, find_point_type, point_types
from gateway.profiles.points import Format
from gateway.profiles.values import Value, number
from gateway.profiles.writing import check_writable
from gateway.state.live import Quality
from gateway.store.records import Write

_NAMED = (Format.ENUM, Format.BITS)


@click.command("point-type")
@target_options
@click.argument("table", required=False)
@click.option("--all", "everything", is_flag=True, help="The spare parameters too.")
@click.option("--set", "setting", metavar="PARAMETER=VALUE", help="Set one, by its number or its name.")
@yes_option
def point_type(target: Target, table: str | None, everything: bool, setting: str | None, yes: bool) -> None:
    """Show a PG&E point-type TABLE, by number or name, with its values. With no TABLE, list them."""
    profile = target.device.profile
    if table is None and setting is None:
        rows = [(each.table, each.name, each.number, each.description) for each in point_types(profile)]
        print_table(("table", "name", "point type", "description"), rows)
    elif table is None or (setting is not None and "=" not in setting):
        raise click.UsageError("name a table and a value, as in: pid_flow_rate --set 14=2.5")
    elif setting is None:
        chosen = find_point_type(profile, table)
        target.talk(lambda meter: _show(meter, chosen, everything))
    else:
        setter = _Setter(find_point_type(profile, table), *setting.split("=", 1))
        change(target, setter.propose, setter.carry_out, yes=yes)


async def _show(meter: Meter, table: PointType, everything: bool) -> None:
    parameters = [each for each in await read_parameters(meter, table) if each.name or everything]
    raws = await read_values(meter, parameters)
    rows = [
        (
            each.number,
            "?" if each.kind is None else each.kind.name,
            each.length,
            each.register,
            "rw" if each.writable else "r",
            each.name or "(spare)",
            (meter.state.unit(each.point) or "") if each.point else "",
            _cell(meter, each, raws.get(each)),
        )
        for each in parameters
    ]
    click.echo(f"table {table.table}, {table.name}: point type {table.number}")
    print_table(("parameter", "type", "length", "register", "access", "name", "unit", "value"), rows)


def _value(meter: Meter, parameter: Parameter, raw: bytes | None) -> Value:
    """Of a parameter with registers of its own."""
    try:
        return None if raw is None else parameter.decode(raw, meter.device.dialect)
    except ValueError:
        return None


def _cell(meter: Meter, parameter: Parameter, raw: bytes | None) -> str:
    if raw is None:
        return "(not readable)" if parameter.name else ""
    if (point := parameter.point) is None:
        value = _value(meter, parameter, raw)
        return f"(bad: {raw.hex(' ')})" if value is None else shown(value)
    sample = meter.state.sample(point)
    if sample.quality is Quality.BAD:
        return "(bad)"
    return (
        f"{number(point, raw):.10g}: {shown(sample.value)}" if point.format in _NAMED else shown(sample.value)
    )


class _Setter:
    def __init__(self, table: PointType, reference: str, text: str) -> None:
        self._table = table
        self._reference = reference.strip().lower()
        self._text = text

    async def propose(self, sender: Sender) -> tuple[Parameter, bytes]:
        meter, device = sender.meter, sender.meter.device
        parameter = self._find(await read_parameters(meter, self._table))
        try:
            if point := parameter.point:
                check_writable(point, device.profile, device.addressing)
            raw = parse_value(point, self._text) if point else parameter.encode(self._text, device.dialect)
        except ValueError as error:
            raise InputError(str(error)) from None
        if point:
            await propose_points(sender, {point: raw})
        else:
            write = await self._entry(meter, parameter, raw)
            row = (parameter.register, parameter.name, shown(write.old), shown(write.new))
            print_table(("register", "name", "old", "new"), [row])
        return parameter, raw

    async def carry_out(self, sender: Sender, proposal: tuple[Parameter, bytes]) -> None:
        meter, (parameter, raw) = sender.meter, proposal
        if parameter.point:
            await write_points(sender, {parameter.point: raw})
            return
        write = await self._entry(meter, parameter, raw)
        try:
            await sender.send(steps_to_set(meter, parameter, raw, write))
        except ValueError as error:
            raise InputError(str(error)) from None
        click.echo("confirmed by the meter")
        held = (await self._entry(meter, parameter, raw)).old
        if held != write.new and parameter.kind is not Kind.TM:
            click.echo(f"{parameter.name}: the meter now holds {shown(held)}")

    async def _entry(self, meter: Meter, parameter: Parameter, raw: bytes) -> Write:
        held = (await read_values(meter, [parameter])).get(parameter)
        old, new = _value(meter, parameter, held), _value(meter, parameter, raw)
        return Write(meter.device.name, time.time(), who(), f"{self._table.name}.{parameter.name}", old, new)

    def _find(self, parameters: list[Parameter]) -> Parameter:
        fitting = [p for p in parameters if self._reference and self._reference in (str(p.number), p.name)]
        if not fitting:
            hint = suggest(self._reference, (each.name for each in parameters if each.name))
            hint = f"they run from 0 to {len(parameters) - 1}" if self._reference.isdigit() else hint
            raise InputError(f"{self._table.name} has no parameter {quote(self._reference)}; {hint}")
        if len({each.register for each in fitting}) > 1:
            numbers = " or ".join(str(each.number) for each in fitting)
            raise InputError(f"{self._reference} could be parameter {numbers}; give its number")
        parameter = next((each for each in fitting if each.writable), fitting[0])
        if not parameter.writable or not (parameter.point or parameter.shape):
            what = f"({parameter.name}) is read-only" if parameter.name else "is a spare"
            raise InputError(f"parameter {parameter.number} {what}; choose one that is shown as rw")
        return parameter
