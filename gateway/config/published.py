"""The names in a broker's `points`, checked against the site's devices."""

import re
from collections.abc import Iterator, Sequence

from gateway.config.brokers import BrokerSettings
from gateway.config.site import Device
from gateway.inputs.errors import quote, suggest
from gateway.profiles.clocks import DRIFT

_POLL_GROUP_ALARMS = re.compile(r"poll_group_\d_alarms")


def is_derived(name: str) -> bool:
    """Whether it is a point that the gateway adds while it runs."""
    return name == DRIFT.name or _POLL_GROUP_ALARMS.fullmatch(name) is not None


def unknown_points(table: str, settings: BrokerSettings | None, devices: Sequence[Device]) -> Iterator[str]:
    """A name need only be that of one device's point."""
    if settings and devices and isinstance(settings.points, tuple):
        known = {name for device in devices for name in device.profile.points}
        for name in settings.points:
            if name not in known and not is_derived(name):
                yield f"{table}.points: no device has a point {quote(name)}; {suggest(name, known)}"
