"""Loading a site file, with the checks that take more than one table."""

import functools
import itertools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gateway.config.devices import DeviceResolver, blamed
from gateway.config.fields import Origin
from gateway.config.hosts import Host, HostSettings
from gateway.config.line import LineSettings
from gateway.config.models import DeviceTable, SiteFile
from gateway.config.published import unknown_points
from gateway.config.sharing import host_clashes, with_hosts
from gateway.config.site import Device, Site
from gateway.inputs.endpoints import Endpoint
from gateway.inputs.errors import InputError, quote, suggest, validate
from gateway.inputs.files import read_toml
from gateway.profiles.loader import load_profile
from gateway.profiles.profile import Profile

_EVERY_INTERFACE = ("0.0.0.0", "::")


def load_site(path: str | os.PathLike[str], *, secrets: bool = True) -> Site:
    """Read and check a site file. Raises InputError, with one line for each mistake.

    With `secrets=False` the passwords and key files need not be at hand; such a site is not for running.
    """
    return build_site(read_toml(Path(path)), Path(path), secrets=secrets)


def build_site(document: Mapping[str, Any], path: Path, *, secrets: bool = True) -> Site:
    """As `load_site`, from tables already parsed. `path` names them, and anchors relative paths."""
    file = validate(SiteFile, document, f"{path}: ", Origin(path.parent, secrets))
    profiles = functools.cache(lambda reference: load_profile(reference, path.parent))
    hosts, devices, mistakes = [], [], []
    for settings in file.host:
        try:
            hosts.append(_host(settings, file, path))
        except InputError as error:
            mistakes.append(str(error))
    for table in file.device:
        try:
            devices.append(with_hosts(_device(table, file, path, profiles), hosts))
        except InputError as error:
            mistakes.append(str(error))
    clashes = [
        *_line_clashes(file),
        *_device_clashes(devices),
        *_radio_clashes(devices),
        *host_clashes(hosts, file.line, devices),
        *_listener_clashes(file),
        *unknown_points("mqtt", file.mqtt, [] if mistakes else devices),
        *unknown_points("sparkplug", file.sparkplug, [] if mistakes else devices),
    ]
    if not file.device:
        clashes.append("device: the site has no meter; add a [[device]] table")
    if mistakes := mistakes + [f"{path}: {clash}" for clash in clashes]:
        raise InputError("\n".join(mistakes))
    return Site(
        name=file.site,
        path=path,
        data_dir=file.data_dir,
        max_store_bytes=int(file.max_store_mb * 2**20),
        keep_days=file.keep_days,
        lines=file.line,
        devices=tuple(devices),
        hosts=tuple(hosts),
        modbus=file.modbus,
        mqtt=file.mqtt,
        sparkplug=file.sparkplug,
        web=file.web,
    )


def _device(table: DeviceTable, file: SiteFile, path: Path, profiles: Callable[[str], Profile]) -> Device:
    place = f"{path}: device[{quote(table.name)}]"
    with blamed(f"{place}.line"):
        line = _line_of(table, {line.name: line for line in file.line})
    with blamed(f"{place}.profile"):
        profile = profiles(table.profile)
    return DeviceResolver(table, profile, place, path.parent).resolve(line, file.timezone)


def _host(settings: HostSettings, file: SiteFile, path: Path) -> Host:
    place = f"{path}: host[{quote(settings.name)}]"
    with blamed(f"{place}.line"):
        line = _line_of(settings, {line.name: line for line in file.line})
    return Host.of(settings, line, place)


def _line_of(table: DeviceTable | HostSettings, lines: Mapping[str, LineSettings]) -> LineSettings:
    if not lines:
        raise ValueError("the site has no line; add a [[line]] table")
    if table.line is None and len(lines) == 1:
        return next(iter(lines.values()))
    if table.line is None or table.line not in lines:
        wrong = "this key is required" if table.line is None else f"no line {quote(table.line)}"
        raise ValueError(f"{wrong}; {suggest(table.line or '', lines)}")
    return lines[table.line]


def _line_clashes(file: SiteFile) -> list[str]:
    clashes = []
    for first, second in itertools.combinations(file.line, 2):
        place = f"line[{second.name!r}]"
        if first.name == second.name:
            clashes.append(f"{place}.name: two lines have this name; rename one")
        elif first.port == second.port:
            clashes.append(
                f"{place}.port: line {first.name!r} has this port too; put their meters on one line"
            )
    return clashes


def _device_clashes(devices: list[Device]) -> list[str]:
    clashes = {}
    units = {device.unit for device in devices}
    free = next((unit for unit in range(1, 256) if unit not in units), 0)
    for first, second in itertools.combinations(devices, 2):
        groups = {first.radio_group, second.radio_group}
        if first.name == second.name:
            clash = "name: two devices have this name; rename one"
        elif (
            first.line is second.line
            and first.address == second.address
            and (len(groups) == 1 or None in groups)
        ):
            clash = (
                f"address: {first.name!r} has address {first.address} on line {first.line.name!r} too "
                "(and with it the same default unit); only meters in different radio groups can share one"
            )
        elif first.unit == second.unit:
            clash = f"unit: {first.name!r} is unit {first.unit} too; give one another, such as unit = {free}"
        else:
            continue
        clashes[second.name] = f"device[{second.name!r}].{clash}"
    return list(clashes.values())


def _radio_clashes(devices: list[Device]) -> list[str]:
    """Every meter on a line acts on a broadcast, and one address lower it would rewrite its group."""
    clashes = {}
    for caller in (device for device in devices if device.radio_group):
        for other in (d for d in devices if d.line is caller.line and d.dialect.radio_groups):
            if other.addressing.radio_select != caller.addressing.radio_select:
                clashes[caller.line.name] = (
                    f"device[{caller.name!r}].radio_group: {other.name!r} numbers its registers differently, "
                    "so the wake-up broadcast would write to its settings; give both the same base bias"
                )
    return list(clashes.values())


def _listener_clashes(file: SiteFile) -> list[str]:
    listeners = [(f"modbus[{number}]", table.listen) for number, table in enumerate(file.modbus, 1)]
    listeners += [(f"host[{table.name!r}]", table.listen) for table in file.host if table.listen]
    if file.web:
        listeners.append(("web", file.web.listen))
    return [
        f"{name}.listen: {other} listens on port {listen.port} too; choose another port"
        for (other, taken), (name, listen) in itertools.combinations(listeners, 2)
        if _overlap(taken, listen)
    ]


def _overlap(one: Endpoint, other: Endpoint) -> bool:
    same_family = (":" in one.host) == (":" in other.host)
    everywhere = one.host in _EVERY_INTERFACE or other.host in _EVERY_INTERFACE
    return one.port == other.port and (one.host == other.host or (same_family and everywhere))
