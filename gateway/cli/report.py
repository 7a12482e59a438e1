"""`wellgate report`: one meter's month as a statement and audit package, with the gateway running or not."""

import io
from pathlib import Path

import click

from gateway.cli.common import site_argument
from gateway.cli.selection import check_output
from gateway.config.load import load_site
from gateway.inputs.errors import InputError
from gateway.measurement.month import parse_month
from gateway.measurement.package import write_package
from gateway.store import open_reader


@click.command("report")
@site_argument
@click.option("--device", "name", metavar="NAME", help="Default: the only one.")
@click.option("--month", required=True, metavar="YYYY-MM", help="Its gas days, from the contract hour.")
@click.option(
    "--output", "-o", type=click.Path(dir_okay=False, path_type=Path), help="Default: SITE-DEVICE-MONTH.zip."
)
@click.option("--decimal-comma", is_flag=True, help="CSV for a spreadsheet that writes 1,5: with semicolons.")
def report(site_file: Path, name: str | None, month: str, output: Path | None, decimal_comma: bool) -> None:
    """Write one meter's month as a zip: a statement to print, and the records behind it."""
    site = load_site(site_file, secrets=False)
    if name is None and len(site.devices) != 1:
        raise InputError(f"--device: name one of: {', '.join(device.name for device in site.devices)}")
    device = site.devices[0] if name is None else site.device(name)
    if not {"hourly", "daily"} & device.dialect.logs.keys():
        raise InputError(
            f"--device: {device.name} has no month to report: {device.profile.name} keeps no records"
        )
    try:
        first = parse_month(month)
    except ValueError as error:
        raise InputError(f"--month: {error}") from None
    output = output or Path(f"{site.name}-{device.name}-{first:%Y-%m}.zip")
    check_output(output, site)
    package = io.BytesIO()  # So that a failing store leaves no half of a file.
    with open_reader(site.data_dir) as reader:
        made = write_package(package, reader, site.name, device, first, decimal_comma=decimal_comma)
        shortcomings = made.shortcomings()
    try:
        output.write_bytes(package.getbuffer())
    except OSError as error:
        cure = "check the path and the free space"
        raise InputError(f"cannot write to {output} ({error.strerror}); {cure}") from None
    volumes = " and ".join(f"{total:.3f} {unit}".strip() for unit, total in made.totals("volume").items())
    verdict = "Incomplete" if shortcomings else "Complete"
    click.echo(f"{output}: {verdict}; volume {volumes or 'unknown'}; findings: {len(made.findings)}")
    for reason in shortcomings:
        click.echo(f"warning: {reason}", err=True)
