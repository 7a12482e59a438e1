"""The journal entries for a set of changes, with old and new values as they are published."""

import math
import time

from gateway.profiles import values
from gateway.profiles.points import Format, Point
from gateway.profiles.writing import Changes
from gateway.state.live import DeviceState, Quality
from gateway.store.records import Write


def entries(state: DeviceState, who: str, changes: Changes, request: str | None = None) -> list[Write]:
    """`old` is the last value read, while that is good."""
    found = []
    for point, raw in changes.items():
        sample, secret = state.sample(point), point.format is Format.SECRET
        old = sample.value if sample.quality is Quality.GOOD and not secret else None
        new = meaning(state, point, raw)
        found.append(Write(state.device.name, time.time(), who, point.name, old, new, request=request))
    return found


def meaning(state: DeviceState, point: Point, raw: bytes) -> values.Value:
    """A value as it is published, or failing that the meter's number. A secret stays one."""
    if point.format is Format.SECRET:
        return None
    try:
        return values.decode(point, raw, state.device.zone, time.time())
    except ValueError:
        number = values.number(point, raw)
        return number if math.isfinite(number) else None
