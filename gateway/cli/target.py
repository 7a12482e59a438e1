"""How a one-meter command is told which meter: a site file and a device, or a port and a profile."""

import asyncio
import functools
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import click

from gateway.cli.common import print_frame, start_logging, trace_option
from gateway.config.line import LineSettings
from gateway.config.load import build_site, load_site
from gateway.config.site import Device, Site
from gateway.field.meter.identity import Mismatch
from gateway.field.meter.meter import Meter
from gateway.field.meter.session import open_meter
from gateway.inputs.errors import InputError
from gateway.inputs.ports import existing_ports, port_mistake
from gateway.profiles.loader import builtin_names, load_profile
from gateway.wire.errors import LinkDown, PortBusy, Silence

_T = TypeVar("_T")
_LINE_KEYS = ("baud", "format", "framing", "timeout", "echo", "duty_cycle")
_OPTIONS = (
    click.argument("where", metavar="SITE.toml|PORT"),
    click.option("--device", "-d", help="The device in the site file; not needed when it has only one."),
    click.option("--profile", help="With a port: the meter's profile."),
    click.option("--address", type=int, help="With a port: the meter's address.  [default: 1]"),
    click.option("--rp16", type=int, help="With a port: how the meter is set.  [default: 0]"),
    click.option("--baud", type=int, help="With a port.  [default: 9600]"),
    click.option("--format", help="With a port.  [default: 8N1]"),
    click.option("--framing", help="With a port: rtu, ascii or tcp.  [default: the profile's usual]"),
    click.option("--timeout", type=float, help="With a port: seconds.  [default: 1]"),
    click.option("--echo", is_flag=True, default=None, help="With a port: the adapter hears itself."),
    click.option("--radio-group", type=int, help="With a port: the radio group to wake."),
    click.option("--duty-cycle", type=float, help="With a port: seconds to wake it for.  [default: 4]"),
    click.option("--timezone", help="With a port: the zone of the meter's clock.  [default: UTC]"),
    trace_option,
)
_KEYS = (*_LINE_KEYS, "profile", "address", "rp16", "radio_group", "timezone")


@dataclass(frozen=True, slots=True)
class Target:
    """The one meter that a command talks to."""

    device: Device
    site: Site | None
    """None when the meter was given by its port."""
    trace: bool
    zone_known: bool

    def talk(self, job: Callable[[Meter], Awaitable[_T]]) -> _T:
        """Open the port, identify the meter, do the job, and close the port."""

        async def session() -> _T:
            async with open_meter(self.device, self.site, print_frame if self.trace else None) as meter:
                return await job(meter)

        start_logging(logging.WARNING)
        try:
            return asyncio.run(session())
        except PortBusy as error:
            raise click.ClickException(
                f"{error}; stop it first, or read through it with `wellgate peek`"
            ) from None
        except LinkDown as error:
            raise click.ClickException(f"{error}; {port_cure(error, self.device.line)}") from None
        except Mismatch as error:
            raise click.ClickException(f"{error}; {error.cure}") from None
        except Silence as error:
            cure = "check the wiring and the line's settings, or find them with `wellgate probe`"
            raise click.ClickException(f"address {self.device.address}: {error}; {cure}") from None


def port_cure(error: LinkDown, line: LineSettings) -> str:
    """What to do about a port that cannot be opened."""
    if isinstance(error, PortBusy):
        return "stop it first: two masters cannot share a line"
    if line.server:
        return "check the terminal server's address and port, and the network"
    if mistake := port_mistake(line.port):
        return f"{line.port} {mistake}\n{existing_ports()}"
    return f"check the port's name, the cable, and this user's right to the port\n{existing_ports()}"


def target_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the argument and options that name a meter. They reach the command as one Target, first."""

    @functools.wraps(command)
    def with_target(where: str, device: str | None, trace: bool, **options: Any) -> None:
        given = {key: value for key in _KEYS if (value := options.pop(key)) is not None}
        if not is_site_file(where):
            return command(Target(_from_port(where, given), None, trace, "timezone" in given), **options)
        if given:
            option = next(iter(given)).replace("_", "-")
            raise click.UsageError(f"--{option} goes with a port; with a site file, set it there")
        site = load_site(where, secrets=False)
        return command(Target(choose_device(site, device), site, trace, True), **options)

    return functools.reduce(lambda function, option: option(function), reversed(_OPTIONS), with_target)


def is_site_file(where: str) -> bool:
    """As against a port or a host. A missing .toml file counts, so that the error is about that file."""
    return where.lower().endswith(".toml") or Path(where).is_file()


def choose_device(site: Site, name: str | None) -> Device:
    if name is None and len(site.devices) > 1:
        raise click.UsageError(f"add --device with one of: {', '.join(d.name for d in site.devices)}")
    return site.devices[0] if name is None else site.device(name)


def _from_port(port: str, given: dict[str, Any]) -> Device:
    if "profile" not in given:
        raise click.UsageError(f"with a port, add --profile with one of: {', '.join(builtin_names())}")
    line = {"name": "line", "port": port, "framing": load_profile(given["profile"]).dialect.framings[0]}
    line |= {key: value for key, value in given.items() if key in _LINE_KEYS}
    device = {"name": "meter", "address": 1} | {key: v for key, v in given.items() if key not in _LINE_KEYS}
    try:
        document = {"site": "site", "timezone": "UTC", "line": [line], "device": [device]}
        return build_site(document, Path("options")).devices[0]
    except InputError as error:
        text = str(error).replace("options: line['line'].", "--").replace("options: device['meter'].", "--")
        raise InputError(text.replace("options: line['line']: ", "--")) from None
