"""`wellgate map`: the addresses that a PLC's programmer needs."""

import io
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from gateway import register_map
from gateway.cli.common import print_table, shown, site_argument
from gateway.config.listeners import ModbusSettings
from gateway.config.load import load_site
from gateway.config.site import Device
from gateway.outputs.modbus.listing import list_unit
from gateway.profiles.points import Type
from gateway.store.records_csv import csv_lines

_COLUMNS = (
    "unit",
    "address",
    "plc_address",
    "type",
    "length",
    "word_order",
    "name",
    "unit_of_measure",
    "access",
)
_KEY = (
    "address: as sent over Modbus TCP. plc_address: the same, counted from 400001. "
    "register: in the meter's manual.\n"
)
_MOST_SLOTS = max(slots.count for slots in register_map.SLOTS.values())


@click.command("map")
@site_argument
@click.option("--device", "-d", "name", help="Only this device.")
@click.option(
    "--format", "format_", type=click.Choice(["table", "csv"], case_sensitive=False), default="table"
)
@click.option(
    "--slots",
    type=click.IntRange(0, _MOST_SLOTS),
    default=1,
    show_default=True,
    help="How many record slots of each archive to list.",
)
@click.option(
    "--live", is_flag=True, help="The short list: the summary block, the status block and the live points."
)
def map_(site_file: Path, name: str | None, format_: str, slots: int, live: bool) -> None:
    """Print the Modbus TCP addresses of each device, as each listener serves them."""
    site = load_site(site_file, secrets=False)
    devices = site.devices if name is None else [site.device(name)]
    if not site.modbus:
        click.echo(
            "warning: the site has no [[modbus]] table; this is what an empty one would serve", err=True
        )
    units = [(listener, device) for listener in site.modbus or [ModbusSettings()] for device in devices]
    if format_ == "csv":
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        sys.stdout.writelines(csv_lines(lambda: (row for unit in units for row in _rows(*unit, slots, live))))
        return
    click.echo(_KEY)
    for listener, device in units:
        click.echo(f"{listener.listen}, unit {device.unit}: {device.name} ({device.profile.name})")
        columns = (*_COLUMNS[:3], "register", *_COLUMNS[3:], "description")
        print_table(
            columns, ([shown(row[key]) for key in columns] for row in _rows(listener, device, slots, live))
        )
        click.echo()


def _rows(
    listener: ModbusSettings, device: Device, slots: int, live: bool
) -> Iterator[dict[str, str | int | None]]:
    for entry in list_unit(device, slots, live=live):
        access = "/".join(["read"] * entry.readable + ["write"] * (entry.writable and listener.writes))
        if not access:
            continue
        address = entry.address - listener.zero_based
        # The six-digit form counts from 1, and its first digit is the table: 0 coils, 4 holding registers.
        plc_address = f"{0 if entry.type == Type.BOOL else 4}{address + 1:05}"
        order = listener.word_order if entry.wide else None
        cells = (
            device.unit,
            address,
            plc_address,
            entry.type,
            entry.length,
            order,
            entry.name,
            entry.unit or None,
            access,
        )
        yield {
            "listener": str(listener.listen),
            "device": device.name,
            **dict(zip(_COLUMNS, cells, strict=True)),
            "section": entry.section,
            "register": entry.register,
            "description": entry.description,
        }
