"""Choosing stored records by device and time, for `export`, `resend` and `redecode`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Self

import click

from gateway.config.load import load_site
from gateway.config.site import Site
from gateway.inputs.errors import InputError, quote
from gateway.profiles.dialect import ARCHIVES
from gateway.store import Reader
from gateway.store.records import Configuration, Finding, Gap, Write

TOPICS = (*ARCHIVES, Gap.topic, Write.topic, Finding.topic, Configuration.topic)


def selection_options(command: Callable[..., None]) -> Callable[..., None]:
    in_zone = "As 2024-03-05 or 2024-03-05T14:00, in the device's zone; or with Z or an offset."
    for option in (
        click.option("--until", "--to", metavar="TIME", help="Up to this time, but not including it."),
        click.option("--since", "--from", metavar="TIME", help=f"From this time on. {in_zone}"),
        click.option("--device", "devices", metavar="NAME", multiple=True, help="Repeat it. Default: all."),
    ):
        command = option(command)
    return command


@dataclass(frozen=True, slots=True)
class Selection:
    site: Site
    devices: tuple[str, ...]
    since: datetime | None
    until: datetime | None

    @classmethod
    def of(cls, site_file: Path, devices: tuple[str, ...], since: str | None, until: str | None) -> Self:
        site = load_site(site_file, secrets=False)
        names = tuple(dict.fromkeys(devices or (device.name for device in site.devices)))
        selection = cls(site, names, _parse("--since", since), _parse("--until", until))
        for _, start, end in selection.ranges():
            if start is not None and end is not None and start >= end:
                raise InputError("--until must be later than --since; for one whole day, give the next day")
        return selection

    def check_devices(self, reader: Reader) -> None:
        """A device that has left the site file still has its records."""
        for name in self.devices:
            if not reader.has(name):
                self.site.device(name)

    def ranges(self) -> Iterator[tuple[str, float | None, float | None]]:
        """Each device, with the range in UTC seconds."""
        zones = {device.name: device.zone for device in self.site.devices}
        for name in self.devices:
            zone = zones.get(name, self.site.devices[0].zone)
            yield name, _seconds(self.since, zone), _seconds(self.until, zone)


def check_output(output: Path, site: Site) -> None:
    target = output.resolve()
    if target == site.path.resolve() or target.name.startswith(("wellgate.db", "wellgate.lock")):
        raise InputError(f"--output: {output} is one of the gateway's own files; choose another name")


def _parse(option: str, text: str | None) -> datetime | None:
    try:
        return None if text is None else datetime.fromisoformat(text.strip().upper())
    except ValueError:
        forms = "2024-03-05, 2024-03-05T14:00 or 2024-03-05T20:00Z"
        raise InputError(f"{option}: {quote(text)} is not a time; write it as {forms}") from None


def _seconds(moment: datetime | None, zone: tzinfo) -> float | None:
    return None if moment is None else moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
