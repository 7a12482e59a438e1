"""What hosts mean for the rest of a site: who reads each event queue, and what cannot be shared."""

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gateway.config.hosts import Host
from gateway.config.line import LineSettings
from gateway.config.site import Device


def with_hosts(device: Device, hosts: Sequence[Host]) -> Device:
    """The device, knowing which hosts collect from its event queue."""
    names = tuple(host.name for host in hosts if host.line is device.line)
    return replace(device, event_hosts=names) if names and device.event_queue else device


def host_clashes(
    hosts: Sequence[Host], lines: Sequence[LineSettings], devices: Sequence[Device]
) -> Iterator[str]:
    for first, second in itertools.combinations(hosts, 2):
        if first.name == second.name:
            yield f"host[{second.name!r}].name: two hosts have this name; rename one"
    ports = {_real(line.port): f"line {line.name!r}" for line in lines}
    for host in hosts:
        place = f"host[{host.name!r}]"
        if host.port:
            if other := ports.get(_real(host.port.port)):
                yield f"{place}.port: {other} has this port too; a host needs a port of its own"
            ports[_real(host.port.port)] = f"host {host.name!r}"
        for device in devices:
            if device.line is host.line and device.radio_group:
                yield (
                    f"{place}.line: {device.name!r} is in a radio group, so a host cannot share its line: "
                    "each side's broadcasts would put the other's meters to sleep, and waking a group takes "
                    "longer than a host waits; give the meters in radio groups a line of their own"
                )
                break
    for device in devices:
        if device.served_hosts and (reason := _why_not_served(device)):
            yield (
                f"device[{device.name!r}].acknowledge_events: host {device.served_hosts[0]!r} cannot be "
                f"given an event queue of its own: {reason}, or set acknowledge_events = false"
            )


def _why_not_served(device: Device) -> str | None:
    log = device.event_queue
    assert log
    count = device.profile.points.get(log.position_point or "")
    if count is None or not device.addressing.reaches(count.bank, count.register):
        return (
            f"{device.profile.name} does not say which register counts the waiting events; "
            "name it in events.position_point"
        )
    return None


def _real(port: str) -> str:
    return port if "://" in port else os.path.realpath(port)
