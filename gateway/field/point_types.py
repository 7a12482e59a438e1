"""Reading a PG&E point type and its parameters' values, and setting one, all through plain registers."""

from collections.abc import Iterable

from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.field.meter.tables import Table, Tables
from gateway.field.writes.sender import Step
from gateway.profiles import point_types
from gateway.profiles.point_types import PARAMETERS, WORDS, Kind, Parameter, PointType
from gateway.profiles.points import Bank
from gateway.store.records import Write
from gateway.wire.errors import Code, Refused


async def read_parameters(meter: Meter, point_type: PointType) -> list[Parameter]:
    """A user can rearrange a table, so it is always taken from the meter."""
    raws = await Tables(meter).read(Table(point_type.first_register), PARAMETERS * WORDS)
    return point_types.parameters([int.from_bytes(raw) for raw in raws], meter.device.profile)


async def read_values(meter: Meter, parameters: Iterable[Parameter]) -> dict[Parameter, bytes]:
    """Raw values. A parameter is left out when it is a spare, cannot be read, or is refused."""
    wanted, tables, reaches = list(parameters), Tables(meter), meter.device.addressing.reaches
    points = (each.point for each in wanted if each.point and each.point.readable)
    raws = await meter.read((p for p in points if reaches(p.bank, p.register)), Priority.LIVE)
    found = {each: raws[each.point] for each in wanted if each.point in raws and each.point}
    for each in wanted:
        try:
            if each.shape:
                found[each] = b"".join(await tables.read(_table(meter, each, each.shape[0]), each.shape[1]))
        except Refused as error:
            if error.code > Code.ILLEGAL_VALUE:
                raise
    return found


def steps_to_set(meter: Meter, parameter: Parameter, raw: bytes, write: Write) -> list[Step]:
    """For text, a TLP or the time. Raises ValueError when the meter cannot take it in one request."""
    assert parameter.shape
    tables, (size, count) = Tables(meter), parameter.shape
    table = _table(meter, parameter, size)
    if count > tables.longest_write(table) or not meter.device.dialect.write_functions:
        raise ValueError(f"{parameter.name} does not fit one write with this device's dialect")
    request = tables.write_request(table, 0, [raw[at : at + size] for at in range(0, len(raw), size)])
    return [Step(request, [write], action=parameter.kind is Kind.TM)]


def _table(meter: Meter, parameter: Parameter, size: int) -> Table:
    """The time lies among the integers, and moves with them."""
    register, bank = parameter.register, Bank.INTEGERS
    moved = meter.device.addressing.base(bank) - bank.first if bank.first <= register <= bank.last else 0
    return Table(register + moved, size)
