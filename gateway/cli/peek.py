"""`wellgate peek`: read the running gateway as a PLC would, through a client that is not ours."""

import logging
import struct
from dataclasses import dataclass

import click
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from gateway import register_map
from gateway.cli.common import print_table, shown
from gateway.cli.read import select_points
from gateway.cli.target import choose_device, is_site_file
from gateway.config.load import load_site
from gateway.config.site import Device
from gateway.inputs.endpoints import Endpoint, parse_endpoint
from gateway.inputs.errors import InputError
from gateway.profiles import values
from gateway.profiles.loader import builtin_names, load_profile
from gateway.profiles.points import Point, Rate, Type
from gateway.profiles.profile import Profile
from gateway.wire.errors import Code, Refused
from gateway.wire.word_order import WordOrder

_STATUSES = ("not yet heard", "online", "offline")
_MEANINGS = {
    Code.ILLEGAL_ADDRESS: "not served",
    Code.NO_RESPONSE: "stale or not yet read",
    Code.UNKNOWN_UNIT: "no such unit",
}
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@click.command("peek")
@click.argument("where", metavar="[SITE.toml|HOST:PORT]", default="127.0.0.1:5020")
@click.argument("points", nargs=-1)
@click.option("--device", "-d", help="The device in the site file.")
@click.option("--unit", "-u", type=click.IntRange(0, 255), help="The unit id.  [default: 1]")
@click.option(
    "--at", type=click.IntRange(0, 65535), help="Show plain registers from this Modbus TCP address."
)
@click.option("--count", type=click.IntRange(1, 125), default=2, show_default=True, help="With --at.")
def peek(
    where: str, points: tuple[str, ...], device: str | None, unit: int | None, at: int | None, count: int
) -> None:
    """Read the running gateway over Modbus TCP, as a PLC would.

    It shows a unit's status, and its live points or the POINTS given. A point is a name, or a register of the
    meter's manual. For a Modbus TCP address, use --at.
    """
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    endpoint, chosen = _locate(where, device, unit)
    client = ModbusTcpClient(endpoint.host, port=endpoint.port, timeout=3, retries=0)
    try:
        if not client.connect():
            raise click.ClickException(f"nothing listens on {endpoint}; is the gateway running?")
        plc = _Plc(client, chosen.unit if chosen else 1 if unit is None else unit)
        click.echo(f"unit {plc.unit} at {endpoint}: {plc.read_status()}")
        if at is not None:
            _print_registers(plc, at, count)
        elif not _print_points(plc, chosen, points):
            raise click.ClickException("some points could not be read")
    except (ModbusException, ConnectionResetError):
        raise click.ClickException(f"{endpoint} did not answer; is this machine in its allow list?") from None
    finally:
        client.close()


def _locate(where: str, name: str | None, unit: int | None) -> tuple[Endpoint, Device | None]:
    if not is_site_file(where):
        try:
            return parse_endpoint(where), None
        except ValueError as error:
            raise InputError(f"{error}, nor a site file") from None
    site = load_site(where, secrets=False)
    if not site.modbus:
        raise InputError(f"{where}: the site has no Modbus TCP listener; add [[modbus]]")
    host, port = site.modbus[0].listen
    by_unit = next((device for device in site.devices if device.unit == unit), None)
    if unit is not None and by_unit is None:
        raise InputError(
            f"{where}: no device is unit {unit}; use one of: {', '.join(str(d.unit) for d in site.devices)}"
        )
    return Endpoint(_LOOPBACK.get(host, host), port), by_unit or choose_device(site, name)


@dataclass(slots=True)
class _Plc:
    client: ModbusTcpClient
    unit: int
    order: WordOrder = WordOrder.ABCD
    shift: int = 0

    def registers(self, address: int, count: int) -> bytes:
        reply = _checked(self.client.read_holding_registers(address, count=count, device_id=self.unit))
        return struct.pack(f">{count}H", *reply.registers)

    def value(self, point: Point) -> values.Value:
        """The meter's own number, as a PLC gets it."""
        at = register_map.addresses(point)
        if point.type is Type.BOOL:
            return _checked(self.client.read_coils(at.start + self.shift, device_id=self.unit)).bits[0]
        raw = self.registers(at.start + self.shift, len(at))
        if point.type.textual:
            return values.text(point, raw)
        number = values.number(point, self.order.arrange(raw) if point.type.wide else raw)
        return values.shortest(number) if point.type is Type.FLOAT else number

    def read_status(self) -> str:
        """Its check value also tells the listener's word order, and whether it is zero-based."""
        block, check = register_map.STATUS_BLOCK, struct.pack(">f", register_map.CHECK_VALUE)
        try:
            data = self.registers(block.start, len(block))
        except Refused as error:
            if error.code != Code.ILLEGAL_ADDRESS:
                raise
            self.shift, data = -1, self.registers(block.start - 1, len(block))
        status, age, polls, flags = struct.unpack_from(">4H", data)
        orders = [order for order in WordOrder if order.arrange(data[8:]) == check]
        if not orders or status >= len(_STATUSES):
            raise click.ClickException("the server there is not a Wellgate gateway; check the port")
        self.order = orders[0]
        heard = f", last reply {age} s ago, {polls} polls" if status else ""
        listener = f"word order {self.order}{', zero-based' if self.shift else ''}"
        return f"{_STATUSES[status]}{heard}, flags {flags}; {listener}"

    def profile(self) -> Profile:
        reply = _checked(self.client.read_device_information(read_code=1, device_id=self.unit))
        name = getattr(reply, "information", {}).get(1, b"").decode("ascii", "replace")
        if name not in builtin_names():
            raise InputError(
                f"unit {self.unit} has the profile {name!r}; give the site file in place of HOST:PORT"
            )
        return load_profile(name)


def _checked(reply: ModbusPDU) -> ModbusPDU:
    if reply.isError():
        code = reply.exception_code
        meaning = next((text for known, text in _MEANINGS.items() if known == code), "refused")
        raise Refused(code, f"exception {code}: {meaning}")
    return reply


def _print_points(plc: _Plc, device: Device | None, references: tuple[str, ...]) -> bool:
    profile = device.profile if device else plc.profile()
    rates = device.points if device else {point: point.rate for point in profile.points.values()}
    rows, whole = [], True
    for point in select_points(profile, references) or [p for p, rate in rates.items() if rate is Rate.LIVE]:
        try:
            value = shown(plc.value(point))
        except Refused as error:
            if error.code == Code.ILLEGAL_ADDRESS and not references:
                continue
            value, whole = f"({error})", False
        rows.append(
            (
                point.register if point.bank.numbered else "-",
                register_map.addresses(point).start + plc.shift,
                point.type,
                point.name,
                value,
            )
        )
    print_table(("register", "address", "type", "name", "value"), rows)
    return whole


def _print_registers(plc: _Plc, first: int, count: int) -> None:
    data, rows = plc.registers(first, count), []
    for index in range(count):
        word, pair = data[2 * index : 2 * index + 2], data[2 * index : 2 * index + 4]
        starts_pair = index % 2 == 0 and len(pair) == 4
        number = values.shortest(struct.unpack(">f", plc.order.arrange(pair))[0]) if starts_pair else ""
        rows.append(
            (
                first + index,
                word.hex().upper(),
                int.from_bytes(word),
                int.from_bytes(word, signed=True),
                number,
            )
        )
    print_table(("address", "hex", "unsigned", "signed", "float"), rows)
