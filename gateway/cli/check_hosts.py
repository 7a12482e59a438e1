"""What `wellgate check` says of each SCADA host."""

from collections.abc import Iterator

from gateway.config.hosts import Host
from gateway.config.listeners import is_loopback
from gateway.config.site import Device, Site

_REQUEST = 5


def describe_hosts(site: Site) -> Iterator[str]:
    for host in site.hosts:
        settings, devices = host.settings, _devices(site, host)
        addresses = sorted({*settings.also, *(device.address for device in devices)})
        yield f"{host.subject}: {host.connection}, shares line {host.line.name}"
        yield f"  answered at addresses {', '.join(map(str, addresses)) or '(none)'}"
        writes = "passed on and journalled" if settings.writes else "refused with exception 1"
        yield f"  replies within {settings.reply_within:g} s; writes are {writes}"
        for device in devices:
            if device.event_hosts:
                yield f"  events of {device.name}: {_who_owns_events(device)}"


def host_warnings(site: Site) -> Iterator[str]:
    for host in site.hosts:
        settings, line = host.settings, host.line
        longest = max((d.dialect.max_bytes(line.framing) for d in _devices(site, host)), default=250)
        needed = 2 * (line.timing.frame(_REQUEST) + line.timing.frame(2 + longest))
        if settings.reply_within < needed:
            yield (
                f"{host.subject} may get no reply to a long read: with one of the gateway's before it, that "
                f"takes {needed:.1f} s on line {line.name}; raise reply_within, and the host's own timeout"
            )
        if settings.listen and settings.allow is None and not is_loopback(settings.listen.host):
            yield (
                f"{host.subject} takes connections from anyone, who could acknowledge events in its name; "
                'add its address, as in allow = ["10.0.0.5"]'
            )
    for device in site.devices:
        if device.host_owns_events and len(device.event_hosts) > 1:
            yield (
                f"{device.subject} has one event queue for hosts {' and '.join(device.event_hosts)}; "
                "if more than one collects events, set acknowledge_events = true"
            )


def _devices(site: Site, host: Host) -> list[Device]:
    return [device for device in site.devices if device.line is host.line]


def _who_owns_events(device: Device) -> str:
    if device.served_hosts:
        return "the gateway owns the queue, and gives the host its own from the store"
    stored = "stores each batch that passes" if "events" in device.archives else "stores none"
    return f"the host owns the queue, and the gateway {stored}"
